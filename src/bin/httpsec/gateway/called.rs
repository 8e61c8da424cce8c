//! The URL by which a peer called the gateway.

use http::Request;
use http::header::HOST;
use http::uri::{Authority, Scheme};
use tower_httpsec::httpsy::Secured;

use crate::proxy::location::{self, Base};

pub(super) struct Called {
    scheme: Scheme,
    authority: Authority,
    is_signed: bool,
}

impl Called {
    pub(super) fn of<B>(request: &Request<B>) -> Option<Self> {
        let host = request.headers().get(HOST).and_then(|host| host.as_bytes().try_into().ok());
        let authority = request.uri().authority().cloned().or(host)?;
        let is_tls = request.extensions().get::<Secured>().is_some();
        Some(Self {
            scheme: if is_tls { Scheme::HTTPS } else { Scheme::HTTP },
            authority,
            is_signed: !is_tls,
        })
    }

    pub(super) fn origin(&self) -> (&str, &str) {
        (self.scheme.as_str(), self.authority.as_str())
    }

    pub(super) fn locate(&self, rest: &str) -> String {
        let (scheme, authority) = self.origin();
        location::join(self.is_signed.then_some(Base { scheme, authority, prefix: "" }), rest)
    }
}
