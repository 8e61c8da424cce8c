//! The `httpsec` command, run as users run it.

use std::io::{BufRead, BufReader, Lines};
use std::process::{ChildStdout, Command, Stdio};
use std::time::{SystemTime, UNIX_EPOCH};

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

/// The command under test, with no input and none of the environment's settings.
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

/// The options that give a command the key and the certificate of `own`, such as `alice`.
fn key_options(own: &str) -> [String; 4] {
    [
        "--key".into(),
        vector(&format!("{own}.key")),
        "--cert".into(),
        vector(&format!("{own}.crt")),
    ]
}

/// Gives `command` the key of `own`, and trust in `other`.
fn between(mut command: Command, own: &str, other: &str) -> Command {
    command.args(key_options(own));
    command.args(["--trust", &vector(&format!("{other}.crt"))]);
    command
}

/// `gateway` or `connect` on a free port of the loopback address, with no key and no trust yet.
fn on_a_free_port(subcommand: &str, upstream: &str) -> Command {
    httpsec(&[
        subcommand,
        "--listen",
        "127.0.0.1:0",
        "--upstream",
        upstream,
    ])
}

/// `fetch` as Bob, who trusts Alice.
fn fetch(url: &str, options: &[&str]) -> Command {
    let mut command = httpsec(&["fetch", url]);
    command.args(options);
    between(command, "bob", "alice")
}

/// `gateway` as Alice, who trusts Bob.
fn gateway(upstream: &str, options: &[&str]) -> Command {
    let mut command = on_a_free_port("gateway", upstream);
    command.args(options);
    between(command, "alice", "bob")
}

/// `connect` as Bob, who trusts Alice.
fn connect(upstream: &str, options: &[&str]) -> Command {
    let mut command = on_a_free_port("connect", upstream);
    command.args(options);
    between(command, "bob", "alice")
}

/// The options that choose each protocol: HTTPsec/1.0, and then sealed.
const PROTOCOLS: [&[&str]; 2] = [&[], &["--sealed"]];

/// Starts a gateway in front of `application`, and a `connect` in front of that. It returns the
/// `connect` first.
fn pair(application: &str, protocol: &[&str], gateway_options: &[&str]) -> (Running, Running) {
    let gateway = Running::start(gateway(application, protocol).args(gateway_options));
    let sidecar = Running::start(&mut connect(&gateway.url, protocol));
    (sidecar, gateway)
}

/// Sends a request as a plain HTTP client does, with no HTTPsec layer.
async fn send(request: http::Request<Body>) -> http::Response<hyper::body::Incoming> {
    promptly(hyper_client().request(request)).await.unwrap()
}

/// Whether a call got through a gateway. The only failures that it expects are the gateway's own
/// refusals: of a handshake, or of a token that has ended.
fn was_admitted<T>(result: Result<T, tower_httpsec::httpsec::Error>) -> bool {
    use tower_httpsec::httpsec::ErrorKind::{Challenged, Refused};

    let Err(error) = result else {
        return true;
    };
    assert!(matches!(error.kind(), Refused | Challenged), "{error}");
    false
}

/// The whole days until `time`. An hour is allowed for what has passed since it was set.
fn days_until(time: SystemTime) -> u64 {
    let left = time.duration_since(SystemTime::now()).unwrap();
    (left.as_secs() + 3600) / 86_400
}

/// A time as the metrics give it.
fn unix_seconds(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).unwrap().as_secs()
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

/// Runs a command that must fail and write nothing to standard output, and returns its standard
/// error. The status is 1 for an error, 2 for a mistake in the options, or 22 under `fetch --fail`.
async fn failure(command: &mut Command) -> String {
    // It waits on another thread, since the command may call a server that runs on this one.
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

/// A server subcommand that is listening. It is killed when this is dropped.
struct Running {
    process: Process,
    /// What its start-up line names: `http://ADDRESS` or `unix:PATH`.
    url: String,
    /// The rest of its standard output.
    lines: Lines<BufReader<ChildStdout>>,
}

impl Running {
    /// Starts the command, and waits for its start-up line.
    fn start(command: &mut Command) -> Self {
        let mut process = Process::spawn(command.stdout(Stdio::piped()).stderr(Stdio::null()));
        let mut lines = BufReader::new(process.0.stdout.take().unwrap()).lines();
        let first_line = lines.next().expect("it exited").unwrap();
        let url = first_line.strip_prefix("listening on ").unwrap().to_owned();
        Self {
            process,
            url,
            lines,
        }
    }

    /// The `HOST:PORT` that it listens on.
    fn address(&self) -> &str {
        address_of(&self.url)
    }

    /// Reads the admin port's URL, which is the second line under `--admin`.
    fn admin_url(&mut self) -> String {
        self.line().strip_prefix("admin on ").unwrap().to_owned()
    }

    /// Reads the next line of its standard output.
    fn line(&mut self) -> String {
        self.lines.next().expect("it exited").unwrap()
    }

    /// Sends SIGTERM, and waits for a clean exit.
    async fn stop(&mut self) {
        self.process.signal("TERM");
        assert_eq!(self.exit_code().await, Some(0));
    }

    /// Waits for it to exit. There is no code if a signal ended it.
    async fn exit_code(&mut self) -> Option<i32> {
        eventually(async || self.process.0.try_wait().unwrap().is_some()).await;
        self.process.0.wait().unwrap().code()
    }
}

fn address_of(url: &str) -> &str {
    url.strip_prefix("http://").unwrap()
}
