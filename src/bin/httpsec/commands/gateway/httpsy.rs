//! `--httpsy`: the gateway behind TLS, under URLs that name the hash of its key.

use anyhow::{Result, bail, ensure};
use tower::Layer;
use tower_httpsec::TlsUpgradeLayer;
use tower_httpsec::httpsy::{HttpsyUrl, KeyId, Locator};
use tower_httpsec::pki::{Credentials, PublicKey};

use super::Args;
use crate::server::monitor::Metrics;
use crate::server::{App, Listener, Server};
use crate::socket;
use crate::terminal::say;

const NEEDS_TCP: &str = "--httpsy needs a TCP address, since no URL can name a Unix socket";

#[derive(clap::Args)]
#[command(next_help_heading = "HTTPSY")]
pub(super) struct HttpsyArgs {
    /// Serve TLS under the key's hash, by upgrade and directly. With no trust option, any client
    /// gets in
    #[arg(long = "httpsy")]
    pub(super) is_on: bool,
    /// The locators of the URLs that are printed [default: the listening address]
    #[arg(
        long,
        value_name = "HOST:PORT",
        value_delimiter = ',',
        requires = "is_on"
    )]
    locator: Vec<Locator>,
}

impl HttpsyArgs {
    /// Takes the place of [`Server::run`]: it prints the gateway's URLs, serves TLS until SIGTERM,
    /// and drains. On SIGHUP, `reload` gives the credentials for new connections.
    pub(super) async fn serve(
        &self,
        server: Server,
        app: impl App,
        credentials: Credentials,
        reload: impl Fn() -> Result<Credentials>,
    ) -> Result<()> {
        let Server {
            listener,
            mut supervisor,
        } = server;
        let Listener::Tcp { listener, address } = listener else {
            bail!(NEEDS_TCP)
        };

        let locators = match &self.locator[..] {
            [] => vec![address.into()],
            given => given.to_vec(),
        };
        print_urls(&credentials, &locators)?;

        // The layer accepts connections itself, until it is shut down.
        let layer = TlsUpgradeLayer::new(credentials);
        tokio::spawn(layer.layer(app).serve(listener));

        let renew_credentials = async || {
            layer.replace_identities(reload()?, []);
            Ok(())
        };
        supervisor.reload_until_stopped(renew_credentials).await;
        supervisor.drain(layer.shutdown()).await
    }
}

/// The credentials that TLS starts with, or `None` if HTTPSY is off.
pub(super) fn credentials_if_enabled(
    args: &Args,
    metrics: &Metrics,
) -> Result<Option<Credentials>> {
    if !args.httpsy.is_on {
        return Ok(None);
    }
    ensure!(socket::unix_path(&args.listen.listen)?.is_none(), NEEDS_TCP);
    load_credentials(args, metrics).map(Some)
}

/// Reads the key and the chain for TLS, and notes the certificate's expiry in the metrics.
pub(super) fn load_credentials(args: &Args, metrics: &Metrics) -> Result<Credentials> {
    let credentials = args.identity.credentials()?;
    metrics.set_certificate(credentials.certificate());
    Ok(credentials)
}

/// Prints the URLs by which a client can reach the gateway. A key-id may name any key in the chain,
/// by either hash.
fn print_urls(credentials: &Credentials, locators: &[Locator]) -> std::io::Result<()> {
    let print = |label: &str, key: &PublicKey| -> std::io::Result<()> {
        for key_id in [KeyId::sha256(key), KeyId::sha1(key)] {
            let url = HttpsyUrl::new(key_id, locators.to_vec());
            say!("{label}{url}")?;
        }
        Ok(())
    };

    print("", credentials.certificate().public_key())?;
    for issuer in credentials.chain().iter().skip(1) {
        print("as any server of its issuer: ", issuer.public_key())?;
    }
    Ok(())
}
