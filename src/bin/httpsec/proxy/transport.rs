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

/// h2 refuses a head that is over its limit, but cuts trailers down to it in silence. So the limit
/// on an application's is far above what a sealed record holds, and it is the seal that refuses
/// them.
const MAX_APPLICATION_FIELDS: u32 = 16 << 20;
/// Anyone on the path can fill this. It has room for the longest `Httpsec` header, and outer
/// trailers mean nothing.
const MAX_GATEWAY_FIELDS: u32 = 128 << 10;

pub(crate) enum Transport {
    Http1(Http1),
    Http2(Http2),
    Httpsy(HttpsyClient<Body>),
}

impl Transport {
    pub(crate) fn to_application(args: &UpstreamArgs) -> Result<Self> {
        Self::new(args, MAX_APPLICATION_FIELDS)
    }

    pub(crate) fn to_gateway(args: &UpstreamArgs) -> Result<Self> {
        Self::new(args, MAX_GATEWAY_FIELDS)
    }

    fn new(args: &UpstreamArgs, max_fields_size: u32) -> Result<Self> {
        let UpstreamArgs {
            upstream,
            upstream_h2c,
            ..
        } = args;
        let is_cleartext = upstream.scheme == Scheme::HTTP && !upstream.is_httpsy();
        ensure!(
            is_cleartext || !upstream_h2c,
            "--upstream-h2c has no TLS, so it needs an http or unix: upstream"
        );
        Ok(match upstream_h2c {
            true => Self::Http2(Http2::new(Dialer::new(args)?, max_fields_size)),
            false if upstream.is_httpsy() => {
                Self::Httpsy(HttpsyClient::with_connector(HttpsyConnector::new()))
            }
            false => Self::Http1(Http1::new(Dialer::new(args)?, upstream.host())),
        })
    }

    /// A `Host` in the request changes what the upstream is called, and not where the request goes.
    /// HTTPSY ignores it.
    pub(crate) async fn send(
        &self,
        mut request: Request<Body>,
    ) -> Result<Response<Body>, BoxError> {
        // The others are boxed to keep the usual one's future small.
        match self {
            Self::Http1(client) => client.send(request).await,
            Self::Http2(client) => Box::pin(client.send(request)).await,
            Self::Httpsy(client) => {
                choose_framing(&mut request);
                Ok(Box::pin(client.request(request)).await?.map(Body::new))
            }
        }
    }
}
