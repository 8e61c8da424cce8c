//! `httpsec fetch`.

use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use http::{Request, Response, StatusCode};
use tower::{Layer, ServiceExt};
use tower_httpsec::HttpsecClientLayer;
use tower_httpsec::httpsec::Body;

use crate::client::{self, AnyClient, ClientArgs};
use crate::limits::parse_seconds;
use crate::requester::RequesterArgs;
use crate::signals::Signals;

mod crypto;
mod output;
mod progress;
mod request;

use output::Output;
use progress::Progress;
use request::RequestArgs;

#[derive(clap::Args)]
#[command(after_help = "\
The exit status is 0 for any verified response, whatever its status, unless --fail is given.

Examples:
  httpsec fetch http://127.0.0.1:3000/orders --key bob.key --cert bob.crt --trust alice.crt \\
      --cipher -H 'Content-Type: application/json' --data-binary @order.json
  httpsec fetch httpsy://+c7yfi2hhx6qg33fmkhblpfccvtud6mrv@127.0.0.1:3000/
  httpsec fetch 'crypto:http://mirror.example/a.bin[content_sha256=…]' -o a.bin")]
pub(crate) struct Args {
    /// An httpsy or crypto URL, or an http or https URL with --key and --trust
    url: String,
    #[command(flatten)]
    request: RequestArgs,
    /// Write the body here. On failure the file is left as it was
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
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
    /// How long the whole call may take
    #[arg(short, long, value_name = "SECONDS", value_parser = parse_seconds)]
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

pub(crate) async fn run(args: Args) -> Result<()> {
    // Before signals are caught, so that Ctrl-C still ends a password prompt.
    let httpsec = args.requester.layer()?;
    let mut signals = Signals::new()?;
    let limit = args.max_time.unwrap_or(Duration::MAX);
    // Either way the future is dropped, and the half-written file with it.
    tokio::select! {
        result = tokio::time::timeout(limit, fetch(&args, httpsec)) => result.ok().with_context(|| format!("the call took over {limit:?}"))?,
        () = signals.stop() => bail!("interrupted"),
    }
}

async fn fetch(args: &Args, httpsec: Option<HttpsecClientLayer>) -> Result<()> {
    // First, so that a POST does not run only for its answer to have nowhere to go.
    let output = Output::open(args.output.as_deref())?;
    let progress = Progress::new(args.silent, args.response_timeout);
    let request = args.request.build().await?;
    let stack = Stack { httpsec, progress: progress.clone() };
    let response = match args.url.get(..7).is_some_and(|start| start.eq_ignore_ascii_case("crypto:")) {
        true => crypto::send(args, request, stack, output.is_staged()).await?,
        false => send(args, request, stack).await?,
    };
    if args.fail && response.status().as_u16() >= 400 {
        bail!(ErrorStatus(response.status()));
    }
    output.write(response, args, &progress).await
}

async fn send(args: &Args, mut request: Request<Body>, stack: Stack) -> Result<Response<Body>> {
    *request.uri_mut() = client::parse_url(&args.url)?;
    ensure!(
        stack.httpsec.is_some() || client::is_httpsy(request.uri()),
        "nothing would verify the response: give --key, --cert and --trust, or an httpsy or crypto URL"
    );
    stack.around(args.client.build()?).oneshot(request).await.map_err(anyhow::Error::from_boxed)
}

/// What goes around whichever client makes the connection.
#[derive(Clone)]
struct Stack {
    httpsec: Option<HttpsecClientLayer>,
    progress: Progress,
}

impl Stack {
    fn around(&self, client: AnyClient) -> AnyClient {
        let watched = self.progress.watch(client);
        match &self.httpsec {
            Some(httpsec) => client::erase(httpsec.layer(watched)),
            None => watched,
        }
    }
}
