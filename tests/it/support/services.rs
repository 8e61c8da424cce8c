//! Debian's servers, on loopback.

use std::process::Command;

use tower_httpsec::pki::Credentials;

use super::{Process, Scratch, free_port};

pub(crate) struct Redis {
    pub(crate) port: u16,
    pub(crate) process: Process,
    _dir: Scratch,
}

impl Redis {
    pub(crate) async fn start() -> Self {
        Self::start_on(free_port(), &[]).await
    }

    pub(crate) async fn start_on(port: u16, options: &[&str]) -> Self {
        let dir = Scratch::new();
        let mut command = Command::new("redis-server");
        command
            .args([
                "--bind",
                "127.0.0.1",
                "--port",
                &port.to_string(),
                "--save",
                "",
            ])
            .args(options);
        Self {
            port,
            process: Process::listening(command.current_dir(dir.root()), port).await,
            _dir: dir,
        }
    }

    pub(crate) fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }
}

/// cupsd, which upgrades to TLS with `credentials`.
pub(crate) struct Cups {
    pub(crate) port: u16,
    _process: Process,
    _dir: Scratch,
}

impl Cups {
    pub(crate) async fn start(credentials: &Credentials) -> Self {
        let dir = Scratch::new();
        let port = free_port();
        for folder in ["state", "cache", "spool/tmp", "log"] {
            std::fs::create_dir_all(dir.path(folder)).unwrap();
        }
        dir.save("ssl/localhost", credentials);
        dir.write("htdocs/hello.txt", "hello from CUPS");
        let [server, files] = ["cupsd.conf", "cups-files.conf"].map(|name| {
            let text = std::fs::read_to_string(super::fixture(&format!("cups/{name}"))).unwrap();
            dir.write(
                name,
                text.replace("@DIR@", &dir.path(""))
                    .replace("@PORT@", &port.to_string()),
            )
        });
        let mut command = Command::new("cupsd");
        command.env(
            "DBUS_SYSTEM_BUS_ADDRESS",
            format!("unix:path={}", dir.path("no-bus")),
        );
        command.args(["-f", "-c", &server, "-s", &files]);
        Self {
            port,
            _process: Process::listening(&mut command, port).await,
            _dir: dir,
        }
    }
}

/// nginx, ending TLS for 127.0.0.1.
pub(crate) struct Nginx {
    pub(crate) url: String,
    pub(crate) authority: Credentials,
    _process: Process,
    pub(crate) dir: Scratch,
}

impl Nginx {
    /// Its access log has each request's body.
    pub(crate) async fn start(port: u16, locations: &str) -> Self {
        let dir = Scratch::new();
        let authority = super::authority("ca.example.com");
        let (key, certificate) =
            dir.save("tls", &super::issue(&authority, "127.0.0.1", super::as_is));
        dir.save("ca", &authority);
        let temp = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|kind| format!("{kind}_temp_path {kind};"))
            .concat();
        let config = format!(
            "daemon off; master_process off; pid nginx.pid; events {{}}
            http {{
                {temp}
                log_format bodies '$request $request_body';
                access_log access.log bodies;
                server {{
                    listen 127.0.0.1:{port} ssl http2;
                    ssl_certificate {certificate};
                    ssl_certificate_key {key};
                    {locations}
                }}
            }}"
        );
        let mut command = Command::new("nginx");
        command.args([
            "-e",
            "stderr",
            "-p",
            &dir.path(""),
            "-c",
            &dir.write("nginx.conf", config),
        ]);
        Self {
            url: format!("https://127.0.0.1:{port}"),
            authority,
            _process: Process::listening(&mut command, port).await,
            dir,
        }
    }
}
