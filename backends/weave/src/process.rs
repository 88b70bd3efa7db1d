//! An AO process, as far as WeaveDrive's rules depend on it.

use std::fmt;

use bytes::Bytes;
use serde::Deserialize;
use serde::de::value::MapAccessDeserializer;
use serde::de::{self, Deserializer, MapAccess, Visitor};

use crate::Id;
use crate::text::{self, ParseError};

/// Each type admits all that the ones before it do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum AvailabilityType {
    Assignments,
    Individual,
    Library,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Boot {
    Script(Bytes),
    Item(Id),
}

/// The settings in a process file, with those that the process takes from its module.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Process {
    pub(crate) id: String,
    /// Whether it has `Extension: WeaveDrive`.
    pub(crate) enabled: bool,
    pub(crate) availability: AvailabilityType,
    /// The scheduler and the attestors.
    pub(crate) signers: Vec<Id>,
    pub(crate) boot: Option<Boot>,
}

impl Process {
    /// Reads `{"id":…,"tags":[{"name":…,"value":…}],"module":{"tags":[…]},"data":…}`. The last two are optional.
    pub fn parse(bytes: &[u8]) -> Result<Process, ParseError> {
        let text = text::decode(bytes)?;
        let file: ProcessFile = text::json(&text)?;
        let module = file.module.map(|module| module.tags).unwrap_or_default();
        let availability = |tags: &[Setting]| {
            tags.iter()
                .filter_map(|tag| {
                    if let Setting::Availability(kind) = tag {
                        Some(*kind)
                    } else {
                        None
                    }
                })
                .max()
        };
        let id = file.id.trim().to_owned();
        let boot = match (file.tags.iter().find(|tag| matches!(tag, Setting::Boot(_))), file.data) {
            (Some(Setting::Boot(Some(item))), _) => Some(Boot::Item(*item)),
            (Some(_), Some(script)) => Some(Boot::Script(script.into())),
            (Some(_), None) => Some(Boot::Item(id.parse().map_err(|_| {
                ParseError {
                    line: text.lines().position(|line| line.contains("On-Boot")).unwrap_or(0) + 1,
                    cause: "On-Boot is Data, so the file needs a \"data\" string or the process's Arweave id"
                        .to_owned(),
                }
            })?)),
            (None, _) => None,
        };
        let signers = file.tags.iter().filter_map(|tag| {
            if let Setting::Signer(id) = tag {
                Some(*id)
            } else {
                None
            }
        });
        Ok(Process {
            id,
            enabled: file
                .tags
                .iter()
                .chain(&module)
                .any(|tag| matches!(tag, Setting::WeaveDrive)),
            availability: availability(&file.tags)
                .or(availability(&module))
                .unwrap_or(AvailabilityType::Assignments),
            signers: signers.collect(),
            boot,
        })
    }

    /// Whether it or its module has `Extension: WeaveDrive`.
    pub fn has_extension(&self) -> bool {
        self.enabled
    }
}

#[derive(Deserialize)]
#[serde(expecting = "an object with \"id\" and \"tags\"")]
struct ProcessFile {
    #[serde(alias = "Id")]
    id: String,
    #[serde(alias = "Tags")]
    tags: Vec<Setting>,
    #[serde(alias = "Module")]
    module: Option<ModuleFile>,
    #[serde(alias = "Data")]
    data: Option<String>,
}

#[derive(Deserialize)]
#[serde(expecting = "an object with \"tags\"")]
struct ModuleFile {
    #[serde(alias = "Tags")]
    tags: Vec<Setting>,
}

#[derive(Deserialize)]
struct TextTag {
    name: String,
    value: serde_json::Value,
}

/// A tag's meaning. It is worked out during parsing, so that a bad value is reported with its line.
enum Setting {
    WeaveDrive,
    Availability(AvailabilityType),
    Signer(Id),
    /// `None` stands for the process's own Data.
    Boot(Option<Id>),
    Other,
}

impl<'de> Deserialize<'de> for Setting {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Setting, D::Error> {
        deserializer.deserialize_map(SettingVisitor)
    }
}

struct SettingVisitor;

impl<'de> Visitor<'de> for SettingVisitor {
    type Value = Setting;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object with \"name\" and \"value\"")
    }

    fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<Setting, A::Error> {
        TextTag::deserialize(MapAccessDeserializer::new(map))?
            .try_into()
            .map_err(de::Error::custom)
    }
}

impl TryFrom<TextTag> for Setting {
    type Error = String;

    fn try_from(tag: TextTag) -> Result<Setting, String> {
        let (name, value) = (
            tag.name.trim(),
            tag.value.as_str().unwrap_or_default().trim(),
        );
        let id = || {
            value
                .parse::<Id>()
                .map_err(|error| format!("{name}: {error}"))
        };
        for known in [
            "Extension",
            "Availability-Type",
            "Scheduler",
            "Attestor",
            "On-Boot",
        ] {
            refuse_misspelling(name, known)?;
        }
        if name == "Extension" {
            refuse_misspelling(value, "WeaveDrive")?;
        }
        Ok(match (name, value) {
            ("Extension", "WeaveDrive") => Setting::WeaveDrive,
            ("Availability-Type", "Assignments") => {
                Setting::Availability(AvailabilityType::Assignments)
            }
            ("Availability-Type", "Individual") => {
                Setting::Availability(AvailabilityType::Individual)
            }
            ("Availability-Type", "Library") => Setting::Availability(AvailabilityType::Library),
            ("Availability-Type", _) => {
                return Err(format!(
                    "Availability-Type is {}; use Assignments, Individual or Library",
                    tag.value
                ));
            }
            ("Scheduler" | "Attestor", _) => Setting::Signer(id()?),
            ("On-Boot", "Data") => Setting::Boot(None),
            ("On-Boot", _) => Setting::Boot(Some(id()?)),
            _ => Setting::Other,
        })
    }
}

/// Tags match exactly, so one that differs only in case or punctuation would be ignored in silence.
fn refuse_misspelling(found: &str, known: &str) -> Result<(), String> {
    let letters = |text: &str| {
        text.replace(|c: char| !c.is_alphanumeric(), "")
            .to_lowercase()
    };
    if found != known && letters(found) == letters(known) {
        return Err(format!("{found:?} must be written {known:?}"));
    }
    Ok(())
}
