//! The client that reaches the upstream.

use anyhow::{Result, ensure};
use http::uri::Scheme;
use http::{Request, Response};
use tower_httpsec::BoxError;
use tower_httpsec::httpsec::Body;
use tower_httpsec::httpsy::{HttpsyClient, HttpsyConnector};

use super::UpstreamArgs;
use super::dial::Dialer;
use super::http1::{Http1, choose_framing};
use super::http2::Http2;

/// The limit on the headers, or the trailers, of an application's response over HTTP/2.
///
/// h2 refuses a head that is over its limit, but silently cuts trailers down to it. So this is far
/// above what a sealed record holds, and trailers that are too large fail when they are sealed.
const MAX_APPLICATION_FIELDS: u32 = 16 << 20;

/// The same limit for a gateway's response. It is lower, since anyone on the path can fill it. It
/// has room for the longest `Httpsec` header, and the trailers of an outer message mean nothing.
const MAX_GATEWAY_FIELDS: u32 = 128 << 10;

/// The client for the protocol that `--upstream` and `--upstream-h2c` choose.
pub(crate) enum Transport {
    Http1(Http1),
    Http2(Http2),
    Httpsy(HttpsyClient<Body>),
}

impl Transport {
    /// The transport of `httpsec gateway`.
    pub(crate) fn to_application(args: &UpstreamArgs) -> Result<Self> {
        Self::new(args, MAX_APPLICATION_FIELDS)
    }

    /// The transport of `httpsec connect`.
    pub(crate) fn to_gateway(args: &UpstreamArgs) -> Result<Self> {
        Self::new(args, MAX_GATEWAY_FIELDS)
    }

    fn new(args: &UpstreamArgs, max_fields_size: u32) -> Result<Self> {
        let upstream = &args.upstream;
        let is_cleartext = upstream.scheme == Scheme::HTTP && !upstream.is_httpsy();
        ensure!(
            is_cleartext || !args.upstream_h2c,
            "--upstream-h2c has no TLS, so it needs an http or unix: upstream"
        );

        if args.upstream_h2c {
            Ok(Self::Http2(Http2::new(Dialer::new(args)?, max_fields_size)))
        } else if upstream.is_httpsy() {
            Ok(Self::Httpsy(HttpsyClient::with_connector(
                HttpsyConnector::new(),
            )))
        } else {
            Ok(Self::Http1(Http1::new(Dialer::new(args)?, upstream.host())))
        }
    }

    /// Sends a request that has the upstream's URL.
    ///
    /// A `Host` in the request changes the name by which the upstream is called, but not where the
    /// request goes. The HTTPSY client ignores it.
    pub(crate) async fn send(
        &self,
        mut request: Request<Body>,
    ) -> Result<Response<Body>, BoxError> {
        // The boxes keep the rarer protocols from adding to the size of HTTP/1.1's future.
        match self {
            Self::Http1(client) => client.send(request).await,
            Self::Http2(client) => Box::pin(client.send(request)).await,
            Self::Httpsy(client) => {
                choose_framing(&mut request);
                let response = Box::pin(client.request(request)).await?;
                Ok(response.map(Body::new))
            }
        }
    }
}
