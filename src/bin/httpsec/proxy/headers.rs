//! The headers that a proxy takes out, and those that it vouches for.

use http::header::{CONNECTION, COOKIE, HOST, PROXY_AUTHORIZATION, TE, TRANSFER_ENCODING, UPGRADE};
use http::{Extensions, HeaderMap, HeaderName, HeaderValue};
use tower_httpsec::Peer;
use tower_httpsec::httpsec::UnauthenticatedBody;

/// Picks the fields that only this proxy may set. They are removed from whatever comes in.
pub(crate) type Reserved = fn(&HeaderName) -> bool;

/// Splits a name into words at every character that is not a letter or a digit.
///
/// Reserved names are matched by their words, because CGI and its heirs read `Httpsec_Peer.Id` as
/// `Httpsec-Peer-Id`.
pub(crate) fn words(name: &HeaderName) -> impl Iterator<Item = &str> {
    name.as_str().split(|c: char| !c.is_ascii_alphanumeric())
}

/// Whether `name` is `Httpsec` or `Httpsec-*`, however its words are joined.
pub(crate) fn is_httpsec_field(name: &HeaderName) -> bool {
    words(name).next() == Some("httpsec")
}

/// Sets the headers that say who sent a message, and whether its body is authenticated. It reads
/// both from the extensions that an HTTPsec layer gave the message.
pub(crate) fn name_peer(headers: &mut HeaderMap, extensions: &Extensions) {
    const ID: HeaderName = HeaderName::from_static("httpsec-peer-id");
    const FINGERPRINT: HeaderName = HeaderName::from_static("httpsec-peer-fingerprint");

    if let Some(peer) = extensions.get::<Peer>() {
        let mut hex = [0; 64];
        data_encoding::HEXLOWER.encode_mut(peer.fingerprint().as_bytes(), &mut hex);
        let value =
            |text| HeaderValue::from_bytes(text).expect("ids and fingerprints are visible ASCII");
        headers.insert(ID, value(peer.id().as_str().as_bytes()));
        headers.insert(FINGERPRINT, value(&hex));
    }
    if extensions.get::<UnauthenticatedBody>().is_some() {
        headers.insert("httpsec-body", HeaderValue::from_static("unauthenticated"));
    }
}

/// Removes the headers of a request that were meant for this hop, its `Host`, and those that only
/// the proxy may set.
pub(super) fn clean_request(headers: &mut HeaderMap, is_reserved: Reserved) {
    // `TE` is for one hop, but gRPC servers insist on `TE: trailers`.
    let takes_trailers =
        list_items(headers, &TE).any(|item| item.eq_ignore_ascii_case(b"trailers"));
    remove_hop_by_hop(headers);
    if takes_trailers {
        headers.insert(TE, HeaderValue::from_static("trailers"));
    }

    headers.remove(HOST);
    remove(headers, is_reserved);
    join_cookies(headers);
}

/// HTTP/2 may split `Cookie` into several lines, and HTTP/1.1 may not (RFC 9113 section 8.2.3).
fn join_cookies(headers: &mut HeaderMap) {
    let lines = headers.get_all(COOKIE);
    if lines.iter().count() < 2 {
        return;
    }

    let crumbs: Vec<_> = lines.iter().map(HeaderValue::as_bytes).collect();
    let mut line = HeaderValue::try_from(crumbs.join(&b"; "[..])).expect("the parts are valid");
    line.set_sensitive(true);
    headers.insert(COOKIE, line);
}

/// Removes the headers that apply to one connection only: the well-known ones, and those that
/// `Connection` names (RFC 9110 section 7.6.1).
pub(super) fn remove_hop_by_hop(headers: &mut HeaderMap) {
    // `Keep-Alive` goes with the well-known ones. `Connection` is not under HTTPsec/1.0's MAC, so
    // it must not be able to take away a header that is.
    let named: Vec<_> = list_items(headers, &CONNECTION)
        .filter(|name| !name.eq_ignore_ascii_case(b"keep-alive"))
        .filter_map(|name| HeaderName::from_bytes(name).ok())
        .filter(|name| !is_under_mac(name))
        .collect();
    for name in named {
        headers.remove(name);
    }

    remove(headers, is_hop_by_hop);
}

fn is_hop_by_hop(name: &HeaderName) -> bool {
    matches!(
        *name,
        CONNECTION | PROXY_AUTHORIZATION | TE | TRANSFER_ENCODING | UPGRADE
    ) || matches!(name.as_str(), "keep-alive" | "proxy-connection")
}

/// Whether HTTPsec/1.0's MAC may cover this header. Every `Content-*` header counts.
fn is_under_mac(name: &HeaderName) -> bool {
    let name = name.as_str();
    name.starts_with("content-") || matches!(name, "etag" | "expires" | "last-modified")
}

/// Removes every field whose name `is_unwanted` picks.
pub(crate) fn remove(headers: &mut HeaderMap, is_unwanted: impl Fn(&HeaderName) -> bool) {
    let unwanted: Vec<_> = headers
        .keys()
        .filter(|name| is_unwanted(name))
        .cloned()
        .collect();
    for name in unwanted {
        headers.remove(name);
    }
}

/// The comma-separated items on all the lines of a header.
fn list_items<'a>(
    headers: &'a HeaderMap,
    name: &HeaderName,
) -> impl Iterator<Item = &'a [u8]> + use<'a> {
    let lines = headers.get_all(name).into_iter();
    lines
        .flat_map(|line| line.as_bytes().split(|byte| *byte == b','))
        .map(<[u8]>::trim_ascii)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn connection_cannot_remove_what_is_under_the_mac() {
        let names = ["content-type", "etag", "expires", "last-modified", "x-hop"];
        let mut headers: HeaderMap = names
            .map(|name| (name.parse().unwrap(), 1.into()))
            .into_iter()
            .collect();
        headers.insert(CONNECTION, names.join(", ").parse().unwrap());
        remove_hop_by_hop(&mut headers);
        assert_eq!(
            names.map(|name| headers.contains_key(name)),
            [true, true, true, true, false]
        );
    }
}
