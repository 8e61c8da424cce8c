//! `httpsec gateway`.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use arc_swap::ArcSwap;
use http::Response;
use tower::{ServiceBuilder, service_fn};
use tower_http::trace::TraceLayer;
use tower_httpsec::httpsec::{Group, PublicUrl};
use tower_httpsec::{HttpsecServerLayer, Identity};

use crate::keys::{IdentityArgs, TrustArgs};
use crate::limits::{BodyArgs, parse_seconds};
use crate::serve::{App, ListenArgs};

mod proxy;

use proxy::{Proxy, Upstream};

#[derive(clap::Args)]
#[command(after_help = "\
The application gets the peer in the headers Httpsec-Peer-Id and Httpsec-Peer-Fingerprint. Let nothing but the
gateway reach it. SIGHUP reloads the key, the certificate and the trust; SIGTERM drains.

Example:
  httpsec gateway --listen 127.0.0.1:3000 --upstream http://127.0.0.1:8000 \\
      --key alice.key --cert alice.crt --trust peers/")]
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
    identity: IdentityArgs,
    #[command(flatten)]
    trust: TrustArgs,
    #[command(flatten)]
    bodies: BodyArgs,
}

#[derive(clap::Args)]
#[command(next_help_heading = "HTTPsec")]
struct HttpsecArgs {
    /// Also speak the dialect of Secarta's HTTPsec-Java
    #[arg(long)]
    secarta: bool,
    /// Cipher every response, and refuse plain request bodies
    #[arg(long)]
    require_cipher: bool,
    /// The groups to accept [default: x25519,rfc3526#14,rfc3526#15,rfc3526#16]
    #[arg(long, value_name = "GROUPS", value_delimiter = ',')]
    groups: Vec<Group>,
    /// The URL that clients use, if a proxy changes the host or takes off a path prefix
    #[arg(long, value_name = "URL")]
    public_url: Vec<PublicUrl>,
    /// The prefix that the proxy puts in place of the public URL's path
    #[arg(long, value_name = "PATH", requires = "public_url", default_value = "/")]
    forwarded_prefix: String,
    /// Share tokens with other replicas on this Redis or Valkey
    #[arg(long, value_name = "URL", env = "HTTPSEC_REDIS", hide_env_values = true)]
    redis: Option<String>,
    /// 32 bytes or more to seal tokens under [default: derived from the key]
    #[arg(long, value_name = "FILE", requires = "redis")]
    redis_secret_file: Option<PathBuf>,
}

pub(crate) async fn run(args: Args) -> Result<()> {
    let identity = Arc::new(ArcSwap::from_pointee(args.identity.identity()?));
    let auth = httpsec_layer(&args, &identity).await?;
    let client = crate::client::new(args.cacert.as_deref())?;
    let proxy = Arc::new(Proxy { client, upstream: args.upstream.clone(), timeout: args.upstream_timeout });
    let app = ServiceBuilder::new()
        .map_response(|response: Response<_>| response.map(axum::body::Body::new))
        .layer(TraceLayer::new_for_http().on_failure(()))
        .layer(auth.clone())
        .service(service_fn(move |request| proxy.clone().forward(request)));

    let reload = async || {
        // Trust first, so that a damaged key file does not keep a removed peer in.
        auth.replace_trust(args.trust.reload(&args.identity.password)?);
        identity.store(Arc::new(args.identity.identity()?));
        Ok(())
    };
    args.listen.bind().await?.run(App::new(app), reload).await
}

async fn httpsec_layer(args: &Args, current: &Arc<ArcSwap<Identity>>) -> Result<HttpsecServerLayer> {
    let (options, identity, current) = (&args.httpsec, Identity::clone(&current.load()), current.clone());
    let mut layer = HttpsecServerLayer::new(identity.clone(), args.trust.load(&args.identity.password)?)
        .identity_for(move |_| Some(Identity::clone(&current.load())))
        .allow_secarta(options.secarta)
        .require_cipher(options.require_cipher)
        .body_limits(args.bodies.limits()?)
        .dangerous_allow_unauthenticated_streams(args.bodies.allow_streams);
    if !options.groups.is_empty() {
        layer = layer.groups(options.groups.iter().copied());
    }
    for url in &options.public_url {
        layer = layer.public_url(url.clone().forwarded_to(&options.forwarded_prefix));
    }
    if let Some(fetcher) = args.trust.fetcher()? {
        layer = layer.fetch_certificates(fetcher);
    }
    match &options.redis {
        Some(url) => with_redis(layer, url, options, &identity).await,
        None => Ok(layer),
    }
}

#[cfg(feature = "redis")]
async fn with_redis(
    layer: HttpsecServerLayer,
    url: &str,
    options: &HttpsecArgs,
    identity: &Identity,
) -> Result<HttpsecServerLayer> {
    use anyhow::Context;
    use tower_httpsec::httpsec::tokens::{RedisTokenStore, SealingKey};

    let key = match &options.redis_secret_file {
        Some(path) => {
            let read = || {
                anyhow::Ok(SealingKey::from_secret(
                    zeroize::Zeroizing::new(std::fs::read(path)?).trim_ascii(),
                )?)
            };
            read().with_context(|| path.display().to_string())?
        }
        None => SealingKey::from_identity(identity)?,
    };
    // The redis crate has no other way to be given a provider for rediss://.
    let _ = Arc::unwrap_or_clone(tower_httpsec::pki::tls_provider()).install_default();
    Ok(layer.token_store(RedisTokenStore::connect(url, key).await.context("cannot use --redis")?))
}

#[cfg(not(feature = "redis"))]
async fn with_redis(
    _: HttpsecServerLayer,
    _: &str,
    _: &HttpsecArgs,
    _: &Identity,
) -> Result<HttpsecServerLayer> {
    anyhow::bail!("this build has no Redis; install with `--features cli,redis`")
}
