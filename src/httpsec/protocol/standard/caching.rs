//! Keeps a response out of shared caches.
//!
//! Section 8 leaves that to `Authorization` and an `Expires` of now. `public`, `s-maxage` and
//! `must-revalidate` override the first, `max-age` overrides the second, and a cache then gives the
//! response to anyone.

use http::header::CACHE_CONTROL;
use http::{HeaderMap, HeaderName, HeaderValue};

use super::quotes::QuoteTracker;
use crate::support::headers;

/// The directives that every protected response gets.
const PRIVATE: &str = "private, no-transform";
/// The application's directives that are dropped, since they contradict or repeat [`PRIVATE`].
const REPLACED: [&str; 4] = ["public", "s-maxage", "private", "no-transform"];

/// Marks a response as private, and removes whatever would let a shared cache keep it anyway.
///
/// The application's other directives stay, for the requester's own cache.
pub(super) fn keep_private(headers: &mut HeaderMap) {
    let mut has_cache_control = false;
    let mut outranking = Vec::new();
    for name in headers.keys() {
        if name == CACHE_CONTROL {
            has_cache_control = true;
        } else if outranks_cache_control(name) {
            outranking.push(name.clone());
        }
    }
    for name in outranking {
        headers.remove(name);
    }

    let value = if has_cache_control {
        let kept = headers
            .get_all(CACHE_CONTROL)
            .into_iter()
            .flat_map(directives)
            .filter(|directive| is_kept(directive));
        // Our directives go first, where nothing that the application wrote can change how they
        // are read.
        headers::join([PRIVATE.as_bytes()].into_iter().chain(kept))
    } else {
        const { HeaderValue::from_static(PRIVATE) }
    };
    headers.insert(CACHE_CONTROL, value);
}

/// Whether some proxy or CDN obeys this header in preference to `Cache-Control`.
fn outranks_cache_control(name: &HeaderName) -> bool {
    let name = name.as_str();
    matches!(
        name,
        "x-accel-expires" | "surrogate-control" | "edge-control"
    ) || name.ends_with("-cache-control")
}

/// Splits a line of `Cache-Control` at the commas outside quotes.
///
/// A directive with a quote that never closes is left out, since caches read it in different ways.
fn directives(line: &HeaderValue) -> impl Iterator<Item = &[u8]> {
    let mut rest = line.as_bytes();
    std::iter::from_fn(move || {
        let mut quotes = QuoteTracker::default();
        let directive = match rest.iter().position(|byte| quotes.is_separator(*byte)) {
            Some(comma) => {
                let directive = &rest[..comma];
                rest = &rest[comma + 1..];
                directive
            }
            None if rest.is_empty() || quotes.is_quoted() => return None,
            None => std::mem::take(&mut rest),
        };
        Some(directive.trim_ascii())
    })
}

fn is_kept(directive: &[u8]) -> bool {
    let name_len = directive
        .iter()
        .take_while(|byte| byte.is_ascii_alphanumeric() || **byte == b'-')
        .count();
    let name = &directive[..name_len];
    let is_replaced = REPLACED
        .iter()
        .any(|replaced| name.eq_ignore_ascii_case(replaced.as_bytes()));
    !name.is_empty() && !is_replaced
}
