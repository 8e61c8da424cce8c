//! The URL that a request is signed for.

use http::header::HOST;
use http::request::Parts;
use http::uri::Authority;

use super::settings::{ExpectedPeer, Settings};
use crate::httpsec::peer::Standing;
use crate::httpsec::protocol::Origin;
use crate::httpsec::{Error, ErrorKind, PeerId};
use crate::support::login;

/// The URL that a request is signed or sealed for, as the responder will see it.
pub(super) struct Destination {
    /// An absolute URL with no login and no fragment.
    pub(super) url: String,
    /// How many bytes of `url` its scheme and authority take.
    origin_len: usize,
}

impl Destination {
    pub(super) fn of(head: &Parts) -> Result<Self, Error> {
        let (scheme, authority) = scheme_and_authority(head);
        let path = head.uri.path();
        // A `Host` header may hold anything, and must not smuggle a path into the URL.
        let fits_authority = |byte: u8| byte.is_ascii_graphic() && !b"/?#".contains(&byte);
        if Origin::new(scheme, authority).is_none()
            || !authority.bytes().all(fits_authority)
            || !path.starts_with('/')
        {
            let message = "the request needs an http, https or httpsy URL with a host and a path";
            return Err(Error::new(ErrorKind::InvalidRequest, message));
        }

        let query = head.uri.query();
        let origin_len = scheme.len() + "://".len() + authority.len();
        let query_len = query.map_or(0, |query| "?".len() + query.len());
        let mut url = String::with_capacity(origin_len + path.len() + query_len);
        url.extend([scheme, "://", authority, path]);
        if let Some(query) = query {
            url.extend(["?", query]);
        }
        Ok(Self { url, origin_len })
    }

    pub(super) fn origin(&self) -> &str {
        &self.url[..self.origin_len]
    }

    /// How a responder that calls itself `id` relates to this URL, which decides what may vouch for
    /// it. It fails if the caller expects another id here.
    pub(super) fn standing(&self, id: &PeerId, settings: &Settings) -> Result<Standing, Error> {
        let host = self.host();
        match self.expected_peer(settings) {
            Some(expected) if expected == id => Ok(Standing::ExpectedResponder),
            Some(expected) => {
                let origin = self.origin();
                let message =
                    format_args!("the responder at {origin} is {id}, expected {expected}");
                Err(Error::new(ErrorKind::UntrustedPeer, message))
            }
            None if *id == *host => Ok(Standing::HostResponder),
            None => Ok(Standing::OtherResponder { host: host.into() }),
        }
    }

    /// The URL's host, in lower case.
    fn host(&self) -> String {
        Origin::split(&self.url)
            .map(|(origin, _)| origin.host.to_ascii_lowercase())
            .unwrap_or_default()
    }

    /// The id that the caller expects at this origin. A rule with a port wins over one without.
    fn expected_peer<'a>(&self, settings: &'a Settings) -> Option<&'a PeerId> {
        let (origin, _) = Origin::split(&self.url)?;
        let rules = settings.expected_at.iter();
        let best_rule = rules
            .filter(|rule| applies_to(rule, &origin))
            .max_by_key(|rule| rule.origin.port().is_some());
        match best_rule {
            Some(rule) => Some(&rule.id),
            None => settings.expected.as_ref(),
        }
    }
}

/// The origin that the responder will see. A `Host` header wins over the URI's host.
fn scheme_and_authority(head: &Parts) -> (&str, &str) {
    let authority = head.uri.authority().map_or("", Authority::as_str);
    if let Some(key_id) = login::key_id_of(authority) {
        // In an HTTPSY URL the key-id is the authority, and the locators are mere hints.
        return ("httpsy", key_id);
    }

    let scheme = head.uri.scheme_str().unwrap_or("http");
    if let Some(host) = head.headers.get(HOST) {
        return (scheme, host.to_str().unwrap_or_default());
    }
    match memchr::memrchr(b'@', authority.as_bytes()) {
        Some(end_of_login) => (scheme, &authority[end_of_login + 1..]),
        None => (scheme, authority),
    }
}

fn applies_to(rule: &ExpectedPeer, origin: &Origin<'_>) -> bool {
    let authority = rule.origin.authority().map_or("", Authority::as_str);
    if let Some(key_id) = login::key_id_of(authority) {
        return origin.host.eq_ignore_ascii_case(key_id);
    }
    let has_host = |host| origin.host.eq_ignore_ascii_case(host);
    let has_port = |port| origin.port == port;
    rule.origin.host().is_some_and(has_host) && rule.origin.port_u16().is_none_or(has_port)
}
