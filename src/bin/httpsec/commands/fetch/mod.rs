//! `httpsec fetch`, which makes a request as curl does, and writes only what has been verified.
//!
//! `target` reads the URL, and `request`, `data` and `source` make the request from the options.
//! `call` sends it through the `stack` of layers, with `redirect` for `-L` or `crypto` for a crypto
//! URL, and hands the response to `output`. `progress` and `trace` watch the call, and `write_out`
//! reports on it at the end.

use std::fmt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use http::StatusCode;
use tower_httpsec::HttpsecClientLayer;
use tower_httpsec::httpsec::Protocol;

use crate::client::url::Origin;
use crate::client::{ClientArgs, Login, ProxyArgs};
use crate::options::limits::parse_seconds;
use crate::options::requester::RequesterArgs;
use crate::server::signals::Signals;

mod call;
mod crypto;
mod data;
mod output;
mod progress;
mod redirect;
mod request;
mod source;
mod stack;
mod target;
mod trace;
mod write_out;

use call::Call;
use output::Output;
use progress::Progress;
use request::RequestArgs;
use stack::Stack;
use target::Target;
use trace::Trace;
use write_out::{Outcome, Template};

#[derive(clap::Args)]
#[command(
    args_override_self = true,
    after_help = "\
The exit status is 0 for any verified response, whatever its status, unless --fail is given.

Examples:
  httpsec fetch http://127.0.0.1:3000/orders --key bob.key --cert bob.crt --trust alice.crt \\
      --sealed --json @order.json
  httpsec fetch httpsy://+c7yfi2hhx6qg33fmkhblpfccvtud6mrv@127.0.0.1:3000/
  httpsec fetch 'crypto:http://mirror.example/a.bin[content_sha256=…]' -o a.bin"
)]
pub(crate) struct Args {
    /// An httpsy or crypto URL, or an http or https URL with --key and --trust
    url: String,
    #[command(flatten)]
    request: RequestArgs,
    /// Write the body here. On failure the file is left as it was
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Write the body to this folder, under the URL's file name
    #[arg(short = 'O', long, conflicts_with = "output")]
    remote_name: bool,
    /// Follow redirects, verifying each. No credential goes to another origin
    #[arg(short = 'L', long)]
    location: bool,
    /// How many redirects -L follows
    #[arg(long, value_name = "NUMBER", default_value = "50")]
    max_redirs: u16,
    /// At the end, write this text with curl's variables, such as %{http_code} and %{time_total}
    #[arg(short, long, value_name = "FORMAT", value_parser = Template::parse, allow_hyphen_values = true)]
    write_out: Option<Template>,
    /// Show each request's and response's head, and the peer, on standard error
    #[arg(short, long)]
    verbose: bool,
    /// Write the status and the headers before the body
    #[arg(short, long, visible_alias = "show-headers")]
    include: bool,
    /// On a status of 400 or above, write nothing and exit with 22
    #[arg(short, long)]
    fail: bool,
    /// Show no progress bar
    #[arg(short, long)]
    silent: bool,
    /// Accepted as curl does: errors are always shown
    #[arg(short = 'S', long, hide = true)]
    show_error: bool,
    /// Accepted as curl does: output is never held back once it is verified
    #[arg(short = 'N', long, hide = true)]
    no_buffer: bool,
    /// How long the whole call may take. 0 sets no limit
    #[arg(short, long, value_name = "SECONDS", value_parser = parse_max_time)]
    max_time: Option<Duration>,
    /// How long the server may be silent before its response starts
    #[arg(long, value_name = "SECONDS", default_value = "300", value_parser = parse_seconds)]
    response_timeout: Duration,
    /// Accept a crypto URL with content_md5, for which anyone can make two contents with one hash
    #[arg(long)]
    allow_md5: bool,
    /// Under a crypto URL's pinned root, check the CRL that the server's certificate names
    #[arg(long)]
    check_crl: bool,
    #[command(flatten)]
    client: ClientArgs,
    #[command(flatten)]
    proxy: ProxyArgs,
    #[command(flatten)]
    requester: RequesterArgs,
}

