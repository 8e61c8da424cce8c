//! CRLs that are fetched from a URL, and kept fresh.
//!
//! This file has the task that fetches, and its schedule. [`held`] decides what to keep of a reply.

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

const DEFAULT_INTERVAL: Duration = Duration::from_secs(15 * 60);
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);
const DEFAULT_MAX_SIZE: usize = 64 << 20;

/// The longest wait after a failed fetch, or while a CRL is expired.
const RETRY_AFTER: Duration = Duration::from_secs(30);
/// The wait is half of the life that a CRL has left, but no less than this.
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

/// Where and how often to fetch. The task has its own copy.
#[derive(Clone)]
struct Source {
    fetcher: Fetcher,
    url: Uri,
    max_size: usize,
    interval: Duration,
}

/// What the clones of a feed share.
///
/// The task refers to this weakly, so the last clone of the feed drops it, which ends the task.
#[derive(Default)]
struct State {
    held: Held,
    /// The task that fetches. Following other roots replaces it.
    task: Option<Task>,
}

/// Aborts a task when it is dropped.
struct Task(AbortHandle);

impl CrlFeed {
    /// Fetches an http or https `url` with `client`. The reply may be DER or PEM, with one CRL or
    /// up to 256.
    ///
    /// A URL with `user:password@` is refused: have `client` add the header.
    pub fn new<B>(client: impl HttpClient<B>, url: &str) -> Result<Self, ParseError> {
        let after_scheme = url.split_once("//").map_or(url, |(_, rest)| rest);
        let authority = after_scheme
            .split(['/', '?', '#'])
            .next()
            .unwrap_or_default();
        if authority.contains('@') {
            let cause = "it has a user name or password, which would not be sent";
            return Err(invalid_url("the URL of a CRL", authority, cause));
        }

        let source = Source {
            fetcher: Fetcher::new(client, DEFAULT_TIMEOUT),
            url: parse_web_url("the URL of a CRL", url)?,
            max_size: DEFAULT_MAX_SIZE,
            interval: DEFAULT_INTERVAL,
        };
        Ok(Self {
            source,
            state: Arc::default(),
        })
    }

    /// The longest time between fetches. The default is 15 minutes.
    ///
    /// The wait is shorter once a CRL has less than twice this to live, and is at most 30 s after a
    /// failure.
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

    /// Starts the task that keeps the feed fresh, in place of any earlier one. If the feed is
    /// empty, the first fetch is awaited.
    ///
    /// What is fetched is verified against `roots`. They must not hold this feed, or the task would
    /// keep itself alive.
    pub(super) async fn follow(&self, roots: Roots) -> Result<(), Error> {
        let source = self.source.clone();
        let state = Arc::downgrade(&self.state);

        let is_first = lock(&self.state).held.is_empty();
        let wait = if is_first {
            source.refresh(&state, &roots).await?;
            source.time_to_next_fetch(&state)
        } else {
            Duration::ZERO
        };

        let task = tokio::spawn(source.keep_fresh(state, roots, wait));
        lock(&self.state).task = Some(Task(task.abort_handle()));
        Ok(())
    }
}

impl Source {
    /// Fetches after `wait`, and then again and again until the task is aborted.
    async fn keep_fresh(self, state: Weak<Mutex<State>>, roots: Roots, mut wait: Duration) {
        loop {
            tokio::time::sleep(wait).await;
            wait = match self.refresh(&state, &roots).await {
                Ok(()) => self.time_to_next_fetch(&state),
                Err(error) => {
                    tracing::warn!(reason = %Causes(&error), "a CRL could not be fetched, so the last good one stands");
                    self.time_to_next_fetch(&state).min(RETRY_AFTER)
                }
            };
        }
    }

    /// Fetches once. Some CRLs of the reply may take effect even if this fails.
    async fn refresh(&self, state: &Weak<Mutex<State>>, roots: &Roots) -> Result<(), Error> {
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

        let shared = state.upgrade().ok_or_else(failed)?;
        let roots = roots.clone();
        let outcome = blocking(move || apply_reply(&reply, &roots, &shared)).await;

        for crl in outcome.new_crls {
            tracing::info!(url = %Escaped(&url), issuer = %Escaped(&crl.issuer()), "fetched a new CRL");
        }
        // The first failure is returned, and any others are logged.
        let mut failures = outcome.failures.into_iter();
        if let Some(first) = failures.next() {
            for error in failures {
                tracing::warn!(url = %Escaped(&url), reason = %Causes(&error), "a fetched CRL was not taken");
            }
            return Err(failed().caused_by(first));
        }
        if time_to_expiry(state) == Some(Duration::ZERO) {
            tracing::warn!(url = %Escaped(&url), "the fetched CRL has expired, so the certificates that it covers are refused");
        }
        Ok(())
    }

    fn time_to_next_fetch(&self, state: &Weak<Mutex<State>>) -> Duration {
        let before_expiry = match time_to_expiry(state) {
            None => Duration::MAX,
            Some(Duration::ZERO) => RETRY_AFTER,
            Some(left) => (left / 2).max(SHORTEST_WAIT),
        };
        self.interval.min(before_expiry)
    }
}

/// What came of a reply.
struct Outcome {
    /// The CRLs that the feed holds and did not hold before.
    new_crls: Vec<Crl>,
    /// What is wrong with the reply.
    failures: Vec<Error>,
}

/// Verifies the CRLs of `reply` and updates the feed. A first reply is taken whole or not at all.
fn apply_reply(reply: &Bytes, roots: &Roots, state: &Mutex<State>) -> Outcome {
    let (mut crls, mut failures) = Crl::in_reply(reply);
    let signers = roots.revocation(&[]);

    // Peers wait for the lock, so the slow work is done before it is taken. A CRL remembers its
    // index and the check of its signature, and a copy that is held has both already.
    let before = lock(state).held.clone();
    for crl in &mut crls {
        if let Some(held) = before.crls().find(|held| *held == crl) {
            *crl = held.clone();
        }
        let _ = signers.check_usable(crl);
    }

    let mut state = lock(state);
    let mut held = state.held.clone();
    if !crls.is_empty() {
        failures.extend(held.update(crls, &signers));
    }
    if state.held.is_empty() && !failures.is_empty() {
        return Outcome {
            new_crls: Vec::new(),
            failures,
        };
    }

    let is_new = |crl: &&Crl| state.held.crls().all(|old| old != *crl);
    let new_crls = held.crls().filter(is_new).cloned().collect();
    state.held = held;
    Outcome { new_crls, failures }
}

/// The time until the first of the feed's newest CRLs expires, which is zero if it has.
fn time_to_expiry(state: &Weak<Mutex<State>>) -> Option<Duration> {
    let state = state.upgrade()?;
    let expiry = lock(&state).held.next_update()?;
    Some(expiry.duration_since(SystemTime::now()).unwrap_or_default())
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
