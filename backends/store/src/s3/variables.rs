//! The `AWS_*` variables. Each value is checked here, because `object_store` panics on some.

use std::collections::HashMap;
use std::path::PathBuf;

use crate::address::{is_name, parse_endpoint};
use crate::{Error, Kind};

pub(crate) struct Variables(HashMap<String, String>);

impl Variables {
    pub(crate) fn new(variables: impl IntoIterator<Item = (String, String)>) -> Self {
        Self(variables.into_iter().collect())
    }

    /// A variable that is empty counts as not set.
    pub(super) fn get(&self, name: &str) -> Option<&str> {
        Some(self.0.get(name)?.trim()).filter(|value| !value.is_empty())
    }

    pub(super) fn region(&self) -> Result<Option<String>, Error> {
        match self.first_of(&["AWS_REGION", "AWS_DEFAULT_REGION"]) {
            Some((name, value)) if !is_name(value) => Err(invalid(name)),
            found => Ok(found.map(|(_, value)| value.to_owned())),
        }
    }

    pub(super) fn endpoint(&self) -> Result<Option<String>, Error> {
        let names = ["AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT"];
        let Some((name, value)) = self.first_of(&names) else {
            return Ok(None);
        };
        let wrong = |_| {
            let message = format!("{name} must be like https://HOST or http://HOST:PORT");
            Error::new(Kind::Refused, message)
        };
        parse_endpoint(value).map(Some).map_err(wrong)
    }

    pub(super) fn is_virtual_hosted(&self) -> Result<bool, Error> {
        let name = "AWS_VIRTUAL_HOSTED_STYLE_REQUEST";
        let value = self.get(name).unwrap_or("false");
        value.parse().map_err(|_| invalid(name))
    }

    /// The file that `variable` names, or else the one called `name` in `~/.aws`.
    pub(super) fn file(&self, variable: &str, name: &str) -> Option<PathBuf> {
        let in_home = || Some(PathBuf::from(self.get("HOME")?).join(".aws").join(name));
        let path = self.get(variable).map(PathBuf::from).or_else(in_home)?;
        // It is read again later, when the process may be in another folder.
        std::path::absolute(path).ok()
    }

    fn first_of<'a>(&self, names: &[&'a str]) -> Option<(&'a str, &str)> {
        names.iter().find_map(|&name| Some((name, self.get(name)?)))
    }
}

pub(super) fn invalid(name: &str) -> Error {
    let message = format!("the value of {name} is not valid; look for stray characters");
    Error::new(Kind::Refused, message)
}
