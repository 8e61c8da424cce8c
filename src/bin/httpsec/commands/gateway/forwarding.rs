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
    /// Whether the application is told the peer's host, in either way.
    pub(super) fn is_on(self) -> bool {
        self.preserve_host || self.forwarded_headers
    }

    /// The fields that are removed from a peer's request. An application that is told the host will
    /// believe the forwarding headers too, so then none of them may come from outside.
    pub(super) fn reserved(self) -> Reserved {
        if self.is_on() {
            |name| headers::is_httpsec_field(name) || is_forwarding(name)
        } else {
            headers::is_httpsec_field
        }
    }

    /// Sets the headers that the options ask for, from the origin that the peer called.
    pub(super) fn apply(self, head: &mut Parts, origin: Base<'_>) {
        if self.preserve_host {
            head.headers.insert(HOST, header_value(origin.authority));
        }
        if self.forwarded_headers {
            set_forwarded_headers(head, origin);
        }
    }
}

/// Sets `Forwarded` (RFC 7239), and the `X-Forwarded-*` headers that say the same.
fn set_forwarded_headers(head: &mut Parts, origin: Base<'_>) {
    let connect_info = head.extensions.get::<ConnectInfo<SocketAddr>>();
    let remote = connect_info.map(|remote| remote.ip().to_canonical());
    let host = origin.authority;
    // Applications know only two schemes, and HTTPSY is TLS.
    let scheme = if origin.scheme.eq_ignore_ascii_case("http") {
        "http"
    } else {
        "https"
    };

    let mut forwarded = match remote {
        Some(IpAddr::V4(address)) => format!("for={address}"),
        Some(IpAddr::V6(address)) => format!("for=\"[{address}]\""),
        None => "for=unknown".to_owned(),
    };
    forwarded.extend([";host=\"", host, "\";proto=", scheme]);

    let headers = &mut head.headers;
    if let Some(remote) = remote {
        headers.insert("x-forwarded-for", header_value(&remote.to_string()));
    }
    headers.insert("x-forwarded-host", header_value(host));
    headers.insert("x-forwarded-proto", HeaderValue::from_static(scheme));
    headers.insert(FORWARDED, header_value(&forwarded));
}

fn header_value(text: &str) -> HeaderValue {
    HeaderValue::from_str(text).expect("the parts of a URL are visible ASCII")
}

/// Whether `name` is `Forwarded`, `X-Forwarded-*` or `X-Real-IP`, however its words are joined.
fn is_forwarding(name: &HeaderName) -> bool {
    let mut words = headers::words(name);
    matches!(
        [words.next(), words.next(), words.next()],
        [Some("forwarded"), None, _]
            | [Some("x"), Some("forwarded"), _]
            | [Some("x"), Some("real"), Some("ip")]
    )
}
