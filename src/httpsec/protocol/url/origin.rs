//! Parsing and comparing the origins of URLs.

use memchr::{memchr, memchr2, memrchr};

/// The schemes that a signed URL may have, each with its default port.
const SCHEMES: [(&str, u16); 3] = [("http", 80), ("https", 443), ("httpsy", 80)];

/// A scheme, a host and a port, with the default port filled in.
///
/// Two origins are equal if they differ only in the case of their hosts.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Origin<'a> {
    /// `http`, `https` or `httpsy`, in lower case.
    pub(super) scheme: &'static str,
    /// The host and the port as they were written.
    authority: &'a str,
    pub(crate) host: &'a str,
    pub(crate) port: u16,
}

impl<'a> Origin<'a> {
    /// Splits an absolute URL into its origin, and its path with the query.
    pub(crate) fn split(url: &'a str) -> Option<(Self, &'a str)> {
        let (scheme, rest) = url.split_at(memchr(b':', url.as_bytes())?);
        let rest = rest.strip_prefix("://")?;
        let authority_len = memchr2(b'/', b'?', rest.as_bytes()).unwrap_or(rest.len());
        let (authority, path) = rest.split_at(authority_len);
        Some((Self::new(scheme, authority)?, path))
    }

    /// Returns `None` for an unknown scheme, a bad port, an empty host, or a user before the host.
    pub(crate) fn new(scheme: &str, authority: &'a str) -> Option<Self> {
        let (scheme, default_port) = SCHEMES
            .into_iter()
            .find(|(known, _)| scheme.eq_ignore_ascii_case(known))?;

        let (host, port) = match memrchr(b':', authority.as_bytes()) {
            // In `[::1]`, the last colon is part of the address.
            Some(colon) if !authority.ends_with(']') => {
                (&authority[..colon], &authority[colon + 1..])
            }
            _ => (authority, ""),
        };
        if host.is_empty() || memchr(b'@', host.as_bytes()).is_some() {
            return None;
        }

        let port = match port {
            "" => default_port,
            // `parse` would accept a sign.
            _ if port.starts_with('+') => return None,
            _ => port.parse().ok()?,
        };
        Some(Self {
            scheme,
            authority,
            host,
            port,
        })
    }

    /// Whether `authority` names this origin's host and port. One that is spelt the same need not
    /// be parsed.
    pub(super) fn has_authority(&self, authority: &str) -> bool {
        authority == self.authority || Origin::new(self.scheme, authority) == Some(*self)
    }
}

impl PartialEq for Origin<'_> {
    fn eq(&self, other: &Self) -> bool {
        self.scheme == other.scheme
            && self.port == other.port
            && self.host.eq_ignore_ascii_case(other.host)
    }
}
