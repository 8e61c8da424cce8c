//! A directory of redirects, which answers an upgrade request with the locators of its key-id.

use std::collections::HashMap;
use std::convert::Infallible;
use std::future::{Ready, ready};
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll};

use http::header::{CACHE_CONTROL, LOCATION};
use http::response::Builder;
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
        let text = pki::read_text(path)?;

        let mut table = HashMap::new();
        for (number, line) in pki::records(&text) {
            add_line(&mut table, line).map_err(|cause| {
                pki::Error::malformed(format_args!("line {number}: {cause}")).in_file(path)
            })?;
        }
        *lock(&self.0) = table;
        Ok(())
    }

    /// Answers a request with these headers: 302 for a key-id in the table, 404 for another, and
    /// 400 if the request does not name exactly one.
    pub(super) fn answer(&self, headers: &HeaderMap) -> Response<&'static str> {
        let respond = |response: Builder, text| response.body(text).expect("the parts are valid");
        let response = Response::builder().header(CACHE_CONTROL, "no-store");

        let Ok(Some(key_id)) = requested_key_id(headers) else {
            let text = "expected one Key-Identifier header with a key-id\n";
            return respond(response.status(StatusCode::BAD_REQUEST), text);
        };
        let locators = lock(&self.0).get(&key_id).cloned().unwrap_or_default();
        if locators.is_empty() {
            let text = "this key-id is not known here\n";
            return respond(response.status(StatusCode::NOT_FOUND), text);
        }

        let location = HttpsyUrl::new(key_id, locators).to_string();
        respond(
            response
                .status(StatusCode::FOUND)
                .header(LOCATION, location),
            "",
        )
    }
}

/// Adds one line of a map file to `table`. Several lines for one key-id add up.
fn add_line(table: &mut HashMap<KeyId, Vec<Locator>>, line: &str) -> Result<(), BoxError> {
    let mut words = line
        .split([' ', '\t', ','])
        .filter(|word| !word.is_empty())
        .take_while(|word| !word.starts_with('#'));
    let first_word = words.next().unwrap_or_default();
    let key_id = first_word.trim_start_matches('+').parse()?;

    // The earlier locators are parsed again, so that the limit on a list counts them too.
    let locators = table.entry(key_id).or_default();
    let earlier: Vec<_> = locators.iter().map(Locator::to_string).collect();
    *locators = Locator::parse_list(earlier.iter().map(String::as_str).chain(words))?;
    if locators.len() == earlier.len() {
        return Err("expected a key-id and one or more locators".into());
    }
    Ok(())
}

/// A request's `Key-Identifier` header is repeated, or does not hold a key-id.
pub(super) struct BadKeyId;

/// The key-id in a request's `Key-Identifier` header, or `None` if there is no such header.
pub(super) fn requested_key_id(headers: &HeaderMap) -> Result<Option<KeyId>, BadKeyId> {
    let mut lines = headers.get_all(KEY_IDENTIFIER).iter();
    let Some(line) = lines.next() else {
        return Ok(None);
    };
    if lines.next().is_some() {
        return Err(BadKeyId);
    }

    let text = line.to_str().map_err(|_| BadKeyId)?;
    let key_id = text.parse().map_err(|_| BadKeyId)?;
    Ok(Some(key_id))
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
