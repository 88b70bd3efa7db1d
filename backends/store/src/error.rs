//! Why a request to a store failed.

type Source = Box<dyn std::error::Error + Send + Sync>;

/// What a caller can do about a failure.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Kind {
    /// There is no such object. A proxy's error page looks the same, so this alone does not prove a loss.
    NotFound,
    /// [`Store::create`](crate::Store::create) found the name taken.
    Exists,
    /// The store has no way to put an object only if its name is free.
    Unsupported,
    /// Throttling, a time-out or a broken reply. The store may have acted all the same.
    Passing,
    /// No connection could be made, or the store shows no sign of life.
    Unreachable,
    /// The store is not there, as when its disk is unplugged.
    Missing,
    /// The store is there, but the object's folder or its unfinished file was removed during the put.
    Removed,
    /// The store said no, and is likely to go on saying it.
    Refused,
    /// The store has no room.
    Full,
    /// The disk cannot read the object.
    Damaged,
}

/// A failed request. Its message names the cause and what to do, and never holds a secret.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    kind: Kind,
    message: String,
    #[source]
    source: Option<Source>,
}

impl Error {
    pub(crate) fn new(kind: Kind, message: impl Into<String>) -> Self {
        Self {
            kind,
            message: message.into(),
            source: None,
        }
    }

    pub(crate) fn caused_by(self, source: impl Into<Source>) -> Self {
        Self {
            source: Some(source.into()),
            ..self
        }
    }

    /// Says what was being done, in front of the message.
    pub(crate) fn during(self, action: &str) -> Self {
        Self {
            message: format!("{action}: {}", self.message),
            ..self
        }
    }

    /// Whether another attempt may do better.
    pub(crate) fn may_pass(&self) -> bool {
        matches!(self.kind, Kind::Passing | Kind::Unreachable)
    }

    /// What a caller can do about it.
    pub fn kind(&self) -> Kind {
        self.kind
    }

    /// The message, followed by that of the deepest cause.
    pub fn with_cause(&self) -> String {
        let causes = std::iter::successors(std::error::Error::source(self), |cause| cause.source());
        match causes.last() {
            Some(cause) => format!("{self}: {cause}"),
            None => self.to_string(),
        }
    }
}
