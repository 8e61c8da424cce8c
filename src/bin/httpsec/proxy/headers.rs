//! The headers that a proxy takes out, and those that it vouches for.

use http::header::{CONNECTION, COOKIE, HOST, PROXY_AUTHORIZATION, TE, TRANSFER_ENCODING, UPGRADE};
use http::{Extensions, HeaderMap, HeaderName, HeaderValue};
use tower_httpsec::Peer;
use tower_httpsec::httpsec::UnauthenticatedBody;

/// Picks the fields that only this proxy may set.
pub(crate) type Reserved = fn(&HeaderName) -> bool;

/// The words of a name. CGI and its heirs read `Httpsec_Peer.Id` as `Httpsec-Peer-Id`.
pub(crate) fn words(name: &HeaderName) -> impl Iterator<Item = &str> {
    name.as_str().split(|c: char| !c.is_ascii_alphanumeric())
}

pub(crate) fn is_ours(name: &HeaderName) -> bool {
    name.as_str().starts_with("httpsec") && words(name).next() == Some("httpsec")
}

/// Says who sent a message, from the extensions that a layer gave it.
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

/// Leaves what is for the upstream.
pub(super) fn clean_request(headers: &mut HeaderMap, is_reserved: Reserved) {
    if headers.keys().any(is_hop_by_hop) {
        let takes_trailers = items(headers, &TE).any(|item| item.eq_ignore_ascii_case(b"trailers"));
        remove_hop_by_hop(headers);
        // gRPC servers insist on it.
        if takes_trailers {
            headers.insert(TE, HeaderValue::from_static("trailers"));
        }
    }
    headers.remove(HOST);
    remove(headers, is_reserved);
    // HTTP/2 may split the header, and HTTP/1.1 may not (RFC 9113 section 8.2.3).
    if headers.len() > headers.keys_len() && headers.get_all(COOKIE).iter().nth(1).is_some() {
        let crumbs: Vec<_> = headers
            .get_all(COOKIE)
            .iter()
            .map(HeaderValue::as_bytes)
            .collect();
        let mut line = HeaderValue::try_from(crumbs.join(&b"; "[..])).expect("the parts are valid");
        line.set_sensitive(true);
        headers.insert(COOKIE, line);
    }
}

pub(super) fn remove_hop_by_hop(headers: &mut HeaderMap) {
    if !headers.keys().any(is_hop_by_hop) {
        return;
    }
    let listed =
        items(headers, &CONNECTION).filter(|name| !name.eq_ignore_ascii_case(b"keep-alive"));
    let listed = listed.filter_map(|name| HeaderName::from_bytes(name).ok());
    // `Connection` is not under the MAC, so it may not take away the headers that are.
    let is_under_mac = |name: &str| {
        name.starts_with("content-") || matches!(name, "etag" | "expires" | "last-modified")
    };
    for name in listed
        .filter(|name| !is_under_mac(name.as_str()))
        .collect::<Vec<_>>()
    {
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

/// One pass over a few names is cheaper than hashing each that might be there.
pub(crate) fn remove(headers: &mut HeaderMap, is_unwanted: impl Fn(&HeaderName) -> bool) {
    for name in headers
        .keys()
        .filter(|name| is_unwanted(name))
        .cloned()
        .collect::<Vec<_>>()
    {
        headers.remove(name);
    }
}

fn items<'a>(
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
