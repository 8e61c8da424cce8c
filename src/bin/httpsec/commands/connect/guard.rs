//! Keeps out what a web page could make a browser on this machine send.
//!
//! Any caller that reaches `connect` acts with its identity, and a page can make a browser call a
//! loopback address. Browsers mark most such requests with headers that a page cannot remove. The
//! rest come by DNS rebinding, which leaves the page's own name in `Host`.

use std::net::{IpAddr, SocketAddr};

use http::header::{HOST, ORIGIN};
use http::uri::Authority;
use http::{HeaderName, Request};

use crate::server::Access;

const FETCH_SITE: HeaderName = HeaderName::from_static("sec-fetch-site");
const PURPOSE: HeaderName = HeaderName::from_static("sec-purpose");

const FOREIGN_HOST: &str = "the Host must be localhost or the listening IP address";

/// Knows the names by which a local program may call the sidecar.
pub(super) struct Guard {
    /// The address that the sidecar listens on, or `None` on a Unix socket.
    address: Option<SocketAddr>,
    /// The host as `--listen` gave it. It counts only where remote callers are allowed, since
    /// browsers send no `Sec-Fetch-*` to a name other than localhost.
    listen_host: Option<String>,
}

impl Guard {
    /// `listen` is the value of `--listen`, and `address` is what was bound for it.
    pub(super) fn new(listen: &str, address: Option<SocketAddr>, access: Access) -> Self {
        let listen_host = match listen.rsplit_once(':') {
            Some((host, _port)) if access == Access::OwnerOrRemote => Some(host.to_owned()),
            _ => None,
        };
        Self {
            address,
            listen_host,
        }
    }

    /// Returns the name by which the caller knows the sidecar, if the request has one. The error is
    /// the reason to refuse the request.
    pub(super) fn check<B>(&self, request: &Request<B>) -> Result<Option<Authority>, &'static str> {
        let headers = request.headers();
        if headers.contains_key(ORIGIN) {
            return Err("a request with an Origin header may come from a web page");
        }
        // `none` means that the user made the request, as by typing its URL.
        let fetch_sites = headers.get_all(FETCH_SITE);
        if fetch_sites.iter().any(|site| site != "none") {
            return Err("a request with this Sec-Fetch-Site header comes from a web page");
        }
        // A prefetch has `Sec-Fetch-Site: none`, although a page can ask for it.
        if headers.contains_key(PURPOSE) {
            return Err("a request with a Sec-Purpose header is a browser's prefetch");
        }

        // A page whose own name has been pointed at this address sends none of those headers. So
        // every host that the request names must be ours.
        let mut called_name = None;
        for host in headers.get_all(HOST) {
            called_name = Some(self.own_name(host.as_bytes()).ok_or(FOREIGN_HOST)?);
        }
        if let Some(authority) = request.uri().authority() {
            let host = authority.as_str().as_bytes();
            called_name = Some(self.own_name(host).ok_or(FOREIGN_HOST)?);
        }
        Ok(called_name)
    }

    /// Parses `host`, if it is one of the sidecar's own names.
    fn own_name(&self, host: &[u8]) -> Option<Authority> {
        let authority = Authority::try_from(host).ok()?;
        self.is_own(&authority).then_some(authority)
    }

    fn is_own(&self, authority: &Authority) -> bool {
        if authority.as_str().contains('@') {
            return false;
        }
        let host = authority.host();
        let Some(after_host) = authority.as_str().strip_prefix(host) else {
            return false;
        };

        let is_localhost = host.eq_ignore_ascii_case("localhost");
        let Some(address) = self.address else {
            // A Unix socket has no other name, and no port to compare.
            return is_localhost;
        };

        let is_listen_host = self
            .listen_host
            .as_ref()
            .is_some_and(|name| host.eq_ignore_ascii_case(name));
        let ip = host.trim_matches(['[', ']']).parse::<IpAddr>();
        let is_own_ip = ip.is_ok_and(|ip| ip == address.ip() || address.ip().is_unspecified());
        let is_own_port = after_host.is_empty() || authority.port_u16() == Some(address.port());

        (is_localhost || is_listen_host || is_own_ip) && is_own_port
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn assert_verdict(guard: &Guard, host: &str, is_admitted: bool) {
        let request = Request::get("/").header(HOST, host).body(()).unwrap();
        let expected = if is_admitted {
            None
        } else {
            Some(FOREIGN_HOST)
        };
        assert_eq!(guard.check(&request).err(), expected, "{host}");
    }

    #[test]
    fn a_name_counts_only_where_remote_callers_do() {
        let guard = Guard::new(
            "myhost:3001",
            "127.0.1.1:3001".parse().ok(),
            Access::OwnerOrLoopback,
        );
        for (host, expected) in [
            ("myhost:3001", false),
            ("localhost:3001", true),
            ("127.0.1.1:3001", true),
        ] {
            assert_verdict(&guard, host, expected);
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
            let guard = Guard::new(listen, bound.parse().ok(), Access::OwnerOrRemote);
            assert_verdict(&guard, host, expected);
        }
    }
}
