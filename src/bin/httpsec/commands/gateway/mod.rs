//! `httpsec gateway`: a reverse proxy that authenticates requests for an application.
//!
//! It speaks HTTPsec ([`httpsec`]), HTTPSY ([`httpsy`]), or HTTPsec inside HTTPSY. [`run`] takes it
//! from its start to its stop, and [`reload`] is what it does on SIGHUP.
//!
//! A request passes these parts, and its response returns through them:
//!
//! 1. The connection, which [`crate::server`] serves, or under HTTPSY the library's TLS layer.
//! 2. The [`Monitor`], which counts and logs the request.
//! 3. The HTTPsec server layer, unless HTTPSY stands alone. It answers handshakes and refusals
//!    itself, passes on verified requests, and protects their responses.
//! 4. The [`Application`], which names the peer in headers and sends the request to the upstream,
//!    through [`crate::proxy`].

use anyhow::Result;
use http::Request;
use hyper::body::Incoming;
use tower::{Layer, Service, service_fn};
use tower_httpsec::HttpsecServerLayer;
use tower_httpsec::httpsec::Body;

use crate::options::keys::IdentityArgs;
use crate::options::limits::BodyArgs;
use crate::options::trust::TrustArgs;
use crate::proxy::{Senders, UpstreamArgs};
use crate::server::monitor::{AdminSources, Monitor, MonitorArgs};
use crate::server::{Access, App, ListenArgs, Server};

mod application;
mod called_url;
mod forwarding;
mod httpsec;
mod httpsy;
mod reload;
mod reuse;
mod token_file;

use application::Application;
use forwarding::ForwardingArgs;
use httpsec::{Httpsec, HttpsecArgs};
use httpsy::HttpsyArgs;
use reload::Reloader;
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

/// Starts the gateway, serves until SIGTERM, drains, and saves the tokens.
pub(crate) async fn run(args: Args) -> Result<()> {
    let (monitor, admin_listener) = args.monitor.open().await?;
    let mut httpsec = Httpsec::new(&args, &monitor.metrics).await?;
    let tls_credentials = httpsy::credentials_if_enabled(&args, &monitor.metrics)?;
    let senders = match httpsec {
        Some(_) => Senders::Trusted,
        None => Senders::Anyone,
    };
    let application = Application::new(&args, senders)?;
    let server = args.listen.bind_quietly(Access::Public).await?;

    // Restoring uses the token file up. It comes last, so that a failure above loses no tokens.
    if let Some(fresh) = httpsec {
        httpsec = Some(fresh.restore_tokens(&args)?);
    }

    // Clones of the layer share its identity, trust and tokens, so a reload reaches them all.
    let server_layer = httpsec.as_ref().map(|httpsec| httpsec.layer.clone());
    let app = stack(monitor, server_layer.clone(), application);
    let admin_sources = AdminSources {
        trust: args.trust.clone(),
        server_layer,
    };
    let reloader = Reloader {
        args: &args,
        httpsec: httpsec.as_ref(),
        monitor,
    };

    let serve = async |server: Server| match tls_credentials {
        Some(credentials) => {
            let reload = || reloader.reload_with_tls();
            args.httpsy.serve(server, app, credentials, reload).await
        }
        None => server.run(app, async || reloader.reload()).await,
    };
    let served = monitor
        .announce_and_serve(server, admin_listener, admin_sources, serve)
        .await;

    // The tokens are saved even if the drain ran out of time. That is safe, since saving closes the
    // store to the requests that are still running.
    if let Some(httpsec) = &httpsec {
        httpsec.save_tokens()?;
    }
    served
}

/// The service that takes each request through the monitor and the layer to the application.
fn stack(
    monitor: &'static Monitor,
    server_layer: Option<HttpsecServerLayer>,
    application: Application,
) -> impl App {
    // Both are leaked, so that requests can borrow them without counting references.
    let server_layer = server_layer.map(|layer| &*Box::leak(Box::new(layer)));
    let application: &'static Application = Box::leak(Box::new(application));

    let forward = service_fn(move |request| application.respond(request));
    let respond = move |request: Request<Incoming>| async move {
        match server_layer {
            // `forward` is always ready, and so is the layer around it, so nothing polls for that.
            Some(layer) => layer.layer(forward).call(request).await,
            // The box keeps this rarer arm from adding to the size of every request's future.
            None => Box::pin(application.respond(request.map(Body::new))).await,
        }
    };
    service_fn(move |request| monitor.watch(request, respond))
}
