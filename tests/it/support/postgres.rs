//! Debian's PostgreSQL, on loopback.

use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

use super::{Process, Scratch, as_is, authority, eventually, free_port, issue, output_of};

const NOBODY: u32 = 65534;

/// Its superuser is `admin`, and it has TLS under `ca.crt` in its folder.
pub(crate) struct Postgres {
    port: u16,
    process: Option<Process>,
    pub(crate) dir: Scratch,
}

impl Postgres {
    pub(crate) async fn start() -> Self {
        let dir = Scratch::new();
        let ca = authority("ca");
        dir.save("ca", &ca);
        let (key, certificate) = dir.save("tls", &issue(&ca, "127.0.0.1", as_is));
        fs::set_permissions(&key, fs::Permissions::from_mode(0o600)).unwrap();
        // It refuses to run as root.
        if dir.root().metadata().unwrap().uid() == 0 {
            [key, certificate, dir.path("")]
                .iter()
                .for_each(|path| chown(path, Some(NOBODY), None).unwrap());
        }
        let mut postgres = Self {
            port: free_port(),
            process: None,
            dir,
        };
        output_of(postgres.command("initdb").args([
            "--no-sync",
            "-A",
            "trust",
            "-U",
            "admin",
            "-E",
            "UTF8",
            "data",
        ]));
        postgres.resume().await;
        postgres
    }

    pub(crate) fn url(&self, user: &str) -> String {
        format!("postgres://{user}@127.0.0.1:{}/postgres", self.port)
    }

    pub(crate) fn sql(&self, sql: &str) -> String {
        output_of(self.command("psql").args([
            "-XAt",
            "-v",
            "ON_ERROR_STOP=1",
            "-c",
            sql,
            &self.url("admin"),
        ]))
    }

    pub(crate) fn stop(&mut self) {
        if let Some(mut process) = self.process.take() {
            process.signal("INT");
            process.0.wait().unwrap();
        }
    }

    pub(crate) async fn resume(&mut self) {
        let settings = "listen_addresses=127.0.0.1 unix_socket_directories= fsync=off ssl=on \
                        ssl_cert_file=../tls.crt ssl_key_file=../tls.key";
        let mut command = self.command("postgres");
        command
            .args(["-D", "data", "-p", &self.port.to_string()])
            .stderr(Stdio::null());
        command.args(
            settings
                .split_whitespace()
                .flat_map(|setting| ["-c", setting]),
        );
        self.process = Some(Process::listening(&mut command, self.port).await);
        let url = self.url("admin");
        eventually(async || {
            self.command("pg_isready")
                .args(["-q", "-d", &url])
                .status()
                .unwrap()
                .success()
        })
        .await;
    }

    fn command(&self, program: &str) -> Command {
        let versions = fs::read_dir("/usr/lib/postgresql").expect("PostgreSQL is not installed");
        let newest = versions
            .map(|version| version.unwrap().path())
            .max()
            .unwrap();
        let mut command = Command::new(newest.join("bin").join(program));
        command
            .current_dir(self.dir.root())
            .env("HOME", self.dir.root())
            .env("LC_ALL", "C");
        command.uid(self.dir.root().metadata().unwrap().uid());
        command
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        self.stop();
    }
}
