//! CRLs that are fetched, and kept fresh.

use std::fmt;
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use http::Uri;
use tokio::task::AbortHandle;

use super::{Crl, Error, ErrorKind, Roots};
use crate::error::{Causes, Escaped};
use crate::fetch::{Fetcher, invalid_url, parse_web_url};
use crate::support::task::{blocking, lock};
use crate::{HttpClient, ParseError};

mod held;

use held::Held;

const RETRY_AFTER: Duration = Duration::from_secs(30);
const SHORTEST_WAIT: Duration = Duration::from_secs(1);

/// The CRL at a URL, for [`Roots::fetch_crls`]. Clones share what was fetched.
///
/// ```no_run
/// use hyper_util::{client::legacy::Client, rt::TokioExecutor};
/// use tower_httpsec::pki::{CrlFeed, Roots};
///
/// # async fn run() -> Result<(), tower_httpsec::BoxError> {
/// let client = Client::builder(TokioExecutor::new()).build_http::<String>();
/// let feed = CrlFeed::new(client, "http://ca.example/root.crl")?;
/// let roots = Roots::from_path("root.crt")?.fetch_crls(&feed).await?;
/// # Ok(()) }
/// ```
///
/// A fetched CRL counts only once its signature verifies, and replaces only an older one of the
/// same key and scope. Anything else is a failed fetch, which is logged and keeps the last good
/// CRL. So when you build your roots anew, give them the same feed: a new one would take a replayed
/// old CRL. A verified CRL of another key or scope is held beside the others, and a CRL that fails
/// does not hold up the rest of its reply, except on the first fetch.
#[derive(Clone)]
#[must_use]
pub struct CrlFeed {
    source: Source,
    state: Arc<Mutex<State>>,
}

#[derive(Clone)]
struct Source {
    fetcher: Fetcher,
    url: Uri,
    max_size: usize,
    interval: Duration,
}

#[derive(Default)]
struct State {
    held: Held,
    task: Option<Task>,
}

struct Task(AbortHandle);

impl CrlFeed {
    /// Fetches an http or https `url` with `client`. The reply may be DER or PEM, with one CRL or
    /// up to 256.
    ///
    /// A URL with `user:password@` is refused: have `client` add the header.
    pub fn new<B>(client: impl HttpClient<B>, url: &str) -> Result<Self, ParseError> {
        let authority = url
            .split_once("//")
            .map_or(url, |(_, rest)| rest)
            .split(['/', '?', '#'])
            .next();
        if let Some(authority) = authority.filter(|authority| authority.contains('@')) {
            let cause = "it has a user name or password, which would not be sent";
            return Err(invalid_url("the URL of a CRL", authority, cause));
        }
        let source = Source {
            fetcher: Fetcher::new(client, Duration::from_secs(30)),
            url: parse_web_url("the URL of a CRL", url)?,
            max_size: 64 << 20,
            interval: Duration::from_secs(15 * 60),
        };
        Ok(Self {
            source,
            state: Arc::default(),
        })
    }

    /// The longest time between fetches. The default is 15 minutes.
    ///
    /// It is shorter once a CRL has less than twice that to live, and at most 30 s after a failure.
    pub fn interval(mut self, interval: Duration) -> Self {
        self.source.interval = interval;
        self
    }

    /// How long each fetch may take. The default is 30 s.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.source.fetcher.timeout = timeout;
        self
    }

    /// The largest reply. The default is 64 MiB.
    pub fn max_size(mut self, bytes: usize) -> Self {
        self.source.max_size = bytes;
        self
    }

    pub(super) fn crls(&self) -> Vec<Crl> {
        lock(&self.state).held.crls().cloned().collect()
    }

    /// From now on, verifies what it fetches against `roots`, which must not hold this feed.
    pub(super) async fn follow(&self, roots: Roots) -> Result<(), Error> {
        let (source, state) = (self.source.clone(), Arc::downgrade(&self.state));
        let is_first = lock(&self.state).held.is_empty();
        let mut wait = if is_first {
            source.refresh(&state, &roots).await?
        } else {
            Duration::ZERO
        };
        let task = tokio::spawn(async move {
            loop {
                tokio::time::sleep(wait).await;
                wait = source.refresh(&state, &roots).await.unwrap_or_else(|error| {
                    tracing::warn!(reason = %Causes(&error), "a CRL could not be fetched, so the last good one stands");
                    source.wait(&state).min(RETRY_AFTER)
                });
            }
        });
        lock(&self.state).task = Some(Task(task.abort_handle()));
        Ok(())
    }
}

