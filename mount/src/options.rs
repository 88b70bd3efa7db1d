//! How a tree is mounted.

use std::path::PathBuf;

use fuser::{Config, MountOption, SessionACL};

use crate::durability::Durability;
use crate::mount_error::MountError;

/// Requests that run at once without waiting. Each thread may be held up by a near host's disk.
const THREADS: usize = 4;

/// The choices that `mount` has.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Options {
    /// What the mount table shows as the source.
    pub source: String,
    /// The folder of the tree to mount, such as `drive`. Empty for all of it.
    pub subdir: PathBuf,
    read_only: bool,
    acl: SessionACL,
    flags: Vec<MountOption>,
}

impl Options {
    /// Adds one of the options that `mount -o` takes.
    pub fn set(&mut self, option: &str) -> Result<(), MountError> {
        use MountOption::*;
        match option {
            "ro" | "rw" => self.read_only = option == "ro",
            "allow_other" => self.acl = SessionACL::All,
            "allow_root" => self.acl = SessionACL::RootAndOwner,
            "auto_unmount" => self.switch(AutoUnmount, AutoUnmount),
            "dirsync" => self.switch(DirSync, DirSync),
            "suid" => self.switch(Suid, NoSuid),
            "nosuid" => self.switch(NoSuid, Suid),
            "dev" => self.switch(Dev, NoDev),
            "nodev" => self.switch(NoDev, Dev),
            "exec" => self.switch(Exec, NoExec),
            "noexec" => self.switch(NoExec, Exec),
            "sync" => self.switch(Sync, Async),
            "async" => self.switch(Async, Sync),
            // These are always so, or mean something only to `mount` and fstab.
            ""
            | "defaults"
            | "default_permissions"
            | "noatime"
            | "nodiratime"
            | "relatime"
            | "auto"
            | "noauto"
            | "user"
            | "users"
            | "nofail"
            | "_netdev" => {}
            _ if option.starts_with("x-") => {}
            _ => return Err(MountError::Option(option.into())),
        }
        Ok(())
    }

    fn switch(&mut self, on: MountOption, off: MountOption) {
        self.flags.retain(|flag| *flag != on && *flag != off);
        self.flags.push(on);
    }

    /// Whether `ro` is set.
    pub fn is_read_only(&self) -> bool {
        self.read_only
    }

    pub(crate) fn durability(&self) -> Durability {
        if self.flags.contains(&MountOption::Sync) {
            Durability::Everything
        } else if self.flags.contains(&MountOption::DirSync) {
            Durability::Names
        } else {
            Durability::Deferred
        }
    }

    pub(crate) fn admits_others(&self) -> bool {
        self.acl != SessionACL::Owner
    }

    pub(crate) fn unmounts_by_itself(&self) -> bool {
        self.flags.contains(&MountOption::AutoUnmount)
    }

    pub(crate) fn config(&self) -> Config {
        let mut config = Config::default();
        config.mount_options = vec![
            MountOption::FSName(self.source.clone()),
            // As `Subtype`, fuser would leave it out when root mounts.
            MountOption::CUSTOM("subtype=sectorfs".into()),
            MountOption::DefaultPermissions,
            MountOption::NoAtime,
            if self.read_only {
                MountOption::RO
            } else {
                MountOption::RW
            },
        ];
        config.mount_options.extend(self.flags.iter().cloned());
        config.acl = self.acl;
        config.n_threads = Some(THREADS);
        config
    }
}
