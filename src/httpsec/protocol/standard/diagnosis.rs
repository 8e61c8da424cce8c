//! Explains why a MAC is wrong.
//!
//! The usual cause is no attack, but a proxy or a layer that changed a header. This module undoes
//! each common change in turn. If the MAC then passes, that change was the cause. The message is
//! refused either way.

use http::header::{CONTENT_ENCODING, CONTENT_TYPE, ETAG};
use http::{HeaderMap, HeaderName, HeaderValue};

/// The content codings that a compressor may have added, or a decompressor removed.
const CODINGS: [&str; 4] = ["gzip", "br", "zstd", "deflate"];

/// Says what most likely happened to the `received` headers, and how to prevent it.
///
/// `passes` tells whether the message's MAC is right for a given set of headers.
pub(super) fn likely_change(
    received: &HeaderMap,
    passes: impl Fn(&HeaderMap) -> bool,
) -> &'static str {
    let passes_with = |headers: &HeaderMap, name: HeaderName, value: &str| {
        with_header(headers, name, value).is_some_and(|headers| passes(&headers))
    };
    let text = |name| received.get(name).and_then(|value| value.to_str().ok());
    let earlier_tags = text(ETAG).map(earlier_tags).unwrap_or_default();
    let passes_with_earlier_tag = |headers: &HeaderMap| {
        earlier_tags
            .iter()
            .any(|tag| passes_with(headers, ETAG, tag))
    };

    let mut uncompressed = received.clone();
    let is_compressed = uncompressed.remove(CONTENT_ENCODING).is_some();
    if is_compressed && passes(&uncompressed) {
        return "it was compressed after it was protected. Put Compression between the application \
                and the HTTPsec layer, and turn it off in proxies";
    }
    if is_compressed && passes_with_earlier_tag(&uncompressed) {
        return "a proxy compressed it and changed its ETag. Turn compression off in proxies: \
                `gzip off` in nginx, no `encode` in Caddy, `SetEnv no-gzip 1` in Apache";
    }
    if passes_with_earlier_tag(received) {
        return "a proxy weakened its ETag, as nginx does under `gzip`, `sub_filter` and `ssi`. \
                Turn those off";
    }

    let passes_with_coding = |coding| passes_with(received, CONTENT_ENCODING, coding);
    if !is_compressed && CODINGS.into_iter().any(passes_with_coding) {
        return "it was decompressed before it was verified. Put Decompression between the \
                application and the HTTPsec layer, and turn it off in the HTTP client";
    }

    if let Some(content_type) = text(CONTENT_TYPE)
        && let Some((media_type, _)) = content_type.rsplit_once("; charset=")
        && passes_with(received, CONTENT_TYPE, media_type)
    {
        return "a proxy added a charset to its Content-Type. Set `charset off` in nginx, or \
                `AddDefaultCharset Off` in Apache";
    }

    "a directive, the method, the status or a header under the MAC was changed in transit"
}

/// A copy of `headers` in which `name` has only `value`, or `None` if the map has no room for it.
fn with_header(headers: &HeaderMap, name: HeaderName, value: &str) -> Option<HeaderMap> {
    let mut headers = headers.clone();
    headers.remove(&name);
    if let Ok(value) = HeaderValue::from_str(value) {
        headers.try_insert(name, value).ok()?;
    }
    Some(headers)
}

/// What an entity tag may have been before a compressor marked it, as `"x-gzip"` or as `W/"x"`.
fn earlier_tags(tag: &str) -> Vec<String> {
    let mut tags = Vec::new();
    for coding in CODINGS {
        if let Some(start) = tag.strip_suffix(&format!("-{coding}\"")) {
            tags.push(format!("{start}\""));
        }
    }
    if let Some(strong) = tag.strip_prefix("W/") {
        tags.push(strong.to_owned());
    }
    tags
}
