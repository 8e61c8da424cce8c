//! The gateway behind TLS.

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
    /// `None` if HTTPSY is off.
    pub(super) fn load(&self, args: &Args, metrics: &Metrics) -> Result<Option<Credentials>> {
        ensure!(
            !self.is_on || socket::unix_path(&args.listen.listen)?.is_none(),
            NEEDS_TCP
        );
        self.is_on.then(|| credentials(args, metrics)).transpose()
    }

    /// Serves until SIGTERM. On SIGHUP, `reload` gives the new credentials.
    pub(super) async fn run(
        &self,
        Server {
            listener,
            mut supervisor,
        }: Server,
        app: impl App,
        credentials: Credentials,
        reload: impl Fn() -> Result<Credentials>,
    ) -> Result<()> {
        let Listener::Tcp(listener, address) = listener else {
            bail!(NEEDS_TCP)
        };
        let locators = match &self.locator[..] {
            [] => vec![address.into()],
            given => given.to_vec(),
        };
        print_urls(&credentials, &locators)?;
        let layer = TlsUpgradeLayer::new(credentials);
        tokio::spawn(layer.layer(app).serve(listener));
        supervisor
            .until_stopped(async || reload().map(|renewed| layer.replace_identities(renewed, [])))
            .await;
        supervisor.drain(layer.shutdown()).await
    }
}

pub(super) fn credentials(args: &Args, metrics: &Metrics) -> Result<Credentials> {
    args.identity
        .credentials()
        .inspect(|credentials| metrics.set_certificate(credentials.certificate()))
}

fn print_urls(credentials: &Credentials, locators: &[Locator]) -> std::io::Result<()> {
    let print = |prefix: &str, key: &PublicKey| {
        let urls = [KeyId::sha256(key), KeyId::sha1(key)]
            .map(|key_id| HttpsyUrl::new(key_id, locators.to_vec()));
        urls.iter().try_for_each(|url| say!("{prefix}{url}"))
    };
    print("", credentials.certificate().public_key())?;
    let mut issuers = credentials.chain().iter().skip(1);
    issuers.try_for_each(|issuer| print("as any server of its issuer: ", issuer.public_key()))
}
