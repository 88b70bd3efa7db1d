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
    /// It exists, but whoever was asked has no signature for it.
    #[error("{0}")]
    Unsigned(String),
    /// The answer failed a check.
    #[error("{0}")]
    Corrupt(String),
    /// There was no answer.
    #[error("{0}")]
    Trouble(String),
    /// There was no answer yet, and a longer wait may bring one.
    #[error("{0}")]
    Slow(String),
    #[error(transparent)]
    Final(#[from] Error),
}

impl Miss {
    /// The miss that says more. Something is absent only if every source says so.
    pub(crate) fn or(self, later: Miss) -> Miss {
        let rank = |miss: &Miss| match miss {
            Miss::Absent(_) => 0,
            Miss::Unsigned(_) => 1,
            Miss::Corrupt(_) => 2,
            Miss::Trouble(_) => 3,
            Miss::Slow(_) => 4,
            Miss::Final(_) => 5,
        };
        if rank(&later) > rank(&self) {
            later
        } else {
            self
        }
    }

    /// For something that is known to exist. A gateway also answers 404 when its own fetch has failed.
    pub(crate) fn of_existing(self) -> Miss {
        match self {
            Miss::Absent(why) => Miss::Trouble(format!("{why} just now, though it exists")),
            other => other,
        }
    }
}

impl From<Miss> for Error {
    fn from(miss: Miss) -> Error {
        match miss {
            Miss::Absent(why) => Error::NotFound(why),
            Miss::Unsigned(why) | Miss::Corrupt(why) | Miss::Trouble(why) | Miss::Slow(why) => {
                Error::Failed(why)
            }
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
