//! The settings of a search, and the connector that hyper-util's client calls.

use std::task::{Context, Poll};
use std::time::Duration;

use http::Uri;
use tower::Service;

use super::HttpsyStream;
use crate::httpsy::{Error, ErrorKind, HttpsyUrl, Locator};
use crate::pki::Crl;
use crate::support::task::opaque_future;

/// Finds and authenticates the server of an HTTPSY URL. It refuses every other URL, and never falls
/// back to cleartext.
///
/// It tries the locators in random order, starts the next when one fails or is slow, and follows
/// one redirect from each.
///
/// It is a connector for hyper-util's client, over HTTP/1.1. That client writes `Host` before it
/// knows which locator answered, so where a URL has none or several, prefer
/// [`HttpsyClient`](super::HttpsyClient).
#[derive(Clone, Debug)]
#[must_use]
pub struct HttpsyConnector {
    /// Where to ask about a URL that has no locator.
    pub(super) redirectories: Vec<Locator>,
    pub(super) crls: Vec<Crl>,
    pub(super) stagger: Duration,
    pub(super) locator_timeout: Duration,
    pub(super) timeout: Duration,
    /// Whether ALPN offers HTTP/2. Only [`HttpsyClient`](super::HttpsyClient) turns this on.
    pub(super) offers_http2: bool,
}

impl HttpsyConnector {
    /// A connector with the default timeouts, and no redirectory or CRL.
    pub fn new() -> Self {
        Self {
            redirectories: Vec::new(),
            crls: Vec::new(),
            stagger: Duration::from_millis(250),
            locator_timeout: Duration::from_secs(10),
            timeout: Duration::from_secs(30),
            offers_http2: false,
        }
    }

    /// Adds a redirectory to ask about URLs that have no locator.
    pub fn redirectory(mut self, locator: Locator) -> Self {
        self.redirectories.push(locator);
        self
    }

    /// Adds CRLs, as [`Roots::crls`](crate::pki::Roots::crls) does, for URLs whose key-id is an
    /// issuer's.
    ///
    /// A server that holds the key of the key-id itself has no path, and cannot be revoked.
    pub fn crls(mut self, crls: impl IntoIterator<Item = Crl>) -> Self {
        for crl in crls {
            // Counting the entries builds their index, which a handshake would otherwise wait for.
            let _ = crl.entry_count();
            self.crls.push(crl);
        }
        self
    }

    /// How long to wait for a locator before trying the next one in parallel. The default is 250
    /// ms.
    pub fn stagger(mut self, delay: Duration) -> Self {
        self.stagger = delay;
        self
    }

    /// How long one locator may take, up to the end of the handshake. The default is 10 s.
    pub fn locator_timeout(mut self, timeout: Duration) -> Self {
        self.locator_timeout = timeout;
        self
    }

    /// How long the whole search may take. The default is 30 s.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }
}

impl Default for HttpsyConnector {
    fn default() -> Self {
        Self::new()
    }
}

impl Service<Uri> for HttpsyConnector {
    type Response = HttpsyStream;
    type Error = Error;
    type Future = ConnectFuture;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Error>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, uri: Uri) -> ConnectFuture {
        let connector = self.clone();
        ConnectFuture(Box::pin(async move {
            let url = parse_url(&uri)?;
            connector.search(&url).await
        }))
    }
}

opaque_future! {
    /// The future of [`HttpsyConnector`].
    ConnectFuture, Result<HttpsyStream, Error>
}

pub(super) fn parse_url(uri: &Uri) -> Result<HttpsyUrl, Error> {
    HttpsyUrl::try_from(uri).map_err(|error| Error::new(ErrorKind::InvalidUrl, error))
}
