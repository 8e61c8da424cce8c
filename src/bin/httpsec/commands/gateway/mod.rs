//! `httpsec gateway`.

use anyhow::Result;
use http::Request;
use hyper::body::Incoming;
use tower::{Layer, Service, service_fn};
use tower_httpsec::HttpsecServerLayer;
use tower_httpsec::httpsec::Body;

use crate::options::keys::IdentityArgs;
use crate::options::limits::BodyArgs;
use crate::options::trust::TrustArgs;
use crate::proxy::UpstreamArgs;
use crate::server::monitor::{Monitor, MonitorArgs};
use crate::server::{Access, App, ListenArgs, Server};

mod application;
mod called_url;
mod forwarding;
mod httpsec;
mod httpsy;
mod reuse;
mod token_file;

use application::Application;
use forwarding::ForwardingArgs;
use httpsec::{Httpsec, HttpsecArgs};
use httpsy::HttpsyArgs;
use reuse::ReuseArgs;

#[derive(clap::Args)]
#[command(after_help = "\
The application gets the peer in the headers Httpsec-Peer-Id and Httpsec-Peer-Fingerprint. Let nothing but the
gateway reach it. SIGHUP reloads the key, the certificate and the trust; SIGTERM drains.

Examples:
  httpsec gateway --listen 127.0.0.1:3000 --upstream http://127.0.0.1:8000 \\
      --key alice.key --cert alice.crt --trust peers/ --sealed
  httpsec gateway --listen 127.0.0.1:3000 --upstream http://127.0.0.1:8000 \\
      --key alice.key --cert alice.crt --httpsy")]
pub(crate) struct Args {
    #[command(flatten)]
    listen: ListenArgs,
    #[command(flatten)]
    upstream: UpstreamArgs,
    #[command(flatten)]
    forwarding: ForwardingArgs,
    #[command(flatten)]
    reuse: ReuseArgs,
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
    #[command(flatten)]
    monitor: MonitorArgs,
}

pub(crate) async fn run(args: Args) -> Result<()> {
    let (monitor, admin) = args.monitor.open().await?;
    let httpsec = Httpsec::new(&args, &monitor.metrics).await?;
    let credentials = args.httpsy.load(&args, &monitor.metrics)?;
    let application = Application::new(&args, httpsec.is_some())?;
    let server = args.listen.bind_quietly(Access::Public).await?;
    let httpsec = httpsec
        .map(|httpsec| httpsec.restore_tokens(&args))
        .transpose()?;
    let layer = httpsec.as_ref().map(|httpsec| httpsec.layer.clone());
    let app = app(application, layer.clone(), monitor);

    let reload = || {
        httpsec
            .as_ref()
            .map_or(Ok(()), |httpsec| httpsec.reload(&args, &monitor.metrics))
    };
    let serve = async |server: Server| match credentials {
        Some(credentials) => {
            let reload = || reload().and_then(|()| httpsy::credentials(&args, &monitor.metrics));
            args.httpsy
                .run(server, app, credentials, || monitor.reloaded(reload()))
                .await
        }
        None => server.run(app, async || monitor.reloaded(reload())).await,
    };
    let served = monitor
        .supervise((server, admin), (&args.trust, layer), serve)
        .await;
    // Also if requests are still running, since saving closes the table to them.
    let saved = httpsec.as_ref().map_or(Ok(()), Httpsec::save_tokens);
    saved.and(served)
}

fn app(
    application: Application,
    layer: Option<HttpsecServerLayer>,
    monitor: &'static Monitor,
) -> impl App {
    // Both last as long as the process, so that no request has a reference to count.
    let (application, layer): &(_, _) = Box::leak(Box::new((application, layer)));
    // It is always ready, and so is the layer around it.
    let inner = service_fn(move |request| application.respond(request));
    service_fn(move |request: Request<Incoming>| {
        monitor.watch(request, move |request| async move {
            match layer {
                Some(layer) => layer.layer(inner).call(request).await,
                None => Box::pin(application.respond(request.map(Body::new))).await,
            }
        })
    })
}
