//! `httpsec fetch`.

use std::fmt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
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

/// As curl's: 22 is for `--fail`.
pub(crate) fn exit_code(error: &anyhow::Error) -> u8 {
    if error.is::<ErrorStatus>() { 22 } else { 1 }
}

pub(crate) async fn run(args: Args) -> Result<()> {
    let (url, in_url) = Login::take_from(&args.url);
    let target = Target::parse(&url)?;
    // Before signals are caught, so that Ctrl-C still ends a password prompt.
    let httpsec = httpsec_layer(&args.requester)?;
    let login = args
        .request
        .user
        .as_deref()
        .map(Login::from_option)
        .transpose()?
        .or(in_url);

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
    let result = run_to_its_end(&call).await;

    let Stack {
        progress, trace, ..
    } = &call.stack;
    progress.hide();
    let Some(template) = &args.write_out else {
        return result;
    };
    let file = args
        .output
        .as_deref()
        .or(args.remote_name.then(|| Path::new(call.target.file_name())));
    let (facts, error) = (&trace.facts(), result.as_ref().err());
    let written = template.write(&Outcome {
        facts,
        url: &url,
        file,
        elapsed: trace.elapsed(),
        error,
    });
    result.and(written.context("cannot write the text of --write-out"))
}

fn httpsec_layer(args: &RequesterArgs) -> Result<Option<HttpsecClientLayer>> {
    Ok(match args.layer()? {
        // It holds no body, so there is nothing for a default limit to protect.
        Some(layer)
            if layer.protocol() == Protocol::Sealed && args.bodies.max_body_size.is_none() =>
        {
            Some(layer.body_limits(args.bodies.limits()?.max_size(u64::MAX)))
        }
        layer => layer,
    })
}

async fn run_to_its_end(call: &Call<'_>) -> Result<()> {
    let mut signals = Signals::new()?;
    // First, so that a POST does not run only for its answer to have nowhere to go.
    let output = match call.args.remote_name {
        true => Output::in_current_folder(call.target.file_name())?,
        false => Output::open(call.args.output.as_deref())?,
    };
    let limit = call.args.max_time.unwrap_or(Duration::MAX);
    // Either way the future is dropped, and the half-written file with it.
    tokio::select! {
        result = tokio::time::timeout(limit, call.run(output)) => result.ok().with_context(|| format!("the call took over {limit:?}"))?,
        () = signals.stop() => Err(anyhow!("interrupted")),
    }
}

fn parse_max_time(text: &str) -> Result<Duration> {
    if text.parse() == Ok(0.0) {
        Ok(Duration::MAX)
    } else {
        parse_seconds(text)
    }
}
