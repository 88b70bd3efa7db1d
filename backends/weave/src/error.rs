//! What a call can fail with, and what one attempt at it can.

/// Each variant stands for one errno. The text says what failed, and on what.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// `ENOENT`.
    #[error("{0}")]
    NotFound(String),
    /// `EACCES`: the process does not admit it, or it cannot be verified and has to be.
    #[error("{0}")]
    Denied(String),
    /// `EIO`: a gateway or the store failed, or the input is bad.
    #[error("{0}")]
    Failed(String),
    /// `EAGAIN`: a HALT outlasted its timeout.
    #[error("{0}")]
    Halted(String),
}

/// Why one attempt gave nothing. Under a process, all but `Final` lead to a HALT.
#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum Miss {
    /// Whoever was asked does not have it.
    #[error("{0}")]
    Absent(String),
    /// The answer failed a check.
    #[error("{0}")]
    Corrupt(String),
    /// There was no answer.
    #[error("{0}")]
    Trouble(String),
    #[error(transparent)]
    Final(#[from] Error),
}

impl Miss {
    /// The miss that says more. Something is absent only if every source says so.
    pub(crate) fn or(self, later: Miss) -> Miss {
        let rank = |miss: &Miss| match miss {
            Miss::Absent(_) => 0,
            Miss::Corrupt(_) => 1,
            Miss::Trouble(_) => 2,
            Miss::Final(_) => 3,
        };
        if rank(&later) > rank(&self) {
            later
        } else {
            self
        }
    }
}

impl From<Miss> for Error {
    fn from(miss: Miss) -> Error {
        match miss {
            Miss::Absent(why) => Error::NotFound(why),
            Miss::Corrupt(why) | Miss::Trouble(why) => Error::Failed(why),
            Miss::Final(error) => error,
        }
    }
}

/// Turns absence into `None`.
pub(crate) fn optional<T>(result: Result<T, Miss>) -> Result<Option<T>, Miss> {
    match result {
        Err(Miss::Absent(_)) => Ok(None),
        other => other.map(Some),
    }
}
