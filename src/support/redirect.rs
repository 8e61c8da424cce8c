//! One step of following a redirect: which statuses redirect, where a `Location` leads, and what
//! becomes of the request's method and body.
//!
//! Policy stays with each caller: how many redirects to follow, to which URLs, and which
//! credentials may go along. The command compiles this file too, so it uses nothing else of the
//! library's.

use http::header::{CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE, TRANSFER_ENCODING};
use http::request::Parts;
use http::{Method, StatusCode, Uri};
use iri_string::format::ToDedicatedString;
use iri_string::types::{UriAbsoluteStr, UriReferenceStr};
use percent_encoding::percent_encode_byte;

/// Whether the status tells a client to repeat its request at the `Location`.
pub(crate) fn is_redirect(status: StatusCode) -> bool {
    matches!(
        status,
        StatusCode::MOVED_PERMANENTLY
            | StatusCode::FOUND
            | StatusCode::SEE_OTHER
            | StatusCode::TEMPORARY_REDIRECT
            | StatusCode::PERMANENT_REDIRECT
    )
}

/// Whether a redirect with this status is followed with a GET and no body, in place of the
/// request's own method and body (RFC 9110 section 15.4).
pub(crate) fn becomes_get(status: StatusCode, method: &Method) -> bool {
    match status {
        StatusCode::SEE_OTHER => method != Method::HEAD,
        StatusCode::MOVED_PERMANENTLY | StatusCode::FOUND => method == Method::POST,
        _ => false,
    }
}

/// What a redirect does with the request's body.
#[derive(Clone, Copy, PartialEq, Eq)]
#[must_use]
pub(crate) enum NextBody {
    /// The next request is a GET with no body.
    Dropped,
    /// The next request needs the same body again, if there was one.
    Resent,
}

/// Gives `head` the method with which a redirect of this status is followed. If that drops the
/// body, it also removes the headers that describe the body. The caller sets the URL.
pub(crate) fn rewrite_method(head: &mut Parts, status: StatusCode) -> NextBody {
    if !becomes_get(status, &head.method) {
        return NextBody::Resent;
    }

    head.method = Method::GET;
    for name in [
        CONTENT_TYPE,
        CONTENT_LENGTH,
        CONTENT_ENCODING,
        TRANSFER_ENCODING,
    ] {
        head.headers.remove(name);
    }
    NextBody::Dropped
}

/// Where a `Location` leads from `base`, without its fragment.
///
/// Unlike [`resolve`], this accepts what servers really write: raw UTF-8, spaces, brackets or a
/// stray `%`.
pub(crate) fn target(base: &Uri, location: &[u8]) -> Option<Uri> {
    let base = escape_url(base.to_string().as_bytes());
    let location = escape_url(location);
    resolve(&base, &location)?.parse().ok()
}

/// Resolves a URL reference against an absolute URL (RFC 3986 section 5). Both must be
/// well-formed.
pub(crate) fn resolve(base: &str, reference: &str) -> Option<String> {
    let base_without_fragment = base.split('#').next()?;
    let base = UriAbsoluteStr::new(base_without_fragment).ok()?;
    let reference = UriReferenceStr::new(reference).ok()?;
    Some(reference.resolve_against(base).to_dedicated_string().into())
}

/// Percent-encodes what a path or a query may not hold, and drops the fragment.
fn escape_url(url: &[u8]) -> String {
    let url = url.split(|byte| *byte == b'#').next().unwrap_or_default();

    // An authority stays as it is, since brackets there enclose an IPv6 address.
    let (before_path, path_and_query) = url.split_at(authority_end(url));
    let mut escaped = String::from_utf8_lossy(before_path).into_owned();

    for (at, &byte) in path_and_query.iter().enumerate() {
        let is_allowed = match byte {
            b'%' => path_and_query
                .get(at + 1..at + 3)
                .is_some_and(|digits| digits.iter().all(u8::is_ascii_hexdigit)),
            _ => byte.is_ascii_alphanumeric() || b"-._~!$&'()*+,;=:@/?".contains(&byte),
        };
        if is_allowed {
            escaped.push(byte.into());
        } else {
            escaped.push_str(percent_encode_byte(byte));
        }
    }
    escaped
}

/// The index after the authority of a URL with no fragment, or 0 if it has no authority.
fn authority_end(url: &[u8]) -> usize {
    let len_before_delimiter = |text: &[u8]| {
        let delimiter = text.iter().position(|byte| b"/?".contains(byte));
        delimiter.unwrap_or(text.len())
    };

    let (scheme, rest) = url.split_at(len_before_delimiter(url));
    match rest.strip_prefix(b"//") {
        Some(from_authority) if scheme.is_empty() || scheme.ends_with(b":") => {
            scheme.len() + "//".len() + len_before_delimiter(from_authority)
        }
        _ => 0,
    }
}
