//! Tries locators until one leads to the server.
//!
//! Attempts overlap. The next starts as soon as one fails, or when the connector's `stagger` has
//! passed with no result. The first to authenticate the server wins, and the others are aborted.

use std::collections::{HashMap, VecDeque};
use std::pin::pin;
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::attempt::{Miss, attempt};
use super::{HttpsyConnector, HttpsyStream};
use crate::httpsy::{Error, ErrorKind, HttpsyUrl, KeyId, Locator};
use crate::primitives::random;

/// The most locators that one search tries. Redirects could otherwise turn one URL into a thousand
/// connections.
const MAX_ATTEMPTS: usize = 64;

impl HttpsyConnector {
    /// Finds the server of `url`, and returns an authenticated connection to it.
    pub(super) async fn search(&self, url: &HttpsyUrl) -> Result<HttpsyStream, Error> {
        let hints = if url.locators().is_empty() {
            &self.redirectories
        } else {
            url.locators()
        };
        if hints.is_empty() {
            return Err(Error::new(
                ErrorKind::InvalidUrl,
                "the URL has no locator, and no redirectory is configured",
            ));
        }

        let mut search = Search::new(url.key_id());
        search.enqueue(hints.to_vec(), Source::Hint);
        let mut running = JoinSet::new();
        let mut deadline = pin!(sleep(self.timeout));
        loop {
            if let Some(candidate) = search.start_next() {
                running.spawn(self.try_candidate(candidate, url.key_id()));
            }

            let ended = tokio::select! {
                ended = running.join_next() => ended,
                () = sleep(self.stagger), if !search.waiting.is_empty() => continue,
                () = &mut deadline => return Err(search.timed_out(self.timeout)),
            };
            let Some(Ok(Outcome { candidate, result })) = ended else {
                return Err(search.exhausted());
            };
            match result {
                Ok(stream) => return Ok(stream),
                Err(miss) => search.record_miss(candidate, miss),
            }
        }
    }

    /// Makes one attempt, within the time limit for a locator. The future borrows nothing, so that
    /// it can be spawned.
    fn try_candidate(
        &self,
        candidate: Candidate,
        key_id: KeyId,
    ) -> impl Future<Output = Outcome> + use<> {
        let limit = self.locator_timeout;
        let crls = self.crls.clone();
        let offers_http2 = self.offers_http2;
        async move {
            let attempt = attempt(&candidate.locator, key_id, crls, offers_http2);
            let result = match timeout(limit, attempt).await {
                Ok(result) => result,
                Err(_) => Err(Miss::Failed(format!("no answer in {limit:?}"))),
            };
            Outcome { candidate, result }
        }
    }
}

/// A locator to try.
struct Candidate {
    locator: Locator,
    source: Source,
}

/// Where a locator came from. The specification has a client follow one redirect, and no more.
#[derive(Clone, Copy, PartialEq)]
enum Source {
    /// The URL, or the connector's redirectories.
    Hint,
    /// The answer of a redirectory.
    Redirect,
}

/// How an attempt ended.
struct Outcome {
    candidate: Candidate,
    result: Result<HttpsyStream, Miss>,
}

/// The state of one search: what is left to try, and what to report if the server is not found.
struct Search {
    key_id: KeyId,
    /// The candidates that have not been started, with the next at the front.
    waiting: VecDeque<Candidate>,
    /// Every locator that was ever queued, in that order. None is queued twice.
    queued: Vec<Locator>,
    /// What has happened at each locator that was started.
    notes: HashMap<Locator, String>,
    /// Whether any server failed to prove the key-id. It decides the kind of the error.
    has_wrong_key: bool,
}

impl Search {
    fn new(key_id: KeyId) -> Self {
        Self {
            key_id,
            waiting: VecDeque::new(),
            queued: Vec::new(),
            notes: HashMap::new(),
            has_wrong_key: false,
        }
    }

    /// Puts the locators that are new at the front of the queue, in random order, as the
    /// specification recommends.
    fn enqueue(&mut self, mut locators: Vec<Locator>, source: Source) {
        locators.sort_by_cached_key(|_| random::<8>());
        for locator in locators {
            if self.queued.len() < MAX_ATTEMPTS && !self.queued.contains(&locator) {
                self.queued.push(locator.clone());
                self.waiting.push_front(Candidate { locator, source });
            }
        }
    }

    /// Takes the next candidate from the queue, and notes that it has been started.
    fn start_next(&mut self) -> Option<Candidate> {
        let candidate = self.waiting.pop_front()?;
        self.notes
            .insert(candidate.locator.clone(), "no answer yet".into());
        Some(candidate)
    }

    /// Notes why `candidate` did not lead to the server, and queues the locators of a first
    /// redirect.
    fn record_miss(&mut self, candidate: Candidate, miss: Miss) {
        let note = match miss {
            Miss::Redirect(locators) if candidate.source == Source::Hint => {
                let note = format!("redirected to {}", Locator::format_list(&locators));
                self.enqueue(locators, Source::Redirect);
                note
            }
            Miss::Redirect(_) => "a second redirect, which is not followed".into(),
            Miss::WrongKey(why) => {
                self.has_wrong_key = true;
                why
            }
            Miss::Failed(why) => why,
        };
        self.notes.insert(candidate.locator, note);
    }

    /// The error for a search that ran out of time.
    fn timed_out(&self, limit: Duration) -> Error {
        self.not_found(ErrorKind::Timeout, &format!(" in {limit:?}"))
    }

    /// The error for a search that ran out of locators.
    fn exhausted(&self) -> Error {
        let kind = if self.has_wrong_key {
            ErrorKind::WrongKey
        } else {
            ErrorKind::Unreachable
        };
        self.not_found(kind, "")
    }

    fn not_found(&self, kind: ErrorKind, when: &str) -> Error {
        let mut lines = Vec::new();
        for locator in &self.queued {
            let note = self.notes.get(locator).map_or("not tried", String::as_str);
            lines.push(format!("{locator}: {note}"));
        }
        let lines = lines.join("; ");
        Error::new(
            kind,
            format_args!("the server +{} was not found{when}. {lines}", self.key_id),
        )
    }
}
