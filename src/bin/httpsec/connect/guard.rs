//! Keeps out what a web page could make a browser on this machine send.

use std::net::{IpAddr, SocketAddr};

use http::Request;
use http::header::{HOST, ORIGIN};
use http::uri::Authority;

pub(super) struct Guard {
    /// `None` on a Unix socket.
    address: Option<SocketAddr>,
    /// The host as `--listen` gave it, if that counts. Browsers send no `Sec-Fetch-*` to a name other than localhost.
    name: Option<String>,
}

impl Guard {
    pub(super) fn new(listen: &str, address: Option<SocketAddr>, allows_remote: bool) -> Self {
        Self {
            address,
            name: listen.rsplit_once(':').filter(|_| allows_remote).map(|(host, _)| host.to_owned()),
        }
    }

    /// The name that the caller knows us by, if it gave one, or the reason to refuse it.
    pub(super) fn check<B>(&self, request: &Request<B>) -> Result<Option<Authority>, &'static str> {
        let headers = request.headers();
        if headers.contains_key(ORIGIN) {
            return Err("a request with an Origin header may come from a web page");
        }
        if headers.get_all("sec-fetch-site").iter().any(|site| site != "none") {
            return Err("a request with this Sec-Fetch-Site header comes from a web page");
        }
        // A prefetch has `Sec-Fetch-Site: none`, although a page can ask for it.
        if headers.contains_key("sec-purpose") {
            return Err("a request with a Sec-Purpose header is a browser's prefetch");
        }
        // A page whose own name has been pointed at this address sends none of those.
        let hosts = headers.get_all(HOST).iter().map(|line| Authority::try_from(line.as_bytes()).ok());
        let mut named = None;
        for host in hosts.chain(request.uri().authority().cloned().map(Some)) {
            let own = host.filter(|host| self.is_own(host));
            named = Some(own.ok_or("the Host must be localhost or the listening IP address")?);
        }
        Ok(named)
    }

    fn is_own(&self, authority: &Authority) -> bool {
        let host = authority.host();
        let is_localhost = host.eq_ignore_ascii_case("localhost");
        let Some(port) = authority.as_str().strip_prefix(host).filter(|_| !authority.as_str().contains('@'))
        else {
            return false;
        };
        let Some(address) = self.address else { return is_localhost };
        let is_own_ip = |ip: IpAddr| ip == address.ip() || address.ip().is_unspecified();
        let is_own_host = is_localhost
            || self.name.as_ref().is_some_and(|name| host.eq_ignore_ascii_case(name))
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
        for (host, expected) in [("myhost:3001", false), ("localhost:3001", true), ("127.0.1.1:3001", true)] {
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
            ("0.0.0.0:3001", "0.0.0.0:3001", "rebound.example:3001", false),
        ] {
            let request = Request::get("/").header(HOST, host).body(()).unwrap();
            assert_eq!(
                Guard::new(listen, bound.parse().ok(), true).check(&request).is_ok(),
                expected,
                "{host}"
            );
        }
    }
}
