//! The gateway's HTTPsec server layer: its options, and how it is built, reloaded and stopped.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use tower_httpsec::httpsec::{Group, IdPattern, Protocol, PublicUrl};
use tower_httpsec::{HttpsecServerLayer, Identity, Trust};

use super::Args;
use super::called_url::Publication;
use super::token_file::TokenFile;
use crate::client::url::NoLogin;
use crate::server::monitor::Metrics;

#[derive(clap::Args)]
#[command(next_help_heading = "HTTPsec")]
pub(super) struct HttpsecArgs {
    /// Speak sealed HTTPsec, which encrypts and streams the whole message. A key that is not RSA
    /// implies it
    #[arg(long)]
    sealed: bool,
    /// With --sealed, take HTTPsec/1.0 as well, for a migration
    #[arg(long)]
    pub(super) allow_standard: bool,
    /// Admit only the trusted peers with such an id: an exact one, *.example.com or spiffe://prod/*
    #[arg(long, value_name = "PATTERN")]
    allow: Vec<IdPattern>,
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
    #[arg(long, value_name = "URL", value_parser = NoLogin(str::parse::<PublicUrl>))]
    public_url: Vec<PublicUrl>,
    /// The prefix that the proxy puts in place of the public URL's path
    #[arg(
        long,
        value_name = "PATH",
        requires = "public_url",
        default_value = "/"
    )]
    forwarded_prefix: String,
    /// Save the tokens here at a graceful stop, and restore them at the next start. Never copy the
    /// file. Without --token-secret-file they are sealed under the key, which gives up their
    /// forward secrecy
    #[arg(long, value_name = "PATH", conflicts_with = "redis")]
    token_file: Option<PathBuf>,
    /// 32 bytes or more to seal the token file under [default: derived from the key]
    #[arg(
        long,
        value_name = "FILE",
        requires = "token_file",
        conflicts_with = "redis"
    )]
    token_secret_file: Option<PathBuf>,
    /// Share tokens with other replicas on this Redis or Valkey. Without --redis-secret-file they
    /// are sealed under the key, which gives up their forward secrecy
    #[arg(
        long,
        value_name = "URL",
        env = "HTTPSEC_REDIS",
        hide_env_values = true
    )]
    redis: Option<String>,
    /// 32 bytes or more to seal tokens under [default: derived from the key]
    #[arg(
        long,
        value_name = "FILE",
        requires = "redis",
        conflicts_with = "token_file"
    )]
    redis_secret_file: Option<PathBuf>,
}

impl HttpsecArgs {
    pub(super) fn publication(&self) -> Result<Publication> {
        Publication::new(&self.public_url, &self.forwarded_prefix)
    }

    /// Whether any of these options was given. Those that are left out require one that is here.
    fn is_given(&self) -> bool {
        self.sealed
            || self.allow_standard
            || self.secarta
            || self.require_cipher
            || !self.allow.is_empty()
            || !self.groups.is_empty()
            || !self.public_url.is_empty()
            || self.token_file.is_some()
            || self.redis.is_some()
    }
}

/// The gateway's server layer, with what it takes to keep the layer's tokens across a restart.
pub(super) struct Httpsec {
    pub(super) layer: HttpsecServerLayer,
    /// The identity that was loaded at the start. Unless the token file has a secret of its own,
    /// this identity's key opens it.
    initial_identity: Identity,
    /// Set by [`Self::restore_tokens`], under `--token-file`.
    token_file: Option<TokenFile>,
}

impl Httpsec {
    /// Reads the identity and the trust, and builds the layer. It returns `None` if HTTPSY is to
    /// stand alone, which `--httpsy` with no trust option asks for.
    pub(super) async fn new(args: &Args, metrics: &Metrics) -> Result<Option<Self>> {
        if args.httpsy.is_on && args.trust.is_empty() {
            ensure!(
                !args.httpsec.is_given() && args.bodies.max_body_size.is_none(),
                "an option of HTTPsec is given, but nobody is trusted: add --trust PATH"
            );
            return Ok(None);
        }

        let identity = args.identity.identity()?;
        metrics.set_certificate(identity.certificate());
        Ok(Some(Self {
            layer: build_layer(args, &identity).await?,
            initial_identity: identity,
            token_file: None,
        }))
    }

