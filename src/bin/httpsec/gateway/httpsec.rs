//! The gateway's HTTPsec layer.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Result, ensure};
use arc_swap::ArcSwap;
use tower_httpsec::httpsec::{Group, PublicUrl};
use tower_httpsec::{HttpsecServerLayer, Identity};

use super::Args;
use crate::monitor::Metrics;

#[derive(clap::Args)]
#[command(next_help_heading = "HTTPsec")]
pub(super) struct HttpsecArgs {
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

pub(super) struct Httpsec {
    pub(super) layer: HttpsecServerLayer,
    identity: Arc<ArcSwap<Identity>>,
}

impl Httpsec {
    /// `None` if HTTPSY is to stand alone.
    pub(super) async fn new(args: &Args, metrics: &Metrics) -> Result<Option<Self>> {
        if args.httpsy.is_on && args.trust.is_empty() {
            let HttpsecArgs { secarta, require_cipher, groups, public_url, redis, .. } = &args.httpsec;
            let is_tuned = *secarta || *require_cipher || !groups.is_empty() || !public_url.is_empty();
            ensure!(
                !is_tuned && redis.is_none() && args.bodies.max_body_size.is_none(),
                "an option of HTTPsec is given, but nobody is trusted: add --trust PATH"
            );
            return Ok(None);
        }
        let identity = Arc::new(ArcSwap::from_pointee(args.identity.identity()?));
        metrics.set_certificate(identity.load().certificate());
        Ok(Some(Self { layer: layer(args, &identity).await?, identity }))
    }

    pub(super) fn reload(&self, args: &Args, metrics: &Metrics) -> Result<()> {
        // Trust first, so that a damaged key file does not keep a removed peer in.
        self.layer.replace_trust(args.trust.reload(&args.identity.password)?);
        self.identity.store(Arc::new(args.identity.identity()?));
        metrics.set_certificate(self.identity.load().certificate());
        Ok(())
    }
}

async fn layer(args: &Args, current: &Arc<ArcSwap<Identity>>) -> Result<HttpsecServerLayer> {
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
