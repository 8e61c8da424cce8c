//! CRLs that are fetched, and kept fresh.

use std::fmt;
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use http::Uri;
use tokio::task::AbortHandle;

use super::generate::CLOCK_SKEW;
use super::{Crl, Error, ErrorKind, PublicKey, Reader, Roots};
use crate::error::{Causes, Escaped};
use crate::fetch::{Fetcher, is_web};
use crate::support::task::{blocking, lock};
use crate::{HttpClient, ParseError};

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
/// A fetched CRL counts only once its signature verifies, and replaces only an older one of the same key and scope.
/// Anything else is a failed fetch, which is logged and keeps the last good CRL. So when you build your roots anew,
/// give them the same feed: a new one would take a replayed old CRL.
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
    held: Vec<Signed>,
    task: Option<Task>,
}

#[derive(Clone)]
struct Signed {
    crl: Crl,
    key: PublicKey,
}

struct Task(AbortHandle);

impl CrlFeed {
    /// Fetches an http or https `url` with `client`. The reply may be DER or PEM, with one CRL or several.
    pub fn new<B>(client: impl HttpClient<B>, url: &str) -> Result<Self, ParseError> {
        let parsed = url.parse().ok().filter(is_web);
        let source = Source {
            fetcher: Fetcher::new(client, Duration::from_secs(30)),
            url: parsed.ok_or_else(|| ParseError::new("the URL of a CRL", url, "expected http or https"))?,
            max_size: 64 << 20,
            interval: Duration::from_secs(15 * 60),
        };
        Ok(Self { source, state: Arc::default() })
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
        lock(&self.state).held.iter().map(|held| held.crl.clone()).collect()
    }

    /// From now on, verifies what it fetches against `roots`, which must not hold this feed.
    pub(super) async fn follow(&self, roots: Roots) -> Result<(), Error> {
        let (source, state) = (self.source.clone(), Arc::downgrade(&self.state));
        let is_first = lock(&self.state).held.is_empty();
        let mut wait = if is_first { source.refresh(&state, &roots).await? } else { Duration::ZERO };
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
        let failed =
            || Error::new(ErrorKind::Fetch, format_args!("no usable CRL came from {}", Escaped(&url)));
        let reply = self.fetcher.get(&self.url, self.max_size, |_| true).await;
        let reply = reply.map_err(|cause| failed().caused_by(cause))?.into_body();
        let (shared, roots) = (state.upgrade().ok_or_else(failed)?, roots.clone());
        let news = blocking(move || take(reply, &roots, &shared))
            .await
            .map_err(|cause| failed().caused_by(cause))?;
        for crl in news {
            tracing::info!(url = %Escaped(&url), issuer = %Escaped(&crl.issuer()), "fetched a new CRL");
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

/// Takes all the CRLs of `reply`, or none, and gives those that are new.
fn take(reply: Bytes, roots: &Roots, state: &Mutex<State>) -> Result<Vec<Crl>, Error> {
    let (signers, before) = (roots.revocation(&[]), lock(state).held.clone());
    let verify = |crl: &Crl| {
        // The copy that is held has been indexed and verified already.
        let crl = before.iter().map(|held| &held.crl).find(|held| *held == crl).unwrap_or(crl).clone();
        Ok(Signed { key: signers.signer_of(&crl)?.public_key().clone(), crl })
    };
    let bundle = Reader::new().public_only().read_bytes(reply)?;
    let fetched = bundle.crls().map(verify).collect::<Result<Vec<_>, Error>>()?;
    if fetched.is_empty() {
        return Err(Error::new(ErrorKind::Missing, "the reply has no CRL"));
    }
    let is_new = |crl: &Crl| before.iter().all(|held| held.crl != *crl);
    let crls = fetched.iter().map(|new| new.crl.clone()).filter(is_new).collect();

    // Once the roots no longer know the CA that the URL was for, it may be another's.
    let is_known = |held: &Signed| signers.signer_of(&held.crl).is_ok();
    let mut state = lock(state);
    state.held = if state.held.iter().any(is_known) { updated(&state.held, &fetched)? } else { fetched };
    Ok(crls)
}

fn updated(held: &[Signed], fetched: &[Signed]) -> Result<Vec<Signed>, Error> {
    let refuse = |cause: &str| Err(Error::new(ErrorKind::Fetch, cause));
    let mut held = held.to_vec();
    for new in fetched {
        let is_kin = |old: &Signed| old.key == new.key && old.crl.has_scope_of(&new.crl);
        if held.iter().any(|old| old.crl == new.crl) {
            continue;
        }
        let is_same_kind = |old: &Signed| is_kin(old) && old.crl.is_delta() == new.crl.is_delta();
        if held.iter().any(|old| is_same_kind(old) && old.crl.recency() >= new.crl.recency()) {
            return refuse("it is not newer than the one that is held");
        }
        // A bundle may gain the delta of its complete CRL.
        let is_added_delta =
            new.crl.is_delta() && fetched.iter().any(|base| is_kin(base) && !base.crl.is_delta());
        if !is_added_delta && !held.iter().any(is_same_kind) {
            return refuse(
                "it is of another key, scope or kind than the one that is held; if the CA meant that, restart",
            );
        }
        // One from the future has yet to replace anything, and would stand in the way of all until then.
        if new.crl.this_update() > SystemTime::now() + CLOCK_SKEW {
            return refuse("it is dated in the future; check the clocks");
        }
        held.retain(|old| !is_same_kind(old));
        held.push(new.clone());
    }
    Ok(held)
}

/// Until the first of the CRLs expires.
fn time_left(state: &Weak<Mutex<State>>) -> Option<Duration> {
    let end = lock(&*state.upgrade()?).held.iter().filter_map(|held| held.crl.next_update()).min()?;
    Some(end.duration_since(SystemTime::now()).unwrap_or_default())
}

impl Drop for Task {
    fn drop(&mut self) {
        self.0.abort();
    }
}

impl fmt::Debug for CrlFeed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CrlFeed").field("url", &self.source.url).finish_non_exhaustive()
    }
}
