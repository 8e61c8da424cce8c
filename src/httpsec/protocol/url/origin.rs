//! Parsing and comparing the origins of URLs.

/// A scheme, a host and a port, with the defaults filled in.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Origin<'a> {
    pub(super) scheme: &'static str,
    /// As it was written.
    pub(super) authority: &'a str,
    pub(crate) host: &'a str,
    pub(crate) port: u16,
}

impl<'a> Origin<'a> {
    /// A URL's origin, and its path and query.
    pub(crate) fn split(url: &'a str) -> Option<(Self, &'a str)> {
        let (scheme, rest) = url.split_at(url.bytes().position(|byte| byte == b':')?);
        let rest = rest.strip_prefix("://")?;
        let (authority, path) =
            rest.split_at(memchr::memchr2(b'/', b'?', rest.as_bytes()).unwrap_or(rest.len()));
        Some((Self::new(scheme, authority)?, path))
    }

    pub(crate) fn new(scheme: &str, authority: &'a str) -> Option<Self> {
        let (known, default) = match scheme.len() {
            4 => ("http", 80),
            5 => ("https", 443),
            _ => ("httpsy", 80),
        };
        let scheme = (scheme == known || scheme.eq_ignore_ascii_case(known)).then_some(known)?;
        let colon =
            memchr::memrchr(b':', authority.as_bytes()).filter(|_| !authority.ends_with(']'));
        let (host, port) = match colon.map(|colon| (&authority[..colon], &authority[colon + 1..])) {
            None => (authority, default),
            Some((host, "")) => (host, default),
            Some((host, port)) => (host, port.parse().ok().filter(|_| !port.starts_with('+'))?),
        };
        (!host.is_empty() && memchr::memchr(b'@', host.as_bytes()).is_none()).then_some(Self {
            scheme,
            authority,
            host,
            port,
        })
    }
}

impl PartialEq for Origin<'_> {
    fn eq(&self, other: &Self) -> bool {
        (self.scheme, self.port) == (other.scheme, other.port)
            && (self.host == other.host || self.host.eq_ignore_ascii_case(other.host))
    }
}
