//! The URL that a request is signed for.

use http::header::HOST;
use http::request::Parts;
use http::uri::Authority;

use super::settings::{ExpectedPeer, Settings};
use crate::httpsec::peer::Standing;
use crate::httpsec::protocol::Origin;
use crate::httpsec::{Error, ErrorKind, PeerId};
use crate::support::login;

pub(super) struct Destination {
    pub(super) url: String,
    origin_len: usize,
}

impl Destination {
    /// The URL as the responder will see it, which is with the `Host` header if the caller set one.
    pub(super) fn of(head: &Parts) -> Result<Self, Error> {
        let authority = head
            .uri
            .authority()
            .map_or("", |authority| authority.as_str());
        let (scheme, authority) = if let Some(key_id) = login::key_id_of(authority) {
            // In an HTTPSY URL the key-id is the authority, and the locators are mere hints.
            ("httpsy", key_id)
        } else {
            let host = head
                .headers
                .get(HOST)
                .map(|host| host.to_str().unwrap_or_default());
            (
                head.uri.scheme_str().unwrap_or("http"),
                host.unwrap_or_else(|| {
                    memchr::memrchr(b'@', authority.as_bytes())
                        .map_or(authority, |at| &authority[at + 1..])
                }),
            )
        };
        let (path, query) = (head.uri.path(), head.uri.query());
        let is_host = |byte: u8| byte.is_ascii_graphic() && !matches!(byte, b'/' | b'?' | b'#');
        if Origin::new(scheme, authority).is_none()
            || !authority.bytes().all(is_host)
            || !path.starts_with('/')
        {
            let message = "the request needs an http, https or httpsy URL with a host and a path";
            return Err(Error::new(ErrorKind::InvalidRequest, message));
        }
        let mut url = String::with_capacity(
            scheme.len() + authority.len() + path.len() + query.map_or(0, str::len) + 4,
        );
        url.extend([scheme, "://", authority, path]);
        if let Some(query) = query {
            url.extend(["?", query]);
        }
        Ok(Self {
            url,
            origin_len: scheme.len() + 3 + authority.len(),
        })
    }

    pub(super) fn origin(&self) -> &str {
        &self.url[..self.origin_len]
    }

    /// The part that a responder which goes by `id` would play here.
    pub(super) fn standing(&self, id: &PeerId, settings: &Settings) -> Result<Standing, Error> {
        let host = self.host();
        match self.expected_peer(settings) {
            Some(expected) if expected != id => {
                let message = format_args!(
                    "the responder at {} is {id}, expected {expected}",
                    self.origin()
                );
                Err(Error::new(ErrorKind::UntrustedPeer, message))
            }
            None if *id != *host => Ok(Standing::OtherResponder { host: host.into() }),
            None => Ok(Standing::HostResponder),
            Some(_) => Ok(Standing::ExpectedResponder),
        }
    }

    /// In lower case.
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

fn applies_to(rule: &ExpectedPeer, origin: &Origin<'_>) -> bool {
    let authority = rule.origin.authority().map_or("", Authority::as_str);
    if let Some(key_id) = login::key_id_of(authority) {
        return origin.host.eq_ignore_ascii_case(key_id);
    }
    let has_host = |host| origin.host.eq_ignore_ascii_case(host);
    let has_port = |port| origin.port == port;
    rule.origin.host().is_some_and(has_host) && rule.origin.port_u16().is_none_or(has_port)
}
