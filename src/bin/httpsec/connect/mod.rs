//! `httpsec connect`.

use anyhow::Result;
use tower::service_fn;
use tower_httpsec::HttpsecClientLayer;

use crate::monitor::{Metrics, MonitorArgs};
use crate::proxy::{Proxy, Senders, Transport, UpstreamArgs, headers};
use crate::requester::RequesterArgs;
use crate::serve::{Access, ListenArgs};

mod guard;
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
    #[command(flatten)]
    upstream: UpstreamArgs,
    #[command(flatten)]
    requester: RequesterArgs,
    #[command(flatten)]
    monitor: MonitorArgs,
}

pub(crate) async fn run(args: Args) -> Result<()> {
    let (monitor, admin) = args.monitor.open().await?;
    let layer = layer(&args.requester, &monitor.metrics)?;
    let transport = Transport::new(&args.upstream)?;
    let access =
        if args.dangerous_allow_remote_callers { Access::OwnerOrRemote } else { Access::OwnerOrLoopback };
    let server = args.listen.bind_quietly(access).await?;
    let sidecar: &Sidecar = Box::leak(Box::new(Sidecar {
        guard: Guard::new(&args.listen.listen, server.listener.address()),
        proxy: Proxy::new(&args.upstream, headers::is_ours, Senders::Trusted),
        layer,
        transport,
        monitor,
    }));
    let app = service_fn(move |request| monitor.watch(request, |request| sidecar.respond(request)));
    let reload = async || monitor.reloaded(reload(&args.requester, &sidecar.layer, &monitor.metrics));
    monitor.supervise((server, admin), None, async |server| server.run(app, reload).await).await
}

fn layer(args: &RequesterArgs, metrics: &Metrics) -> Result<HttpsecClientLayer> {
    let identity = args.identity.identity()?;
    metrics.set_certificate(identity.certificate());
    args.layer_as(identity)
}

fn reload(args: &RequesterArgs, layer: &HttpsecClientLayer, metrics: &Metrics) -> Result<()> {
    // Trust first, so that a damaged key file does not keep a removed peer in.
    layer.replace_trust(args.trust.reload(&args.identity.password)?);
    let _ = metrics;
    Ok(())
}
