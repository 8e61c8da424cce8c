//! `httpsec fetch`.

use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use http::{Request, Response, StatusCode};
use tower::{Layer, ServiceExt};
use tower_httpsec::HttpsecClientLayer;
use tower_httpsec::httpsec::{Body, Dialect, Group, PeerId};

use crate::client::{self, AnyClient, ClientArgs};
use crate::keys::IdentityArgs;
use crate::limits::{BodyArgs, parse_seconds};
use crate::signals::Signals;
use crate::trust::TrustArgs;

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
    httpsec: HttpsecArgs,
    #[command(flatten)]
    identity: IdentityArgs,
    #[command(flatten)]
    trust: TrustArgs,
    #[command(flatten)]
    bodies: BodyArgs,
}

#[derive(clap::Args)]
#[command(next_help_heading = "HTTPsec")]
struct HttpsecArgs {
    /// Cipher the body both ways
    #[arg(long, requires = "key")]
    cipher: bool,
    /// Speak the dialect of Secarta's HTTPsec-Java
    #[arg(long, requires = "key")]
    secarta: bool,
    /// Accept only this id. Needed with --ca or --known-peers, unless the id is the URL's host
    #[arg(long, value_name = "ID", requires = "key")]
    expect: Option<PeerId>,
    /// The groups to offer [default: x25519,rfc3526#14]
    #[arg(long, value_name = "GROUPS", value_delimiter = ',', requires = "key")]
    groups: Vec<Group>,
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
    let httpsec = httpsec_layer(&args)?;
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

fn httpsec_layer(args: &Args) -> Result<Option<HttpsecClientLayer>> {
    if args.identity.is_empty() && args.trust.is_empty() {
        return Ok(None);
    }
    let mut layer =
        HttpsecClientLayer::new(args.identity.identity()?, args.trust.load(&args.identity.password)?)
            .cipher(args.httpsec.cipher)
            .dialect(if args.httpsec.secarta { Dialect::Secarta } else { Dialect::Standard })
            .groups(args.httpsec.groups.iter().copied())
            .body_limits(args.bodies.limits()?)
            .dangerous_allow_unauthenticated_streams(args.bodies.allow_streams);
    if let Some(id) = &args.httpsec.expect {
        layer = layer.expect_peer(id.clone());
    }
    if let Some(fetcher) = args.trust.fetcher()? {
        layer = layer.fetch_certificates(fetcher);
    }
    Ok(Some(layer))
}
