use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use http::Uri;
use tokio::sync::OnceCell;
use tokio::time::Instant;

use super::{CertificateUrl, MAX_SIZE, parse_chain};
use crate::HttpClient;
use crate::fetch::{Failure, Fetcher};
use crate::httpsec::{Error, ErrorKind};
use crate::pki::Certificate;
use crate::support::task::lock;

const CAPACITY: usize = 1024;
/// Failures are kept too, briefly, so that a stranger cannot make us hammer a URL.
const FAILURE_LIFETIME: Duration = Duration::from_secs(5);

/// Fetches the certificates that peers name by URL, from allowed prefixes only.
///
/// A fetched certificate still needs [`Trust`](crate::httpsec::Trust). It may have 16 KiB, and no
/// redirect may leave the allowed prefixes.
#[derive(Clone, Debug)]
#[must_use]
pub struct CertificateFetcher {
    fetcher: Fetcher,
    prefixes: Vec<CertificateUrl>,
    lifetime: Duration,
    cache: Arc<Mutex<HashMap<CertificateUrl, Entry>>>,
}

/// The cell makes concurrent initializations share one fetch.
type Entry = (Instant, Arc<OnceCell<Result<Vec<Certificate>, Error>>>);

impl CertificateFetcher {
    /// Fetches with `client` from under `prefixes`. A prefix ends at a `/`, so `/certs` does not
    /// allow `/certs2`.
    pub fn new<B>(
        client: impl HttpClient<B>,
        prefixes: impl IntoIterator<Item = CertificateUrl>,
    ) -> Self {
        Self {
            fetcher: Fetcher::new(client, Duration::from_secs(5)),
            prefixes: prefixes.into_iter().collect(),
            lifetime: Duration::from_secs(300),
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

    pub(super) fn allowed(&self, url: &str) -> Option<CertificateUrl> {
        url.parse().ok().filter(|url: &CertificateUrl| {
            self.prefixes.iter().any(|prefix| url.starts_with(prefix))
        })
    }

    pub(super) async fn fetch(&self, url: CertificateUrl) -> Result<Vec<Certificate>, Error> {
        let cell = {
            let is_fresh = |(since, cell): &Entry| {
                since.elapsed()
                    < if let Some(Err(_)) = cell.get() {
                        FAILURE_LIFETIME.min(self.lifetime)
                    } else {
                        self.lifetime
                    }
            };
            let mut cache = lock(&self.cache);
            if !cache.get(&url).is_some_and(is_fresh) {
                if cache.len() >= CAPACITY {
                    // Failures go first, so that made-up URLs do not push out working ones.
                    let worst = cache.iter().min_by_key(|(_, (since, cell))| {
                        (matches!(cell.get(), Some(Ok(_))), *since)
                    });
                    let worst = worst.map(|(url, _)| url.clone());
                    worst.and_then(|worst| cache.remove(&worst));
                }
                cache.insert(url.clone(), (Instant::now(), Arc::default()));
            }
            cache[&url].1.clone()
        };
        cell.get_or_init(|| self.download(&url)).await.clone()
    }

    async fn download(&self, url: &CertificateUrl) -> Result<Vec<Certificate>, Error> {
        let url: Uri = url.as_str().parse().map_err(Error::malformed)?;
        let fetched = self
            .fetcher
            .get(&url, MAX_SIZE, |next| {
                self.allowed(&next.to_string()).is_some()
            })
            .await;
        let response = fetched.map_err(|error| {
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
