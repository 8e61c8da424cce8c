//! The `httpsec` command.
//!
//! `commands` has a module for each subcommand, and `options` the flags that several share. The
//! subcommands call out with `client`, listen with `server`, and forward with `proxy`.
//!
//! The command uses only the crate's public API. Two of the library's private files, `login` and
//! `redirect`, are compiled into it as well, so that both follow the same rules.

use std::io::{self, IsTerminal, Write};
use std::process::ExitCode;

use anyhow::Result;
use clap::{CommandFactory, Parser, Subcommand};
use tracing_subscriber::EnvFilter;

mod client;
mod commands;
#[path = "../../support/login.rs"]
mod login;
mod options;
mod proxy;
#[allow(dead_code, reason = "only the library resolves a Location")]
#[path = "../../support/redirect.rs"]
mod redirect;
mod runtime;
mod server;
mod socket;
mod terminal;

use commands::{connect, fetch, gateway, inspect, keygen, link, redirectory, revoke, store};

const EXAMPLES: &str = "\
Examples:
  # Make two identities, put one in front of an application, and call it with the other
  httpsec keygen alice.example.com --out alice
  httpsec keygen bob.example.com --out bob
  httpsec gateway --listen 127.0.0.1:3000 --upstream http://127.0.0.1:8000 \\
      --key alice.key --cert alice.crt --trust bob.crt
  httpsec fetch http://127.0.0.1:3000/ --key bob.key --cert bob.crt --trust alice.crt --cipher

  # TLS with no CA: the gateway prints its URL, which is all that a client needs
  httpsec gateway --listen 127.0.0.1:3000 --upstream http://127.0.0.1:8000 \\
      --key alice.key --cert alice.crt --httpsy
  httpsec fetch httpsy://+KEYID@127.0.0.1:3000/

  # A link that carries its content's hash
  link=$(httpsec link http://mirror.example/app.tar.gz --file app.tar.gz)
  httpsec fetch \"$link\" -o app.tar.gz

  # A certificate store
  httpsec store import --db certs.db alice.crt bob.crt
  httpsec store serve --db certs.db --listen 127.0.0.1:3080
  httpsec store get http://127.0.0.1:3080/certificates/search.cgi name=bob.example.com
";

/// HTTP peers that authenticate each other by public key
#[derive(Parser)]
#[command(name = "httpsec", version, after_help = EXAMPLES)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Make a private key and its certificate
    Keygen(keygen::Args),
    /// Take back a certificate that keygen issued, or renew the CRL
    Revoke(revoke::Args),
    /// Show the ids, keys and hashes in a file
    Inspect(inspect::Args),
    /// Authenticate requests in front of an application in any language
    Gateway(Box<gateway::Args>),
    /// Protect the requests of a local program in any language
    Connect(Box<connect::Args>),
    /// Make a request, and write only what has been verified
    Fetch(Box<fetch::Args>),
    /// Tell HTTPSY clients where servers are
    Redirectory(redirectory::Args),
    /// Print a crypto URL for some content, or for a server's certificate
    Link(link::Args),
    /// Keep, serve and search certificates and CRLs
    #[command(subcommand)]
    Store(store::Command),
    /// Print a completion script for a shell
    Completions { shell: clap_complete::Shell },
}

fn main() -> ExitCode {
    let command = Cli::parse().command;
    start_logging();

    let result = runtime::block_on(run(command)).unwrap_or_else(|error| Err(error.into()));
    let Err(error) = result else {
        return ExitCode::SUCCESS;
    };
    // A reader such as `head` closes the pipe once it has enough, which needs no message.
    if !is_broken_pipe(&error) {
        terminal::report(&error);
    }
    ExitCode::from(fetch::exit_code(&error))
}

async fn run(command: Command) -> Result<()> {
    match command {
        Command::Keygen(args) => keygen::run(args),
        Command::Revoke(args) => revoke::run(args),
        Command::Inspect(args) => inspect::run(args),
        Command::Gateway(args) => gateway::run(*args).await,
        Command::Connect(args) => connect::run(*args).await,
        Command::Fetch(args) => fetch::run(*args).await,
        Command::Redirectory(args) => redirectory::run(args).await,
        Command::Link(args) => link::run(args).await,
        Command::Store(command) => store::run(command).await,
        Command::Completions { shell } => print_completions(shell),
    }
}

/// Logs to standard error, at the levels in `RUST_LOG` if that is set.
fn start_logging() {
    let filter = EnvFilter::try_from_default_env()
        .unwrap_or_else(|_| "warn,httpsec=info,tower_httpsec=info".into());
    tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_writer(io::stderr)
        .with_ansi(io::stderr().is_terminal())
        .init();
}

fn is_broken_pipe(error: &anyhow::Error) -> bool {
    error
        .downcast_ref::<io::Error>()
        .is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
}

fn print_completions(shell: clap_complete::Shell) -> Result<()> {
    // `generate` panics if a write fails, so it writes to memory.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "httpsec", &mut script);
    Ok(io::stdout().write_all(&script)?)
}
