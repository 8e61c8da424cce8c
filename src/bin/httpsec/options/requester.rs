//! The options of a command that calls with HTTPsec.

use anyhow::Result;
use tower_httpsec::httpsec::{Dialect, Group, PeerId};
use tower_httpsec::{HttpsecClientLayer, Identity, Trust};

use crate::options::keys::IdentityArgs;
use crate::options::limits::BodyArgs;
use crate::options::trust::TrustArgs;

#[derive(clap::Args)]
pub(crate) struct RequesterArgs {
    #[command(flatten)]
    httpsec: HttpsecArgs,
    #[command(flatten)]
    pub(crate) identity: IdentityArgs,
    #[command(flatten)]
    pub(crate) trust: TrustArgs,
    #[command(flatten)]
    pub(crate) bodies: BodyArgs,
}

#[derive(clap::Args)]
#[command(next_help_heading = "HTTPsec")]
struct HttpsecArgs {
    /// Speak sealed HTTPsec, which encrypts and streams the whole message. A key that is not RSA
    /// implies it
    #[arg(long, requires = "key", conflicts_with_all = ["secarta", "groups"])]
    sealed: bool,
    /// Cipher the body both ways, in HTTPsec/1.0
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

impl RequesterArgs {
    /// Reads the identity and the trust, and builds the client layer. It returns `None` if neither
    /// is given.
    pub(crate) fn layer(&self) -> Result<Option<HttpsecClientLayer>> {
        if self.identity.is_empty() && self.trust.is_empty() {
            return Ok(None);
        }
        let identity = self.identity.identity()?;
        let trust = self.trust.load(&self.identity.password)?;
        self.layer_with(identity, trust).map(Some)
    }

    /// Whether `--expect` names the id that the responder must have.
    pub(crate) fn expects_peer(&self) -> bool {
        self.httpsec.expect.is_some()
    }

    /// Builds the client layer from an identity and a trust that the caller has read.
    pub(crate) fn layer_with(
        &self,
        identity: Identity,
        trust: Trust,
    ) -> Result<HttpsecClientLayer> {
        let layer = if self.httpsec.sealed {
            HttpsecClientLayer::sealed(identity, trust)
        } else {
            HttpsecClientLayer::new(identity, trust)
        };
        let dialect = if self.httpsec.secarta {
            Dialect::Secarta
        } else {
            Dialect::Standard
        };

        let mut layer = layer
            .cipher(self.httpsec.cipher)
            .dialect(dialect)
            .groups(self.httpsec.groups.iter().copied())
            .body_limits(self.bodies.limits()?)
            .dangerous_allow_unauthenticated_streams(self.bodies.allow_streams);
        if let Some(id) = &self.httpsec.expect {
            layer = layer.expect_peer(id.clone());
        }
        if let Some(fetcher) = self.trust.fetcher()? {
            layer = layer.fetch_certificates(fetcher);
        }
        Ok(layer)
    }
}
