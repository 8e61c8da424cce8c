//! `httpsec connect`: a proxy beside a local program, which protects that program's requests.
//!
//! A request passes the monitor and reaches the [`Sidecar`]. That asks the [`Guard`] whether a web
//! page could have sent it, and then sends it through the HTTPsec client layer to the upstream.

use anyhow::{Result, ensure};
use tower::service_fn;
use tower_httpsec::HttpsecClientLayer;
use tower_httpsec::httpsec::Protocol;

use crate::options::requester::RequesterArgs;
use crate::proxy::{Proxy, Senders, Transport, UpstreamArgs, headers};
use crate::server::monitor::{AdminSources, Metrics, MonitorArgs};
use crate::server::{Access, ListenArgs, Server};

mod guard;
mod pins;
mod sidecar;

use guard::Guard;
use sidecar::Sidecar;

#[derive(clap::Args)]
#[command(after_help = "\
Whoever can reach the listening address acts with this identity. A failure is a 502 or 504 that gives the cause,
with the header Httpsec-May-Have-Run. SIGHUP reloads the key, the certificate and the trust; SIGTERM drains.

Example:
  httpsec connect --listen 127.0.0.1:3001 --upstream http://alice.example.com:3000 --sealed \\
      --key bob.key --cert bob.crt --trust alice.crt
  curl http://127.0.0.1:3001/orders")]
pub(crate) struct Args {
    #[command(flatten)]
    listen: ListenArgs,
    /// Listen on an address that is not loopback, and so lend this identity to whoever can reach it
    #[arg(long)]
    dangerous_allow_remote_callers: bool,
    /// Send a sealed request that has an Idempotency-Key again if the upstream has lost its token
    #[arg(long)]
    resend_with_idempotency_key: bool,
    #[command(flatten)]
    upstream: UpstreamArgs,
    #[command(flatten)]
    requester: RequesterArgs,
    #[command(flatten)]
    monitor: MonitorArgs,
}

/// Starts the sidecar, serves until SIGTERM, and drains.
pub(crate) async fn run(args: Args) -> Result<()> {
    let (monitor, admin_listener) = args.monitor.open().await?;
    let layer = build_layer(&args, &monitor.metrics)?;
    let transport = Transport::to_gateway(&args.upstream)?;
    let access = if args.dangerous_allow_remote_callers {
        Access::OwnerOrRemote
    } else {
        Access::OwnerOrLoopback
    };
    let server = args.listen.bind_quietly(access).await?;

    // The sidecar is leaked, so that requests can borrow it without counting references.
    let sidecar: &'static Sidecar = Box::leak(Box::new(Sidecar {
        guard: Guard::new(&args.listen.listen, server.listener.address(), access),
        proxy: Proxy::new(&args.upstream, headers::is_httpsec_field, Senders::Trusted),
        layer,
        resends_with_key: args.resend_with_idempotency_key,
        transport,
        monitor,
    }));
    let app = service_fn(move |request| monitor.watch(request, |request| sidecar.respond(request)));
    let admin_sources = AdminSources {
        trust: args.requester.trust.clone(),
        server_layer: None,
    };

    let on_reload = async || {
        let result = reload(&args.requester, &sidecar.layer, &monitor.metrics);
        monitor.after_reload(&result);
        result
    };
    let serve = async |server: Server| server.run(app, on_reload).await;
    monitor
        .announce_and_serve(server, admin_listener, admin_sources, serve)
        .await
}

/// Reads the identity and the trust, and builds the client layer.
fn build_layer(args: &Args, metrics: &Metrics) -> Result<HttpsecClientLayer> {
    let requester = &args.requester;
    let identity = requester.identity.identity()?;
    metrics.set_certificate(identity.certificate());

    let trust = requester.trust.load(&requester.identity.password)?;
    pins::warn_of_several(requester, &trust);

    let layer = requester.layer_with(identity, trust)?;
    ensure!(
        layer.protocol() == Protocol::Sealed || !args.resend_with_idempotency_key,
        "--resend-with-idempotency-key needs --sealed: in HTTPsec/1.0, anyone on the path could \
         change the key"
    );
    Ok(layer.resend_with_idempotency_key(args.resend_with_idempotency_key))
}

/// Reads the trust and the identity again, and replaces them in the running layer. A failure of
/// either does not keep the other from being replaced.
fn reload(args: &RequesterArgs, layer: &HttpsecClientLayer, metrics: &Metrics) -> Result<()> {
    // The trust comes first, so that a damaged key file does not keep a removed peer in.
    let trust_result = args.trust.reload(&args.identity.password, |trust| {
        pins::warn_of_several(args, &trust);
        layer.replace_trust(trust);
    });

    let identity = args.identity.identity()?;
    layer.replace_identity(identity.clone())?;
    metrics.set_certificate(identity.certificate());

    trust_result
}
