//! Real stores on loopback: SeaweedFS as a bucket, and rclone's own servers.

use std::collections::BTreeSet;
use std::fs;
use std::net::{TcpListener, TcpStream};
use std::process::{Command, Stdio};
use std::sync::Mutex;

use super::process::Process;
use super::{Home, Run, command, eventually, succeeded};

pub(crate) const BUCKET: &str = "photos";
pub(crate) const KEY_ID: &str = "tester";
pub(crate) const SECRET_KEY: &str = "not-so-secret-0123";

/// SeaweedFS, with one bucket. It is killed when dropped.
pub(crate) struct Weed {
    _process: Process,
    _scratch: Home,
    pub(crate) port: u16,
}

impl Weed {
    /// It takes only [`KEY_ID`] with [`SECRET_KEY`].
    pub(crate) fn start() -> Self {
        Self::start_with(&[
            ("AWS_ACCESS_KEY_ID", KEY_ID),
            ("AWS_SECRET_ACCESS_KEY", SECRET_KEY),
        ])
    }

    /// It checks no signature, so a proxy may change a request.
    pub(crate) fn start_trusting() -> Self {
        Self::start_with(&[])
    }

    fn start_with(key: &[(&str, &str)]) -> Self {
        let scratch = Home::new();
        let mut weed = command("weed");
        without_aws_variables(&mut weed);
        weed.args(["server", "-dir=.", "-ip=127.0.0.1", "-ip.bind=127.0.0.1"])
            .args(["-master.telemetry=false", "-master.electionTimeout=1s"])
            .args([
                "-master.volumeSizeLimitMB=64",
                "-volume.max=100",
                "-volume.minFreeSpace=0",
            ])
            .args(["-s3", "-s3.port.iceberg=0", "-s3.port.lance=0"])
            .args(["-filer.localSocket=filer.sock", "-s3.localSocket=s3.sock"])
            .envs(key.iter().copied())
            .current_dir(scratch.scratch(""))
            .stdout(Stdio::null());
        let port = free_port();
        weed.arg(format!("-s3.port={port}"));
        for flag in [
            "s3.port.grpc",
            "master.port",
            "master.port.grpc",
            "volume.port",
            "volume.port.grpc",
            "filer.port",
            "filer.port.grpc",
        ] {
            weed.arg(format!("-{flag}={}", free_port()));
        }
        let weed = Self {
            _process: Process::spawn(weed, scratch.scratch("weed.log")),
            _scratch: scratch,
            port,
        };
        eventually("SeaweedFS takes a bucket", || {
            weed.curl(&["-X", "PUT"], "").status.success()
        });
        eventually("SeaweedFS takes an object", || {
            weed.curl(&["-X", "PUT", "-d", "up"], "/first")
                .status
                .success()
        });
        weed
    }

    pub(crate) fn address(&self, prefix: &str) -> String {
        bucket_address(self.port, prefix)
    }

    /// The bytes of the objects under `prefix`, as the service lists them. There must be under a thousand.
    pub(crate) fn used(&self, prefix: &str) -> u64 {
        let listing = succeeded(&self.curl(&[], &format!("?list-type=2&prefix={prefix}")));
        assert!(listing.contains("<IsTruncated>false"));
        let sizes = listing.split("<Size>").skip(1);
        sizes
            .map(|rest| rest.split('<').next().unwrap().parse::<u64>().unwrap())
            .sum()
    }

    fn curl(&self, arguments: &[&str], path: &str) -> std::process::Output {
        command("curl")
            .args([
                "-sSf",
                "--noproxy",
                "*",
                "--aws-sigv4",
                "aws:amz:us-east-1:s3",
            ])
            .args(["--user", &format!("{KEY_ID}:{SECRET_KEY}")])
            .args(["-H", "x-amz-content-sha256: UNSIGNED-PAYLOAD"])
            .args(arguments)
            .arg(format!("http://127.0.0.1:{}/{BUCKET}{path}", self.port))
            .run()
    }
}

pub(crate) fn bucket_address(port: u16, prefix: &str) -> String {
    format!("s3://{BUCKET}/{prefix}?endpoint=http://127.0.0.1:{port}")
}

