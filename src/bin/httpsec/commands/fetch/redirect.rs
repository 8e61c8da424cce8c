//! The policy of `-L`: which redirects may be followed under each protocol.

use anyhow::{Result, ensure};
use http::request::Parts;
use http::{Method, StatusCode, Uri};

use super::stack::Stack;
use crate::client::is_httpsy;
use crate::client::url::Origin;
use crate::redirect::{self, NextBody};

/// Turns `head` into that of the request for `next`, and returns what becomes of the body. It fails
/// if the redirect is not safe to follow.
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

    // Anyone on the path could have chosen `next`, so it may only be read, and only at this origin.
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
