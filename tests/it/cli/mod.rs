//! The `httpsec` command, run as users run it.

use std::io::{BufRead, BufReader, Lines};
use std::process::{ChildStdout, Command, Stdio};

use tower_httpsec::httpsec::Body;

use crate::support::*;

mod allow;
mod connect;
mod curl;
#[cfg(unix)]
mod databases;
mod fetch;
mod gateway;
mod h2c;
mod httpsy;
mod keys;
#[cfg(unix)]
mod languages;
mod large;
mod link;
mod logins;
mod monitor;
mod network;
mod proxy;
mod removal;
#[cfg(unix)]
mod restarts;
mod revocation;
#[cfg(target_os = "linux")]
mod salts;
mod sealed;
mod smuggling;
#[cfg(unix)]
mod sockets;
mod store;
mod streams;
#[cfg(unix)]
mod workers;

fn httpsec(arguments: &[&str]) -> Command {
    let mut command = without_proxy(Command::new(env!("CARGO_BIN_EXE_httpsec")));
    command
        .args(arguments)
        .stdin(Stdio::null())
        .env_remove("HTTPSEC_REDIS")
        .env_remove("HTTPSEC_DB")
        .env_remove("RUST_LOG");
    command
}

fn without_proxy(mut command: Command) -> Command {
    for name in ["http_proxy", "https_proxy", "all_proxy", "no_proxy"] {
        command.env_remove(name).env_remove(name.to_uppercase());
    }
    command
}

/// Gives `command` the key of `own`, and trust in `other`.
fn between(mut command: Command, own: &str, other: &str) -> Command {
    let [key, certificate, trust] = [
        format!("{own}.key"),
        format!("{own}.crt"),
        format!("{other}.crt"),
    ]
    .map(|name| vector(&name));
    command.args(["--key", &key, "--cert", &certificate, "--trust", &trust]);
    command
}

fn fetch(url: &str, options: &[&str]) -> Command {
    between(
        httpsec(&[&["fetch", url], options].concat()),
        "bob",
        "alice",
    )
}

fn gateway(upstream: &str, options: &[&str]) -> Command {
    between(
        httpsec(
            &[
                &["gateway", "--listen", "127.0.0.1:0", "--upstream", upstream],
                options,
            ]
            .concat(),
        ),
        "alice",
        "bob",
    )
}

fn connect(upstream: &str, options: &[&str]) -> Command {
    between(
        httpsec(
            &[
                &["connect", "--listen", "127.0.0.1:0", "--upstream", upstream],
                options,
            ]
            .concat(),
        ),
        "bob",
        "alice",
    )
}

/// The options that choose each protocol.
const PROTOCOLS: [&[&str]; 2] = [&[], &["--sealed"]];

/// A gateway in front of `application`, and a `connect` in front of that.
fn pair(application: &str, protocol: &[&str], gateway_options: &[&str]) -> (Running, Running) {
    let gateway = Running::start(gateway(application, protocol).args(gateway_options));
    (
        Running::start(&mut connect(&gateway.url, protocol)),
        gateway,
    )
}

/// With no layer.
async fn send(request: http::Request<Body>) -> http::Response<hyper::body::Incoming> {
    promptly(hyper_client().request(request)).await.unwrap()
}

/// Answers with the request's target, then a line for each header, then its body.
fn mirror() -> axum::Router {
    axum::Router::new().fallback(async |head: http::request::Parts, body: String| {
        let lines = head
            .headers
            .iter()
            .map(|(name, value)| format!("{name}: {}\n", value.to_str().unwrap()));
        format!("{}\n{}\n{body}", head.uri, lines.collect::<String>())
    })
}

/// The same command with a terminal for its input and output.
fn on_a_terminal(command: &Command) -> Command {
    let words = [command.get_program()]
        .into_iter()
        .chain(command.get_args());
    let line = words
        .map(|word| format!("'{}' ", word.display()))
        .collect::<String>();
    let mut script = without_proxy(Command::new("script"));
    script
        .args(["-qec", &line, "/dev/null"])
        .env("TERM", "xterm");
    script
}

/// The standard error of a command that must fail, and write nothing else.
async fn failure(command: &mut Command) -> String {
    let mut command = std::mem::replace(command, Command::new(""));
    let output = tokio::task::spawn_blocking(move || command.output().unwrap())
        .await
        .unwrap();
    assert!(
        matches!(output.status.code(), Some(1 | 2 | 22)),
        "{output:?}"
    );
    assert!(output.stdout.is_empty(), "{output:?}");
    String::from_utf8(output.stderr).unwrap()
}

/// A server subcommand.
struct Running {
    process: Process,
    url: String,
    lines: Lines<BufReader<ChildStdout>>,
}

impl Running {
    fn start(command: &mut Command) -> Self {
        let mut process = Process::spawn(command.stdout(Stdio::piped()).stderr(Stdio::null()));
        let lines = BufReader::new(process.0.stdout.take().unwrap()).lines();
        let mut running = Self {
            process,
            url: String::new(),
            lines,
        };
        running.url = running
            .line()
            .strip_prefix("listening on ")
            .unwrap()
            .to_owned();
        running
    }

    /// Sends SIGTERM, and waits for a clean exit.
    async fn stop(&mut self) {
        self.process.signal("TERM");
        eventually(async || self.process.0.try_wait().unwrap().is_some()).await;
        assert!(self.process.0.wait().unwrap().success());
    }

    fn line(&mut self) -> String {
        self.lines.next().expect("it exited").unwrap()
    }
}
