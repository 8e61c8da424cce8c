//! Fetches and caches the certificates that peers name by URL.
//!
//! The URL comes from a peer that has proved nothing, so it must be under a prefix that the user
//! allows.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use http::Uri;
use tokio::sync::OnceCell;
use tokio::time::Instant;

use super::CertificateUrl;
use super::presented::{MAX_SIZE, parse_chain};
use crate::HttpClient;
use crate::fetch::{Failure, Fetcher};
use crate::httpsec::{Error, ErrorKind};
use crate::pki::Certificate;
use crate::support::task::lock;

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(5);
const DEFAULT_LIFETIME: Duration = Duration::from_secs(5 * 60);
/// How many URLs the cache holds. A stranger can name any number of them.
const CAPACITY: usize = 1024;
/// Failures are kept too, briefly, so that a stranger cannot make us hammer a URL.
const FAILURE_LIFETIME: Duration = Duration::from_secs(5);

/// Fetches the certificates that peers name by URL, from allowed prefixes only.
///
/// A fetched certificate still needs [`Trust`](crate::httpsec::Trust). It may have up to 16 KiB,
/// and no redirect may leave the allowed prefixes.
#[derive(Clone, Debug)]
#[must_use]
pub struct CertificateFetcher {
    fetcher: Fetcher,
    prefixes: Vec<CertificateUrl>,
    lifetime: Duration,
    cache: Arc<Mutex<HashMap<CertificateUrl, Entry>>>,
}

/// When the fetch of a URL began, and its outcome. This is a tuple because the fetcher's `Debug`
/// output shows it.
type Entry = (Instant, Arc<Outcome>);

/// The result of a fetch, once there is one. Concurrent handshakes wait on the same cell, and so
/// share one fetch.
type Outcome = OnceCell<Result<Vec<Certificate>, Error>>;

impl CertificateFetcher {
    /// Fetches with `client` from under `prefixes`. A prefix matches whole path segments, so
    /// `/certs` does not allow `/certs2`.
    pub fn new<B>(
        client: impl HttpClient<B>,
        prefixes: impl IntoIterator<Item = CertificateUrl>,
    ) -> Self {
        Self {
            fetcher: Fetcher::new(client, DEFAULT_TIMEOUT),
            prefixes: prefixes.into_iter().collect(),
            lifetime: DEFAULT_LIFETIME,
            cache: Arc::default(),
        }
    }

    /// How long a fetch may take, redirects included. The default is 5 s.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.fetcher.timeout = timeout;
        self
    }

    /// How long a certificate is used before it is fetched again. The default is 5 minutes.
    pub fn cache_lifetime(mut self, lifetime: Duration) -> Self {
        self.lifetime = lifetime;
        self
    }

    /// Returns `url` in its normal form, if it is under an allowed prefix.
    pub(super) fn allowed(&self, url: &str) -> Option<CertificateUrl> {
        let url: CertificateUrl = url.parse().ok()?;
        let is_allowed = self.prefixes.iter().any(|prefix| url.is_under(prefix));
        is_allowed.then_some(url)
    }

    /// The chain at a URL that [`allowed`](Self::allowed) has returned, from the cache if possible.
    pub(super) async fn fetch(&self, url: CertificateUrl) -> Result<Vec<Certificate>, Error> {
        let outcome = self.cached_or_new(&url);
        outcome.get_or_init(|| self.download(&url)).await.clone()
    }

    /// The cache's cell for `url`. If it has no fresh one, an empty cell is added.
    fn cached_or_new(&self, url: &CertificateUrl) -> Arc<Outcome> {
        let mut cache = lock(&self.cache);
        if let Some((started, outcome)) = cache.get(url)
            && started.elapsed() < self.lifetime_of(outcome)
        {
            return outcome.clone();
        }

        if cache.len() >= CAPACITY {
            evict_one(&mut cache);
        }
        let outcome = Arc::<Outcome>::default();
        cache.insert(url.clone(), (Instant::now(), outcome.clone()));
        outcome
    }

    fn lifetime_of(&self, outcome: &Outcome) -> Duration {
        match outcome.get() {
            Some(Err(_)) => FAILURE_LIFETIME.min(self.lifetime),
            Some(Ok(_)) | None => self.lifetime,
        }
    }

    async fn download(&self, url: &CertificateUrl) -> Result<Vec<Certificate>, Error> {
        let url: Uri = url.as_str().parse().map_err(Error::malformed)?;
        let may_follow = |next: &Uri| self.allowed(&next.to_string()).is_some();
        let fetched = self.fetcher.get(&url, MAX_SIZE, may_follow).await;

        let response = fetched.map_err(|error| {
            // A temporary failure is an outage. Any other is a fault of the peer's URL.
            let kind = match error.kind() {
                Failure::Timeout | Failure::Transport => ErrorKind::Unavailable,
                Failure::Status(status) if status.is_server_error() => ErrorKind::Unavailable,
                _ => ErrorKind::UntrustedPeer,
            };
            Error::new(kind, "the peer's certificate could not be fetched").caused_by(error)
        })?;
        parse_chain(response.body())
    }
}

/// Removes the oldest entry that has no certificate, or else the oldest of all. That keeps made-up
/// URLs from pushing out working ones.
fn evict_one(cache: &mut HashMap<CertificateUrl, Entry>) {
    let worst = cache.iter().min_by_key(|(_, (started, outcome))| {
        let has_succeeded = matches!(outcome.get(), Some(Ok(_)));
        (has_succeeded, *started)
    });
    if let Some((url, _)) = worst {
        let url = url.clone();
        cache.remove(&url);
    }
}
