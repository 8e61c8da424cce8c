//! Why a MAC is wrong. What proxies and layers usually do can be undone, and the MAC then proves
//! the cause.

use http::header::{CONTENT_ENCODING, CONTENT_TYPE, ETAG};
use http::{HeaderMap, HeaderValue};

const CODINGS: [&str; 4] = ["gzip", "br", "zstd", "deflate"];

pub(super) fn likely_change(
    received: &HeaderMap,
    passes: impl Fn(&HeaderMap) -> bool,
) -> &'static str {
    let passes_with = |name, value: Option<&str>, headers: &HeaderMap| {
        let mut headers = headers.clone();
        headers.remove(&name);
        let value = value.and_then(|value| HeaderValue::from_str(value).ok());
        value.is_none_or(|value| headers.try_insert(name, value).is_ok()) && passes(&headers)
    };
    let text = |name| received.get(name).and_then(|value| value.to_str().ok());
    let mut uncompressed = received.clone();
    let is_compressed = uncompressed.remove(CONTENT_ENCODING).is_some();
    let earlier_tags = text(ETAG).map(earlier_tags).unwrap_or_default();

    if is_compressed && passes(&uncompressed) {
        "it was compressed after it was protected. Put Compression between the application and the HTTPsec layer, and \
         turn it off in proxies"
    } else if is_compressed
        && earlier_tags
            .iter()
            .any(|tag| passes_with(ETAG, Some(tag), &uncompressed))
    {
        "a proxy compressed it and changed its ETag. Turn compression off in proxies: `gzip off` in nginx, no `encode` \
         in Caddy, `SetEnv no-gzip 1` in Apache"
    } else if earlier_tags
        .iter()
        .any(|tag| passes_with(ETAG, Some(tag), received))
    {
        "a proxy weakened its ETag, as nginx does under `gzip`, `sub_filter` and `ssi`. Turn those off"
    } else if !is_compressed
        && CODINGS
            .into_iter()
            .any(|coding| passes_with(CONTENT_ENCODING, Some(coding), received))
    {
        "it was decompressed before it was verified. Put Decompression between the application and the HTTPsec layer, \
         and turn it off in the HTTP client"
    } else if let Some((media_type, _)) =
        text(CONTENT_TYPE).and_then(|value| value.rsplit_once("; charset="))
        && passes_with(CONTENT_TYPE, Some(media_type), received)
    {
        "a proxy added a charset to its Content-Type. Set `charset off` in nginx, or `AddDefaultCharset Off` in Apache"
    } else {
        "a directive, the method, the status or a header under the MAC was changed in transit"
    }
}

/// What an entity tag may have been before a compressor marked it.
fn earlier_tags(tag: &str) -> Vec<String> {
    let unmarked = CODINGS
        .into_iter()
        .filter_map(|coding| tag.strip_suffix(&format!("-{coding}\"")));
    unmarked
        .map(|start| format!("{start}\""))
        .chain(tag.strip_prefix("W/").map(str::to_owned))
        .collect()
}
