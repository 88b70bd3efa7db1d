//! A machine as a distribution sets it up, in private namespaces: `/dev/fuse` is open to all, and there is
//! a user who is not root. Its mounts and processes end with the script.

use std::fs;

use super::{Home, Run, SECTORFS, command, succeeded};

const PRELUDE: &str = r#"
# Copies of other tests' mounts would keep those from ending.
awk '$3 ~ /^fuse\./ { print $2 }' /proc/self/mounts | tac | while read -r point; do
    umount -lci "$(printf %b "${point//\\/\\0}")" || true
done
mount -t tmpfs none "$SCRATCH/dev"
mknod -m 666 "$SCRATCH/dev/fuse" c 10 229
mount --bind "$SCRATCH/dev/fuse" /dev/fuse
chown 65534:65534 "$HOME"
cd "$HOME"
as_user() { setpriv --reuid=65534 --regid=65534 --clear-groups "$@"; }
eventually() { for _ in $(seq 2400); do "$@" && return; sleep 0.05; done; echo "gave up on: $*" >&2; return 1; }
export -f eventually
export GIO_USE_VFS=local GIO_USE_VOLUME_MONITOR=unix
"#;

impl Home {
    /// Runs a script as root, which must succeed, and returns its trimmed output. `$HOME` is `user` in the
    /// scratch folder, and `as_user COMMAND` acts as its owner.
    #[track_caller]
    pub(crate) fn sandbox(&self, script: &str) -> String {
        for folder in ["bin", "dev", "user"] {
            fs::create_dir_all(self.scratch(folder)).unwrap();
        }
        // The checkout may be closed to that user.
        super::sh(
            &self.scratch("bin"),
            &format!("[ -e sectorfs ] || ln '{SECTORFS}' . || cp '{SECTORFS}' ."),
        );
        let mut command = command("unshare");
        command.args(["--mount", "--pid", "--fork", "--kill-child", "--mount-proc"]);
        command
            .args([
                "bash",
                "-euo",
                "pipefail",
                "-c",
                &format!("{PRELUDE}{script}"),
            ])
            .env_clear();
        command.env(
            "PATH",
            format!(
                "{}:/usr/sbin:/usr/bin:/sbin:/bin",
                self.scratch("bin").display()
            ),
        );
        command
            .env("HOME", self.scratch("user"))
            .env("SCRATCH", self.scratch(""))
            .env("LC_ALL", "C.UTF-8");
        succeeded(&command.run())
    }

    /// The same, all as that user.
    #[track_caller]
    pub(crate) fn as_user(&self, script: &str) -> String {
        fs::write(self.scratch("script"), script).unwrap();
        self.sandbox("as_user bash -euo pipefail \"$SCRATCH/script\"")
    }
}