/// The error of `--fail`.
#[derive(Debug)]
pub(crate) struct ErrorStatus(StatusCode);

impl fmt::Display for ErrorStatus {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the server answered {}", self.0)
    }
}

impl std::error::Error for ErrorStatus {}

/// The exit status for an error of any subcommand: 22 for `--fail`, as with curl, and otherwise 1.
pub(crate) fn exit_code(error: &anyhow::Error) -> u8 {
    if error.is::<ErrorStatus>() { 22 } else { 1 }
}

pub(crate) async fn run(args: Args) -> Result<()> {
    let (url, login_in_url) = Login::take_from(&args.url);
    let target = Target::parse(&url)?;

    // Both of these may ask for a password. They come before signals are caught, so that Ctrl-C
    // still ends the prompt.
    let httpsec = httpsec_layer(&args.requester)?;
    let login = match &args.request.user {
        Some(user) => Some(Login::from_option(user)?),
        None => login_in_url,
    };

    let progress = Progress::new(args.silent, args.response_timeout);
    let trace = Trace::new(args.verbose.then(|| progress.clone()));
    let home = target.url().map(Origin::of);
    let call = Call {
        args: &args,
        target,
        login,
        stack: Stack {
            httpsec,
            progress,
            trace,
            home,
        },
    };
    let result = run_until_stopped(&call).await;
    call.stack.progress.hide();

    // `--write-out` also reports on a call that failed, and the call's own error comes first.
    let written = write_out(&call, &url, result.as_ref().err());
    result.and(written)
}

/// The client layer, if the options give a key and trust.
fn httpsec_layer(args: &RequesterArgs) -> Result<Option<HttpsecClientLayer>> {
    let Some(mut layer) = args.layer()? else {
        return Ok(None);
    };
    // A sealed fetch holds no body, so there is nothing for a default limit to protect.
    if layer.protocol() == Protocol::Sealed && args.bodies.max_body_size.is_none() {
        let limits = args.bodies.limits()?.max_size(u64::MAX);
        layer = layer.body_limits(limits);
    }
    Ok(Some(layer))
}

/// Runs the call until it ends, until `--max-time` is over, or until a signal stops it.
async fn run_until_stopped(call: &Call<'_>) -> Result<()> {
    let mut signals = Signals::new()?;
    // The output is opened first, so that a POST does not run when its answer has nowhere to go.
    let output = if call.args.remote_name {
        Output::in_current_folder(call.target.file_name())?
    } else {
        Output::open(call.args.output.as_deref())?
    };

    // A timeout or a signal drops the call's future, which removes a half-written file.
    let limit = call.args.max_time.unwrap_or(Duration::MAX);
    tokio::select! {
        finished = tokio::time::timeout(limit, call.run(output)) => match finished {
            Ok(result) => result,
            Err(_) => bail!("the call took over {limit:?}"),
        },
        () = signals.wait_for_stop() => bail!("interrupted"),
    }
}

/// Writes the text of `--write-out`, if it is given. `url` is the user's, without its login.
fn write_out(call: &Call<'_>, url: &str, error: Option<&anyhow::Error>) -> Result<()> {
    let Some(template) = &call.args.write_out else {
        return Ok(());
    };
    let file = if call.args.remote_name {
        Some(Path::new(call.target.file_name()))
    } else {
        call.args.output.as_deref()
    };

    let trace = &call.stack.trace;
    let facts = trace.facts();
    let outcome = Outcome {
        facts: &facts,
        url,
        file,
        elapsed: trace.elapsed(),
        error,
    };
    template
        .write(&outcome)
        .context("cannot write the text of --write-out")
}

/// As with curl, 0 means no limit.
fn parse_max_time(text: &str) -> Result<Duration> {
    if text.parse() == Ok(0.0) {
        Ok(Duration::MAX)
    } else {
        parse_seconds(text)
    }
}
