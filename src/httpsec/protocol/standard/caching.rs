//! Keeps a response out of shared caches.
//!
//! Section 8 leaves that to `Authorization` and an `Expires` of now. `public`, `s-maxage` and
//! `must-revalidate` override the first, `max-age` overrides the second, and a cache then gives the
//! response to anyone.

use http::header::CACHE_CONTROL;
use http::{HeaderMap, HeaderName, HeaderValue};

use crate::support::headers;

const PRIVATE: &str = "private, no-transform";

/// The application's other directives stay, for the requester's own cache.
pub(super) fn keep_private(headers: &mut HeaderMap) {
    let (mut has_directives, mut outranking) = (false, Vec::new());
    for name in headers.keys() {
        has_directives |= name == CACHE_CONTROL;
        outranking.extend(outranks_cache_control(name).then(|| name.clone()));
    }
    outranking
        .into_iter()
        .for_each(|name| drop(headers.remove(name)));
    // Ours go first, where nothing that the application wrote can change how they are read.
    let value = if has_directives {
        let kept = headers
            .get_all(CACHE_CONTROL)
            .into_iter()
            .flat_map(directives)
            .filter(is_kept);
        headers::join([PRIVATE.as_bytes()].into_iter().chain(kept))
    } else {
        const { HeaderValue::from_static(PRIVATE) }
    };
    headers.insert(CACHE_CONTROL, value);
}

fn outranks_cache_control(name: &HeaderName) -> bool {
    let name = name.as_str();
    matches!(
        name,
        "x-accel-expires" | "surrogate-control" | "edge-control"
    ) || name.ends_with("-cache-control")
}

/// Splits at the commas outside quotes. What follows a quote that never closes is left out: caches
/// read it in different ways.
fn directives(line: &HeaderValue) -> impl Iterator<Item = &[u8]> {
    let mut rest = line.as_bytes();
    std::iter::from_fn(move || {
        let (mut is_quoted, mut is_escaped) = (false, false);
        let comma = rest.iter().position(|byte| {
            is_quoted ^= *byte == b'"' && !is_escaped;
            is_escaped = is_quoted && *byte == b'\\' && !is_escaped;
            *byte == b',' && !is_quoted
        });
        let directive = rest.split_off(..comma.map_or(rest.len(), |comma| comma + 1))?;
        (!directive.is_empty() && !is_quoted).then(|| {
            directive
                .strip_suffix(b",")
                .unwrap_or(directive)
                .trim_ascii()
        })
    })
}

fn is_kept(directive: &&[u8]) -> bool {
    let is_in_name = |byte: &&u8| byte.is_ascii_alphanumeric() || **byte == b'-';
    let name = &directive[..directive.iter().take_while(is_in_name).count()];
    let replaced = ["public", "s-maxage", "private", "no-transform"];
    !name.is_empty()
        && !replaced
            .iter()
            .any(|replaced| name.eq_ignore_ascii_case(replaced.as_bytes()))
}
