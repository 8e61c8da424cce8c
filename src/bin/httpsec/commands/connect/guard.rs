//! Keeps out what a web page could make a browser on this machine send.

use std::borrow::Cow;
use std::net::{IpAddr, SocketAddr};

use http::header::{HOST, ORIGIN};
use http::uri::Authority;
use http::{HeaderName, Request};

const FETCH_SITE: HeaderName = HeaderName::from_static("sec-fetch-site");
const PURPOSE: HeaderName = HeaderName::from_static("sec-purpose");

pub(super) struct Guard {
    /// `None` on a Unix socket.
    address: Option<SocketAddr>,
    /// The host as `--listen` gave it, if that counts. Browsers send no `Sec-Fetch-*` to a name
    /// other than localhost.
    name: Option<String>,
    /// What nearly every caller has as its `Host`, parsed and checked once.
    usual: Vec<Authority>,
}

impl Guard {
    pub(super) fn new(listen: &str, address: Option<SocketAddr>, allows_remote: bool) -> Self {
        let name = listen
            .rsplit_once(':')
            .filter(|_| allows_remote)
            .map(|(host, _)| host.to_owned());
        let guard = Self {
            address,
            name,
            usual: Vec::new(),
        };
        let usual = match address {
            Some(address) => vec![address.to_string(), format!("localhost:{}", address.port())],
            None => vec!["localhost".to_owned()],
        };
        let usual = usual
            .iter()
            .filter_map(|host| Some(guard.own_name(host.as_bytes())?.into_owned()))
            .collect();
        Self { usual, ..guard }
    }

    /// The name that the caller knows us by, if it gave one, or the reason to refuse it.
    pub(super) fn check<B>(
        &self,
        request: &Request<B>,
    ) -> Result<Option<Cow<'_, Authority>>, &'static str> {
        let headers = request.headers();
        if headers.contains_key(ORIGIN) {
            return Err("a request with an Origin header may come from a web page");
        }
        if headers
            .get_all(FETCH_SITE)
            .iter()
            .any(|site| site != "none")
        {
            return Err("a request with this Sec-Fetch-Site header comes from a web page");
        }
        // A prefetch has `Sec-Fetch-Site: none`, although a page can ask for it.
        if headers.contains_key(PURPOSE) {
            return Err("a request with a Sec-Purpose header is a browser's prefetch");
        }
        // A page whose own name has been pointed at this address sends none of those.
        let hosts = headers.get_all(HOST).iter().map(|line| line.as_bytes());
        let mut named = None;
        for host in hosts.chain(
            request
                .uri()
                .authority()
                .map(|host| host.as_str().as_bytes()),
        ) {
            named = Some(
                self.own_name(host)
                    .ok_or("the Host must be localhost or the listening IP address")?,
            );
        }
        Ok(named)
    }

    fn own_name(&self, host: &[u8]) -> Option<Cow<'_, Authority>> {
        let usual = self
            .usual
            .iter()
            .find(|usual| usual.as_str().as_bytes() == host)
            .map(Cow::Borrowed);
        usual.or_else(|| {
            Authority::try_from(host)
                .ok()
                .filter(|host| self.is_own(host))
                .map(Cow::Owned)
        })
    }

    fn is_own(&self, authority: &Authority) -> bool {
        let host = authority.host();
        let is_localhost = host.eq_ignore_ascii_case("localhost");
        let Some(port) = authority
            .as_str()
            .strip_prefix(host)
            .filter(|_| !authority.as_str().contains('@'))
        else {
            return false;
        };
        let Some(address) = self.address else {
            return is_localhost;
        };
        let is_own_ip = |ip: IpAddr| ip == address.ip() || address.ip().is_unspecified();
        let is_own_host = is_localhost
            || self
                .name
                .as_ref()
                .is_some_and(|name| host.eq_ignore_ascii_case(name))
            || host.trim_matches(['[', ']']).parse().is_ok_and(is_own_ip);
        is_own_host && (port.is_empty() || authority.port_u16() == Some(address.port()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_counts_only_where_remote_callers_do() {
        let guard = Guard::new("myhost:3001", "127.0.1.1:3001".parse().ok(), false);
        for (host, expected) in [
            ("myhost:3001", false),
            ("localhost:3001", true),
            ("127.0.1.1:3001", true),
        ] {
            let request = Request::get("/").header(HOST, host).body(()).unwrap();
            assert_eq!(guard.check(&request).is_ok(), expected, "{host}");
        }
    }

    #[test]
    fn its_own_address_is_the_one_that_it_was_given() {
        for (listen, bound, host, expected) in [
            ("[::1]:3001", "[::1]:3001", "[::1]:3001", true),
            ("[::1]:3001", "[::1]:3001", "127.0.0.1:3001", false),
            ("sidecar:3001", "192.0.2.1:3001", "sidecar:3001", true),
            ("0.0.0.0:3001", "0.0.0.0:3001", "192.0.2.1:3001", true),
            (
                "0.0.0.0:3001",
                "0.0.0.0:3001",
                "rebound.example:3001",
                false,
            ),
        ] {
            let request = Request::get("/").header(HOST, host).body(()).unwrap();
            assert_eq!(
                Guard::new(listen, bound.parse().ok(), true)
                    .check(&request)
                    .is_ok(),
                expected,
                "{host}"
            );
        }
    }
}
