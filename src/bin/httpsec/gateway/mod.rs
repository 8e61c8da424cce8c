//! `httpsec gateway`.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use tower::{Layer, ServiceExt, service_fn};
use tower_httpsec::httpsec::Body;

use crate::keys::IdentityArgs;
use crate::limits::{BodyArgs, parse_seconds};
use crate::proxy::{Proxy, Upstream};
use crate::serve::{ListenArgs, app};
use crate::trust::TrustArgs;

mod httpsec;
mod httpsy;

use httpsec::{Httpsec, HttpsecArgs};
use httpsy::HttpsyArgs;

#[derive(clap::Args)]
#[command(after_help = "\
The application gets the peer in the headers Httpsec-Peer-Id and Httpsec-Peer-Fingerprint. Let nothing but the
gateway reach it. SIGHUP reloads the key, the certificate and the trust; SIGTERM drains.

Examples:
  httpsec gateway --listen 127.0.0.1:3000 --upstream http://127.0.0.1:8000 \\
      --key alice.key --cert alice.crt --trust peers/
  httpsec gateway --listen 127.0.0.1:3000 --upstream http://127.0.0.1:8000 \\
      --key alice.key --cert alice.crt --httpsy")]
pub(crate) struct Args {
    #[command(flatten)]
    listen: ListenArgs,
    /// The application, such as http://127.0.0.1:8000
    #[arg(long, value_name = "URL")]
    upstream: Upstream,
    /// How long the application may take to start its response
    #[arg(long, value_name = "SECONDS", default_value = "300", value_parser = parse_seconds)]
    upstream_timeout: Duration,
    /// The CAs of an https upstream [default: the system's]
    #[arg(long, value_name = "PATH")]
    cacert: Option<PathBuf>,
    #[command(flatten)]
    httpsec: HttpsecArgs,
    #[command(flatten)]
    httpsy: HttpsyArgs,
    #[command(flatten)]
    identity: IdentityArgs,
    #[command(flatten)]
    trust: TrustArgs,
    #[command(flatten)]
    bodies: BodyArgs,
}

pub(crate) async fn run(args: Args) -> Result<()> {
    let httpsec = Httpsec::new(&args).await?;
    let credentials = args.httpsy.is_on.then(|| args.identity.credentials()).transpose()?;
    let client = crate::client::new(args.cacert.as_deref())?;
    let proxy = Arc::new(Proxy { client, upstream: args.upstream.clone(), timeout: args.upstream_timeout });
    let proxy = service_fn(move |request| proxy.clone().forward(request));
    let app = match &httpsec {
        Some(httpsec) => app(httpsec.layer.layer(proxy)),
        None => app(proxy.map_request(|request: http::Request<_>| request.map(Body::new))),
    };

    let reload = || httpsec.as_ref().map_or(Ok(()), |httpsec| httpsec.reload(&args));
    let server = args.listen.bind().await?;
    match credentials {
        Some(credentials) => {
            let reload = || reload().and_then(|()| args.identity.credentials());
            args.httpsy.run(server, app, credentials, reload).await
        }
        None => server.run(app, async || reload()).await,
    }
}