impl Source {
    /// Gives the time until the next fetch.
    async fn refresh(&self, state: &Weak<Mutex<State>>, roots: &Roots) -> Result<Duration, Error> {
        let url = self.url.to_string();
        let failed = || {
            Error::new(
                ErrorKind::Fetch,
                format_args!("no usable CRL came from {}", Escaped(&url)),
            )
        };
        let reply = self.fetcher.get(&self.url, self.max_size, |_| true).await;
        let reply = reply
            .map_err(|cause| failed().caused_by(cause))?
            .into_body();
        let (shared, roots) = (state.upgrade().ok_or_else(failed)?, roots.clone());
        let (news, failures) = blocking(move || take(&reply, &roots, &shared)).await;
        for crl in news {
            tracing::info!(url = %Escaped(&url), issuer = %Escaped(&crl.issuer()), "fetched a new CRL");
        }
        let mut failures = failures.into_iter();
        if let Some(first) = failures.next() {
            for error in failures {
                tracing::warn!(url = %Escaped(&url), reason = %Causes(&error), "a fetched CRL was not taken");
            }
            return Err(failed().caused_by(first));
        }
        if time_left(state) == Some(Duration::ZERO) {
            tracing::warn!(url = %Escaped(&url), "the fetched CRL has expired, so the certificates that it covers are refused");
        }
        Ok(self.wait(state))
    }

    fn wait(&self, state: &Weak<Mutex<State>>) -> Duration {
        self.interval.min(match time_left(state) {
            None => Duration::MAX,
            Some(Duration::ZERO) => RETRY_AFTER,
            Some(left) => (left / 2).max(SHORTEST_WAIT),
        })
    }
}

/// Gives the CRLs that are new, and what is wrong with the reply. A first reply is taken whole or
/// not at all.
fn take(reply: &Bytes, roots: &Roots, state: &Mutex<State>) -> (Vec<Crl>, Vec<Error>) {
    let (crls, damaged) = Crl::in_reply(reply);
    let signers = roots.revocation(&[]);
    // Peers wait for the lock, so the signatures are checked before it is taken. A CRL remembers
    // the outcome.
    let before = lock(state).held.clone();
    let own_copy = |crl: Crl| {
        before
            .crls()
            .find(|held| **held == crl)
            .cloned()
            .unwrap_or(crl)
    };
    let crls: Vec<_> = crls
        .into_iter()
        .map(own_copy)
        .inspect(|crl| drop(signers.check_usable(crl)))
        .collect();

    let mut state = lock(state);
    let (mut held, mut failures) = (state.held.clone(), damaged);
    if !crls.is_empty() {
        failures.extend(held.take(crls, &signers));
    }
    if state.held.is_empty() && !failures.is_empty() {
        return (Vec::new(), failures);
    }
    let news = held
        .crls()
        .filter(|crl| state.held.crls().all(|old| old != *crl))
        .cloned()
        .collect();
    state.held = held;
    (news, failures)
}

/// Until the first of the CRLs expires.
fn time_left(state: &Weak<Mutex<State>>) -> Option<Duration> {
    let end = lock(&*state.upgrade()?).held.next_update()?;
    Some(end.duration_since(SystemTime::now()).unwrap_or_default())
}

impl Drop for Task {
    fn drop(&mut self) {
        self.0.abort();
    }
}

impl fmt::Debug for CrlFeed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CrlFeed")
            .field("url", &self.source.url)
            .finish_non_exhaustive()
    }
}