/// `rclone serve sftp` or `rclone serve webdav`, on a folder of its own. It is killed when dropped.
pub(crate) struct RcloneServer {
    _process: Process,
    _scratch: Home,
    /// The section of `rclone.conf` for a remote that is named after the protocol.
    pub(crate) remote: String,
}

impl RcloneServer {
    pub(crate) fn start(protocol: &str) -> Self {
        let (scratch, port) = (Home::new(), free_port());
        fs::create_dir(scratch.scratch("served")).unwrap();
        let mut rclone = command("rclone");
        rclone
            .args([
                "serve", protocol, "served", "--user", "me", "--pass", SECRET_KEY,
            ])
            .args(["--addr", &format!("127.0.0.1:{port}")])
            .args(["--config", "rclone.conf", "--cache-dir", "cache"])
            .current_dir(scratch.scratch(""));
        let process = Process::spawn(rclone, scratch.scratch("rclone.log"));
        eventually("rclone listens", || {
            TcpStream::connect(("127.0.0.1", port)).is_ok()
        });
        let password = succeeded(&command("rclone").args(["obscure", SECRET_KEY]).run());
        let place = match protocol {
            "sftp" => format!("host = 127.0.0.1\nport = {port}"),
            _ => format!("url = http://127.0.0.1:{port}"),
        };
        Self {
            _process: process,
            _scratch: scratch,
            remote: format!(
                "[{protocol}]\ntype = {protocol}\n{place}\nuser = me\npass = {password}\n"
            ),
        }
    }
}

impl Home {
    /// A home that has the key of [`Weed::start`], and an rclone remote `disk` for this machine's folders.
    pub(crate) fn with_credentials() -> Self {
        let home = Self::new();
        home.set_key(KEY_ID, SECRET_KEY);
        fs::write(home.scratch("rclone.conf"), "[disk]\ntype = local\n").unwrap();
        home
    }

    pub(crate) fn set_key(&self, id: &str, secret: &str) {
        let profile =
            format!("[default]\naws_access_key_id = {id}\naws_secret_access_key = {secret}\n");
        fs::write(self.scratch("credentials"), profile).unwrap();
    }

    /// Makes the drive on these addresses.
    #[track_caller]
    pub(crate) fn init_on(&self, addresses: &[&str], redundancy: &str) {
        self.ok(&[&["init", "--redundancy", redundancy, "--host"], addresses].concat());
    }

    /// A new home with this one's phrase and credentials, and nothing else of it.
    #[track_caller]
    pub(crate) fn recovered_from(&self, addresses: &[&str]) -> Home {
        let home = Home::new();
        for file in ["credentials", "rclone.conf"] {
            fs::copy(self.scratch(file), home.scratch(file)).unwrap();
        }
        let arguments = [&["init", "--recover", "--host"], addresses].concat();
        succeeded(&home.run_with_input(&arguments, self.ok(&["key", "phrase"]).as_bytes()));
        home
    }

    /// Has `command` take keys and remotes from the scratch folder, and never from the machine.
    pub(super) fn keep_to_own_credentials(&self, command: &mut Command) {
        without_aws_variables(command);
        command
            .env("AWS_SHARED_CREDENTIALS_FILE", self.scratch("credentials"))
            .env("AWS_CONFIG_FILE", self.scratch("aws-config"))
            .env("RCLONE_CONFIG", self.scratch("rclone.conf"))
            .env("NO_PROXY", "127.0.0.1");
    }
}

fn without_aws_variables(command: &mut Command) {
    for (name, _) in std::env::vars_os() {
        if name.to_string_lossy().starts_with("AWS_") {
            command.env_remove(name);
        }
    }
}

/// Below the range that the kernel hands out, so that no connection takes it meanwhile.
fn free_port() -> u16 {
    // A server binds its ports only later, so none is handed out twice.
    static GIVEN: Mutex<BTreeSet<u16>> = Mutex::new(BTreeSet::new());
    let mut ports = std::iter::repeat_with(|| fastrand::u16(10_000..30_000));
    ports
        .find(|&port| {
            GIVEN.lock().unwrap().insert(port) && TcpListener::bind(("127.0.0.1", port)).is_ok()
        })
        .unwrap()
}
