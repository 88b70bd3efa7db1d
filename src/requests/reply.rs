//! The answer to a request, ready to print.

use serde::{Deserialize, Serialize};

use crate::terminal;

/// What the command prints, and whether it fails.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Reply {
    pub(crate) results: String,
    pub(crate) notes: String,
    pub(crate) failed: bool,
    /// The exit status of a failure, if it is not the usual 1.
    pub(crate) status: Option<u8>,
}

impl Reply {
    pub(crate) fn results(results: impl Into<String>) -> Self {
        Self {
            results: results.into(),
            ..Self::default()
        }
    }

    pub(crate) fn notes(notes: impl Into<String>) -> Self {
        Self {
            notes: notes.into(),
            ..Self::default()
        }
    }

    pub(crate) fn json(value: &impl Serialize) -> Self {
        let json = serde_json::to_string_pretty(value).unwrap_or_default();
        Self::results(terminal::inert_json(&json))
    }

    /// The same reply, which makes the command fail if `failed` is set.
    pub(crate) fn failing_if(self, failed: bool) -> Self {
        Self { failed, ..self }
    }
}

impl From<anyhow::Error> for Reply {
    fn from(error: anyhow::Error) -> Self {
        Self {
            failed: true,
            ..Self::notes(format!("sectorfs: {error:#}"))
        }
    }
}
