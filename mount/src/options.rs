//! How a tree is mounted.

use std::path::{Path, PathBuf};

use nix::mount::MsFlags;

use crate::durability::Durability;
use crate::mount_error::MountError;

const NOSYMFOLLOW: MsFlags = MsFlags::from_bits_retain(nix::libc::MS_NOSYMFOLLOW);

/// Each of the kernel's flags, with the option that sets it and the one that clears it.
const FLAGS: [(MsFlags, &str, &str); 7] = [
    (MsFlags::MS_RDONLY, "ro", "rw"),
    (MsFlags::MS_NOSUID, "nosuid", "suid"),
    (MsFlags::MS_NODEV, "nodev", "dev"),
    (MsFlags::MS_NOEXEC, "noexec", "exec"),
    (MsFlags::MS_SYNCHRONOUS, "sync", "async"),
    (MsFlags::MS_DIRSYNC, "dirsync", "nodirsync"),
    (NOSYMFOLLOW, "nosymfollow", "symfollow"),
];

/// These are always so, or mean something only to `mount` and fstab.
const FOR_OTHERS: [&str; 11] = [
    "",
    "defaults",
    "default_permissions",
    "auto",
    "noauto",
    "user",
    "users",
    "nofail",
    "_netdev",
    "silent",
    "loud",
];

/// Reading never changes a time, and times are never written by themselves. So these change nothing, with or
/// without a `no` in front.
const ABOUT_TIMES: [&str; 6] = [
    "atime",
    "diratime",
    "relatime",
    "strictatime",
    "lazytime",
    "iversion",
];

const LABELS: [&str; 4] = ["context=", "fscontext=", "defcontext=", "rootcontext="];

/// Who may use the mount besides its owner.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Guests {
    #[default]
    None,
    Root,
    All,
}

/// The choices that `mount` has.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// What the mount table shows as the source.
    pub source: String,
    /// The folder of the tree to mount, such as `drive`. Empty for all of it.
    pub subdir: PathBuf,
    pub(crate) guests: Guests,
    pub(crate) unmounts_by_itself: bool,
    flags: MsFlags,
    /// SELinux's options, as they were given.
    labels: Vec<String>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            source: String::new(),
            subdir: PathBuf::new(),
            guests: Guests::None,
            unmounts_by_itself: false,
            flags: MsFlags::MS_NOSUID | MsFlags::MS_NODEV,
            labels: Vec::new(),
        }
    }
}

impl Options {
    /// Adds one of the options that `mount -o` takes.
    pub fn set(&mut self, option: &str) -> Result<(), MountError> {
        let is_about_flag = |(_, on, off): &&(MsFlags, &str, &str)| [*on, *off].contains(&option);
        if let Some(&(flag, on, _)) = FLAGS.iter().find(is_about_flag) {
            self.flags.set(flag, option == on);
            return Ok(());
        }
        match option {
            "allow_other" => self.guests = Guests::All,
            "allow_root" => self.guests = Guests::Root,
            "auto_unmount" => self.unmounts_by_itself = true,
            _ if is_label(option) => self.labels.push(option.into()),
            _ if FOR_OTHERS.contains(&option) || option.starts_with("x-") => {}
            _ if ABOUT_TIMES.contains(&option.strip_prefix("no").unwrap_or(option)) => {}
            _ => return Err(MountError::Option(option.into())),
        }
        Ok(())
    }

    /// Whether `ro` is set.
    pub fn is_read_only(&self) -> bool {
        self.flags.contains(MsFlags::MS_RDONLY)
    }

    pub(crate) fn durability(&self) -> Durability {
        if self.flags.contains(MsFlags::MS_SYNCHRONOUS) {
            Durability::Everything
        } else if self.flags.contains(MsFlags::MS_DIRSYNC) {
            Durability::Names
        } else {
            Durability::Deferred
        }
    }

    pub(crate) fn admits_others(&self) -> bool {
        self.guests != Guests::None
    }

    pub(crate) fn flags(&self) -> MsFlags {
        self.flags | MsFlags::MS_NOATIME
    }

    /// The flags as `fusermount3` takes them. It sets `nosuid` and `nodev` unless it is told otherwise.
    pub(crate) fn flag_names(&self) -> impl Iterator<Item = &'static str> {
        let name = |&(flag, on, off): &(MsFlags, &'static str, &'static str)| {
            let is_default = Self::default().flags.contains(flag);
            let is_set = self.flags.contains(flag);
            (is_set != is_default).then_some(if is_set { on } else { off })
        };
        FLAGS.iter().filter_map(name).chain(["noatime"])
    }

    /// The options that are not flags. Without SELinux the kernel refuses labels, so they are left out, as `mount` does.
    pub(crate) fn for_the_filesystem(&self) -> Vec<String> {
        let mut words = vec!["default_permissions".to_owned()];
        if self.admits_others() {
            words.push("allow_other".into());
        }
        if Path::new("/sys/fs/selinux/enforce").exists() {
            words.extend(self.labels.iter().cloned());
        }
        words
    }
}

/// A label with a comma has to be in quotes, or the kernel would take the rest for another option.
fn is_label(option: &str) -> bool {
    let Some(value) = LABELS.iter().find_map(|name| option.strip_prefix(name)) else {
        return false;
    };
    match value.strip_prefix('"').and_then(|it| it.strip_suffix('"')) {
        Some(quoted) => !quoted.contains('"'),
        None => !value.contains([',', '"']),
    }
}
