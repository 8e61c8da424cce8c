//! When an HTTP/1.1 connection to the application may carry another request.
//!
//! An application that leaves a body unread takes it for the next request on the connection. The
//! body's sender can then forge that request's `Httpsec-Peer-Id`, and the response to it goes to
//! the next peer that uses the connection.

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
            // `close` must be the whole of the first `Connection` line, since Python's
            // `http.server` reads no further. On seeing it, hyper closes its own end too.
            head.headers
                .insert(CONNECTION, HeaderValue::from_static("close"));
            head.headers.remove(UPGRADE);
        }
    }
}

/// RFC 9110 gives a body no meaning with these methods, so few handlers read one.
fn body_has_no_meaning(method: &Method) -> bool {
    matches!(
        *method,
        Method::GET | Method::HEAD | Method::DELETE | Method::OPTIONS | Method::TRACE
    )
}
