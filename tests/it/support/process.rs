//! Other programs, and their files.

use std::fs;
use std::net::{TcpListener, TcpStream};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicU16, Ordering::Relaxed};

use tower_httpsec::pki::Credentials;

/// A folder that is removed with the test.
pub(crate) struct Scratch(tempfile::TempDir);

impl Scratch {
    pub(crate) fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub(crate) fn root(&self) -> &Path {
        self.0.path()
    }

    pub(crate) fn path(&self, name: &str) -> String {
        self.root().join(name).to_str().unwrap().to_owned()
    }

    pub(crate) fn write(&self, name: &str, contents: impl AsRef<[u8]>) -> String {
        let path = self.path(name);
        fs::create_dir_all(Path::new(&path).parent().unwrap()).unwrap();
        fs::write(&path, contents).unwrap();
        path
    }

    /// Writes `NAME.key` and `NAME.crt`.
    pub(crate) fn save(&self, name: &str, credentials: &Credentials) -> (String, String) {
        let key = self.write(&format!("{name}.key"), credentials.private_key().to_pem());
        (
            key,
            self.write(&format!("{name}.crt"), super::chain_pem(credentials)),
        )
    }
}

/// A program that is killed with the test.
pub(crate) struct Process(pub(crate) Child);

impl Process {
    pub(crate) fn spawn(command: &mut Command) -> Self {
        Self(
            command
                .spawn()
                .unwrap_or_else(|error| panic!("cannot run {:?}: {error}", command.get_program())),
        )
    }

    /// Starts a server, and waits until it accepts connections.
    pub(crate) async fn listening(command: &mut Command, port: u16) -> Self {
        let mut process = Self::spawn(command.stdin(Stdio::null()).stdout(Stdio::null()));
        super::eventually(async || {
            assert_eq!(process.0.try_wait().unwrap(), None, "{command:?} exited");
            TcpStream::connect(("127.0.0.1", port)).is_ok()
        })
        .await;
        process
    }

    pub(crate) fn signal(&self, name: &str) {
        output_of(Command::new("sh").args(["-c", &format!("kill -{name} {}", self.0.id())]));
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// The standard output of a program that must succeed.
pub(crate) fn output_of(command: &mut Command) -> String {
    let output = command
        .output()
        .unwrap_or_else(|error| panic!("cannot run {:?}: {error}", command.get_program()));
    let [stdout, stderr] =
        [&output.stdout, &output.stderr].map(|text| String::from_utf8_lossy(text).into_owned());
    assert!(output.status.success(), "{command:?}: {stdout}{stderr}");
    stdout
}

/// As [`output_of`], while the test's servers keep running.
pub(crate) async fn run(command: &mut Command) -> String {
    let mut command = std::mem::replace(command, Command::new(""));
    tokio::task::spawn_blocking(move || output_of(&mut command))
        .await
        .unwrap()
}

/// A port for a program that cannot take port 0. It is below the range that the system hands out to
/// other tests.
pub(crate) fn free_port() -> u16 {
    static NEXT: AtomicU16 = AtomicU16::new(0);
    let start = (std::process::id() % 200) as u16 * 100;
    let ports = std::iter::repeat_with(|| 10_000 + (start + NEXT.fetch_add(1, Relaxed)) % 20_000);
    ports
        .take(20_000)
        .find(|port| TcpListener::bind(("127.0.0.1", *port)).is_ok())
        .unwrap()
}
