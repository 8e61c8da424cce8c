//! Any client, as one type, so that layers can be added as the options ask for them.

use http::{Request, Response};
use tower::util::BoxCloneSyncService;
use tower::{Service, ServiceExt};
use tower_httpsec::BoxError;
use tower_httpsec::httpsec::Body;

pub(crate) type AnyClient = BoxCloneSyncService<Request<Body>, Response<Body>, BoxError>;

/// Boxes a client, and converts its response's body and its error.
pub(crate) fn erase<S, R>(client: S) -> AnyClient
where
    S: Service<Request<Body>, Response = Response<R>, Error: Into<BoxError>, Future: Send>,
    S: Clone + Send + Sync + 'static,
    R: http_body::Body<Error: Into<BoxError>> + Send + 'static,
{
    AnyClient::new(
        client
            .map_response(|response| response.map(Body::new))
            .map_err(Into::into),
    )
}
