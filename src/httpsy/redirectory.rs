use std::collections::HashMap;
use std::convert::Infallible;
use std::future::{Ready, ready};
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll};

use http::header::{CACHE_CONTROL, LOCATION};
use http::{HeaderMap, Request, Response, StatusCode};
use tower::Service;

use super::{HttpsyUrl, KEY_IDENTIFIER, KeyId, Locator};
use crate::support::task::lock;
use crate::{BoxError, pki};

/// Tells clients where the server with a key-id is. Clones share the table, so it can be changed
/// while it is served.
///
/// It is a tower service of its own, or a [`TlsUpgradeLayer`](super::TlsUpgradeLayer)'s answer to a
/// key-id that it does not hold. Nobody has to trust it: a wrong answer costs a client one failed
/// handshake.
#[derive(Clone, Debug, Default)]
pub struct Redirectory(Arc<Mutex<HashMap<KeyId, Vec<Locator>>>>);

impl Redirectory {
    /// An empty table.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets where a server is. A key's SHA-1 and SHA-256 key-ids need an entry each. Clients take
    /// 32 locators at most.
    pub fn insert(&self, key_id: KeyId, locators: impl IntoIterator<Item = Locator>) {
        let locators = locators.into_iter().collect();
        lock(&self.0).insert(key_id, locators);
    }

    /// Forgets a server.
    pub fn remove(&self, key_id: KeyId) {
        lock(&self.0).remove(&key_id);
    }

    /// Replaces the table with a file's lines of `KEYID LOCATOR[,LOCATOR]`. On an error the table
    /// is left as it was.
    pub fn load(&self, path: impl AsRef<Path>) -> Result<(), pki::Error> {
        let path = path.as_ref();
        let mut lists = HashMap::<KeyId, Vec<Locator>>::new();
        for (number, line) in pki::records(&pki::read_text(path)?) {
            let added = add_line(&mut lists, line);
            added.map_err(|cause| {
                pki::Error::malformed(format_args!("line {number}: {cause}")).in_file(path)
            })?;
        }
        *lock(&self.0) = lists;
        Ok(())
    }

    pub(super) fn answer(&self, headers: &HeaderMap) -> Response<&'static str> {
        let response = Response::builder().header(CACHE_CONTROL, "no-store");
        let response = match requested_key_id(headers) {
            Ok(Some(key_id)) => match lock(&self.0)
                .get(&key_id)
                .filter(|locators| !locators.is_empty())
            {
                Some(locators) => response
                    .status(StatusCode::FOUND)
                    .header(
                        LOCATION,
                        HttpsyUrl::new(key_id, locators.clone()).to_string(),
                    )
                    .body(""),
                None => response
                    .status(StatusCode::NOT_FOUND)
                    .body("this key-id is not known here\n"),
            },
            _ => response
                .status(StatusCode::BAD_REQUEST)
                .body("expected one Key-Identifier header with a key-id\n"),
        };
        response.expect("the parts are valid")
    }
}

/// Several lines for one key-id add up.
fn add_line(lists: &mut HashMap<KeyId, Vec<Locator>>, line: &str) -> Result<(), BoxError> {
    let mut words = line
        .split([' ', '\t', ','])
        .filter(|word| !word.is_empty())
        .take_while(|word| !word.starts_with('#'));
    let list = lists
        .entry(
            words
                .next()
                .unwrap_or_default()
                .trim_start_matches('+')
                .parse()?,
        )
        .or_default();
    let known: Vec<_> = list.iter().map(Locator::to_string).collect();
    *list = Locator::parse_list(known.iter().map(String::as_str).chain(words))?;
    if list.len() == known.len() {
        Err("expected a key-id and one or more locators".into())
    } else {
        Ok(())
    }
}

/// The header is there but is not one key-id.
pub(super) struct BadKeyId;

pub(super) fn requested_key_id(headers: &HeaderMap) -> Result<Option<KeyId>, BadKeyId> {
    let mut lines = headers
        .get_all(KEY_IDENTIFIER)
        .iter()
        .map(|line| line.to_str().ok()?.parse().ok());
    match (lines.next(), lines.next()) {
        (None, _) => Ok(None),
        (Some(Some(key_id)), None) => Ok(Some(key_id)),
        _ => Err(BadKeyId),
    }
}

impl<B> Service<Request<B>> for Redirectory {
    type Response = Response<String>;
    type Error = Infallible;
    type Future = Ready<Result<Response<String>, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<B>) -> Self::Future {
        ready(Ok(self.answer(request.headers()).map(str::to_owned)))
    }
}
