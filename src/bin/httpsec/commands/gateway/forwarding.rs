//! Telling the application how the peer reached the gateway.

use std::net::{IpAddr, SocketAddr};

use axum::extract::ConnectInfo;
use http::header::{FORWARDED, HOST};
use http::request::Parts;
use http::{HeaderName, HeaderValue};

use crate::proxy::headers::{self, Reserved};
use crate::proxy::location::Base;

#[derive(Clone, Copy, clap::Args)]
pub(super) struct ForwardingArgs {
    /// Call the application by the host that the peer signed, and not by its own
    #[arg(long)]
    pub(super) preserve_host: bool,
    /// Set Forwarded and X-Forwarded-For, -Host and -Proto, from the socket and the signed URL
    #[arg(long)]
    forwarded_headers: bool,
}

impl ForwardingArgs {
    pub(super) fn is_on(self) -> bool {
        self.preserve_host || self.forwarded_headers
    }

    /// An application that is told of the host will believe these headers too, so none may come
    /// from outside.
    pub(super) fn reserved(self) -> Reserved {
        match self.is_on() {
            true => |name| headers::is_ours(name) || is_forwarding(name),
            false => headers::is_ours,
        }
    }

    pub(super) fn apply(
        self,
        head: &mut Parts,
        Base {
            scheme,
            authority: host,
            ..
        }: Base<'_>,
    ) {
        let value =
            |text: &str| HeaderValue::from_str(text).expect("the parts of a URL are visible ASCII");
        if self.preserve_host {
            head.headers.insert(HOST, value(host));
        }
        if !self.forwarded_headers {
            return;
        }
        let remote = head
            .extensions
            .get::<ConnectInfo<SocketAddr>>()
            .map(|remote| remote.ip().to_canonical());
        let mut forwarded = match remote {
            Some(IpAddr::V4(address)) => format!("for={address}"),
            Some(IpAddr::V6(address)) => format!("for=\"[{address}]\""),
            None => "for=unknown".to_owned(),
        };
        if let Some(remote) = remote {
            head.headers
                .insert("x-forwarded-for", value(&remote.to_string()));
        }
        // Applications know two schemes, and HTTPSY is TLS.
        let scheme = if scheme.eq_ignore_ascii_case("http") {
            "http"
        } else {
            "https"
        };
        forwarded.extend([";host=\"", host, "\";proto=", scheme]);
        head.headers.insert("x-forwarded-host", value(host));
        head.headers
            .insert("x-forwarded-proto", HeaderValue::from_static(scheme));
        head.headers.insert(FORWARDED, value(&forwarded));
    }
}

fn is_forwarding(name: &HeaderName) -> bool {
    let mut words = headers::words(name);
    matches!(
        [words.next(), words.next(), words.next()],
        [Some("forwarded"), None, _]
            | [Some("x"), Some("forwarded"), _]
            | [Some("x"), Some("real"), Some("ip")]
    )
}
