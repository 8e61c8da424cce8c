//! Tries locators until one leads to the server.

use std::collections::{HashMap, VecDeque};
use std::pin::pin;

use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::attempt::{Miss, attempt};
use super::{HttpsyConnector, HttpsyStream};
use crate::httpsy::{Error, ErrorKind, HttpsyUrl, Locator};
use crate::primitives::random;

/// Redirects could otherwise turn one URL into a thousand connections.
const MAX_ATTEMPTS: usize = 64;

impl HttpsyConnector {
    pub(super) async fn search(&self, url: &HttpsyUrl) -> Result<HttpsyStream, Error> {
        let key_id = url.key_id();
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
        let mut waiting = VecDeque::new();
        let mut report = Report::default();
        report.enqueue(&mut waiting, hints.to_vec(), true);
        let (mut running, mut deadline) = (JoinSet::new(), pin!(sleep(self.timeout)));
        loop {
            if let Some((locator, may_redirect)) = waiting.pop_front() {
                report.note(&locator, "no answer yet".into());
                let (limit, crls, offers_http2) =
                    (self.locator_timeout, self.crls.clone(), self.offers_http2);
                running.spawn(async move {
                    let result =
                        timeout(limit, attempt(&locator, key_id, crls, offers_http2)).await;
                    (
                        locator,
                        may_redirect,
                        result.unwrap_or_else(|_| {
                            Err(Miss::Failed(format!("no answer in {limit:?}")))
                        }),
                    )
                });
            }
            let ended = tokio::select! {
                ended = running.join_next() => ended,
                () = sleep(self.stagger), if !waiting.is_empty() => continue,
                () = &mut deadline => return Err(report.into_error(url, Some(self.timeout))),
            };
            let Some(Ok((locator, may_redirect, result))) = ended else {
                return Err(report.into_error(url, None));
            };
            let what = match result {
                Ok(stream) => return Ok(stream),
                Err(Miss::Redirect(locators)) if may_redirect => {
                    let list = locators
                        .iter()
                        .map(Locator::to_string)
                        .collect::<Vec<_>>()
                        .join(",");
                    report.enqueue(&mut waiting, locators, false);
                    format!("redirected to {list}")
                }
                Err(Miss::Redirect(_)) => "a second redirect, which is not followed".into(),
                Err(Miss::WrongKey(why)) => {
                    report.has_wrong_key = true;
                    why
                }
                Err(Miss::Failed(why)) => why,
            };
            report.note(&locator, what);
        }
    }
}

/// What has happened at each locator.
#[derive(Default)]
struct Report {
    order: Vec<Locator>,
    outcomes: HashMap<Locator, String>,
    has_wrong_key: bool,
}

impl Report {
    /// Puts the new ones at the front, in random order.
    fn enqueue(
        &mut self,
        waiting: &mut VecDeque<(Locator, bool)>,
        mut locators: Vec<Locator>,
        may_redirect: bool,
    ) {
        locators.sort_by_cached_key(|_| random::<8>());
        for locator in locators {
            if self.order.len() < MAX_ATTEMPTS && !self.order.contains(&locator) {
                self.order.push(locator.clone());
                waiting.push_front((locator, may_redirect));
            }
        }
    }

    fn note(&mut self, locator: &Locator, what: String) {
        self.outcomes.insert(locator.clone(), what);
    }

    fn into_error(self, url: &HttpsyUrl, timeout: Option<std::time::Duration>) -> Error {
        let line = |locator| {
            format!(
                "{locator}: {}",
                self.outcomes
                    .get(locator)
                    .map_or("not tried", String::as_str)
            )
        };
        let lines = self.order.iter().map(line).collect::<Vec<_>>().join("; ");
        let (kind, when) = match timeout {
            Some(limit) => (ErrorKind::Timeout, format!(" in {limit:?}")),
            None => (
                if self.has_wrong_key {
                    ErrorKind::WrongKey
                } else {
                    ErrorKind::Unreachable
                },
                String::new(),
            ),
        };
        Error::new(
            kind,
            format_args!("the server +{} was not found{when}. {lines}", url.key_id()),
        )
    }
}