    /// Under `--token-file`, gives the layer the tokens that the last graceful stop saved.
    pub(super) fn restore_tokens(mut self, args: &Args) -> Result<Self> {
        if let Some(path) = &args.httpsec.token_file {
            let secret_file = args.httpsec.token_secret_file.as_deref();
            let file = TokenFile::restore(path, secret_file, &self.initial_identity)?;
            self.layer = self.layer.token_store(file.store.clone());
            self.token_file = Some(file);
        }
        Ok(self)
    }

    /// Under `--token-file`, saves the tokens for the next start. The layer then answers 503.
    pub(super) fn save_tokens(&self) -> Result<()> {
        match &self.token_file {
            Some(file) => file.save(),
            None => Ok(()),
        }
    }

    /// Reads the trust and the identity again, and replaces them in the running layer. A failure of
    /// either does not keep the other from being replaced. If both fail, the error is the
    /// identity's.
    ///
    /// The sealing key of `--redis` stays as it was at the start. If it is derived from the
    /// identity, a replica that restarts with a new key cannot open the tokens of the others.
    pub(super) fn reload(&self, args: &Args, metrics: &Metrics) -> Result<()> {
        // The trust comes first, so that a damaged key file does not keep a removed peer in.
        let trust_result = args.trust.reload(&args.identity.password, |trust| {
            self.layer.replace_trust(trust)
        });

        let identity = args.identity.identity()?;
        self.layer.replace_identity(identity.clone())?;
        metrics.set_certificate(identity.certificate());
        if let Some(file) = &self.token_file {
            file.follow_identity(&identity)?;
        }

        trust_result
    }
}

/// Reads the trust, and builds the layer that the options describe.
async fn build_layer(args: &Args, identity: &Identity) -> Result<HttpsecServerLayer> {
    let options = &args.httpsec;
    let trust = args.trust.load(&args.identity.password)?;

    let mut layer = choose_protocol(options, identity, trust)?
        .allow_standard(options.allow_standard)
        .allow_secarta(options.secarta)
        .require_cipher(options.require_cipher)
        .body_limits(args.bodies.limits()?)
        .dangerous_allow_unauthenticated_streams(args.bodies.allow_streams);
    if !options.allow.is_empty() {
        layer = layer
            .allow_only(options.allow.iter().cloned())
            .context("cannot use --allow")?;
    }
    if !options.groups.is_empty() {
        layer = layer.groups(options.groups.iter().copied());
    }
    for url in &options.public_url {
        layer = layer.public_url(url.clone().forwarded_to(&options.forwarded_prefix));
    }
    if let Some(fetcher) = args.trust.fetcher()? {
        layer = layer.fetch_certificates(fetcher);
    }
    if let Some(url) = &options.redis {
        layer = with_redis(layer, url, options, identity).await?;
    }
    Ok(layer)
}

/// A layer with default settings, for the protocol that the key and `--sealed` choose.
fn choose_protocol(
    options: &HttpsecArgs,
    identity: &Identity,
    trust: Trust,
) -> Result<HttpsecServerLayer> {
    // `new` chooses HTTPsec/1.0 for an RSA key, and sealed HTTPsec for any other.
    let chosen_by_key = HttpsecServerLayer::new(identity.clone(), trust.clone());
    if options.allow_standard {
        ensure!(
            chosen_by_key.protocol() == Protocol::Standard,
            "--allow-standard needs an RSA key, as HTTPsec/1.0 does"
        );
        ensure!(options.sealed, "--allow-standard needs --sealed");
    }

    if options.sealed {
        Ok(HttpsecServerLayer::sealed(identity.clone(), trust))
    } else {
        Ok(chosen_by_key)
    }
}

/// Has the layer keep its tokens on the Redis at `url`.
#[cfg(feature = "redis")]
async fn with_redis(
    layer: HttpsecServerLayer,
    url: &str,
    options: &HttpsecArgs,
    identity: &Identity,
) -> Result<HttpsecServerLayer> {
    use tower_httpsec::httpsec::tokens::RedisTokenStore;

    use super::token_file::sealing_key;

    let key = sealing_key(options.redis_secret_file.as_deref(), identity)?;

    // For `rediss://`, the redis crate can only use the process's default TLS provider.
    let provider = std::sync::Arc::unwrap_or_clone(tower_httpsec::pki::tls_provider());
    let _ = provider.install_default();

    let store = RedisTokenStore::connect(url, key)
        .await
        .context("cannot use --redis")?;
    Ok(layer.token_store(store))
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
