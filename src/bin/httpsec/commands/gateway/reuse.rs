//! When an HTTP/1.1 connection to the application may carry another request.
//!
//! An application that leaves a body unread takes it for the next request on the connection. Its
//! sender has then written that request's `Httpsec-Peer-Id`, and its response goes to whoever uses
//! the connection next.

use http::header::{CONNECTION, UPGRADE};
use http::request::Parts;
use http::{HeaderValue, Method};
use http_body::Body as _;
use tower_httpsec::httpsec::Body;

#[derive(Clone, Copy, clap::Args)]
pub(super) struct ReuseArgs {
    /// Close an HTTP/1.1 connection to the application after any request with a body, for one that
    /// may leave it unread
    #[arg(long)]
    no_reuse_after_body: bool,
}

impl ReuseArgs {
    /// Makes the request its connection's last, if the application may leave its body unread.
    pub(super) fn apply(self, head: &mut Parts, body: &Body) {
        let may_go_unread = self.no_reuse_after_body || body_has_no_meaning(&head.method);
        if may_go_unread && !body.is_end_stream() {
            // It stands alone and first, since Python's `http.server` reads no further. hyper then
            // closes its end too.
            head.headers
                .insert(CONNECTION, HeaderValue::from_static("close"));
            head.headers.remove(UPGRADE);
        }
    }
}

/// RFC 9110 gives a body no meaning in these, so few handlers look for one.
fn body_has_no_meaning(method: &Method) -> bool {
    matches!(
        *method,
        Method::GET | Method::HEAD | Method::DELETE | Method::OPTIONS | Method::TRACE
    )
}
