//! The service that a server serves.

use std::convert::Infallible;
use std::fmt::Display;

use bytes::Bytes;
use http::{Request, Response};
use hyper::body::Incoming;
use tower::{Layer, Service, ServiceExt};
use tower_http::trace::TraceLayer;
use tower_httpsec::BoxError;
use tower_httpsec::httpsec::Body;

/// The bounds that a server puts on its service, under one name.
///
/// A request that came over TCP has a `ConnectInfo<SocketAddr>` in its extensions.
pub(crate) trait App:
    Service<
        Request<Incoming>,
        Response = Response<Body>,
        Error = Infallible,
        Future: Send + 'static,
    > + Clone
    + Send
    + Sync
    + 'static
{
}

impl<S> App for S where
    S: Service<
            Request<Incoming>,
            Response = Response<Body>,
            Error = Infallible,
            Future: Send + 'static,
        > + Clone
        + Send
        + Sync
        + 'static
{
}

/// Makes an [`App`] of a service with any type of body, and logs its requests at the debug level.
pub(crate) fn app<S, B>(service: S) -> impl App
where
    S: Service<
            Request<Incoming>,
            Response = Response<B>,
            Error = Infallible,
            Future: Send + 'static,
        >,
    S: Clone + Send + Sync + 'static,
    B: http_body::Body<Data = Bytes, Error: Into<BoxError> + Display> + Send + 'static,
{
    let traced = TraceLayer::new_for_http().on_failure(()).layer(service);
    traced.map_response(|response: Response<_>| response.map(Body::new))
}
