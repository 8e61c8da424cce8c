//! `-L`: the request that a redirect asks for, and what may go with it.

use anyhow::{Result, ensure};
use http::request::Parts;
use http::{Method, Request, StatusCode, Uri};
use tower::ServiceExt;
use tower_httpsec::httpsec::Body;

use super::stack::Stack;
use crate::client::url::Origin;
use crate::client::{AnyClient, is_httpsy};
use crate::redirect::{self, NextBody};

/// Turns `head` into the next request's, and returns what becomes of the body.
pub(super) fn follow(
    head: &mut Parts,
    status: StatusCode,
    next: Uri,
    stack: &Stack,
) -> Result<NextBody> {
    let next_body = redirect::rewrite_method(head, status);
    ensure!(
        stack.has_httpsec() || is_httpsy(&next),
        "nothing would verify the redirect to {next}"
    );
    if stack.is_standard() {
        const WHY: &str = "HTTPsec/1.0 does not authenticate Location, and --sealed does";
        ensure!(
            Origin::of(&next) == Origin::of(&head.uri),
            "the redirect to {next} leaves the origin: {WHY}"
        );
        let method = &head.method;
        ensure!(
            matches!(*method, Method::GET | Method::HEAD),
            "the redirect to {next} asks for a {method}: {WHY}"
        );
    }
    head.uri = next;
    Ok(next_body)
}

/// Lets only the headers that describe the content go beyond `home`. Any other may be a credential.
pub(super) fn confine(home: Origin, client: AnyClient) -> AnyClient {
    const STARTS: [&str; 3] = ["accept", "content-", "if-"];
    const NAMES: [&str; 3] = ["cache-control", "range", "user-agent"];
    AnyClient::new(client.map_request(move |mut request: Request<Body>| {
        if Origin::of(request.uri()) != home {
            let is_harmless = |name: &str| {
                NAMES.contains(&name) || STARTS.iter().any(|start| name.starts_with(start))
            };
            let all = std::mem::take(request.headers_mut());
            let harmless = all.iter().filter(|(name, _)| is_harmless(name.as_str()));
            request
                .headers_mut()
                .extend(harmless.map(|(name, value)| (name.clone(), value.clone())));
        }
        request
    }))
}
