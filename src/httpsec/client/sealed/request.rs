//! Divides a request into what is sealed and what a proxy sees.

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use http::header::{AUTHORIZATION, EXPECT, HOST, PROXY_AUTHORIZATION, UPGRADE};
use http::request::Parts;
use http::uri::{Authority, Builder};
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request, Uri};
use percent_encoding::percent_decode_str;

use crate::httpsec::client::destination::Destination;
use crate::httpsec::client::escape::escape;
use crate::httpsec::client::settings::Settings;
use crate::httpsec::protocol::sealed::replaces;
use crate::httpsec::{Body, Error, ErrorKind};
use crate::support::headers::has_rare;
use crate::support::login;

/// Refuses a request that would turn its connection into something else.
pub(super) fn refuse_upgrade(head: &Parts) -> Result<(), Error> {
    if head.method == Method::CONNECT || has_rare(&head.headers, &UPGRADE) {
        let message = "sealed HTTPsec carries no protocol upgrade and no CONNECT, since what \
                       follows would not be sealed";
        return Err(Error::new(ErrorKind::Streaming, message));
    }
    Ok(())
}

/// Leaves `head` with the outer URL, which has no query. It returns the inner URL, which has.
pub(super) fn conceal_query(head: &mut Parts) -> Result<Destination, Error> {
    let mut with_query = None;
    if head.uri.query().is_some() {
        let without_query = Builder::from(head.uri.clone()).path_and_query(head.uri.path());
        with_query = Some(std::mem::replace(&mut head.uri, build(without_query)?));
    }
    // Only the outer URL needs escaping, since no proxy or client can rewrite the sealed query.
    escape(&mut head.uri)?;

    let mut destination = Destination::of(head)?;
    if let Some(query) = with_query.as_ref().and_then(Uri::query) {
        destination.url.extend(["?", query]);
    }
    Ok(destination)
}

/// Takes the user and password out of the URL. They become an `Authorization` header, which is
/// sealed, unless the request has one.
pub(super) fn move_login_to_header(head: &mut Parts) -> Result<(), Error> {
    let authority = head.uri.authority().map_or("", Authority::as_str);
    let Some(login) = login::of(authority) else {
        return Ok(());
    };
    let authorization = basic_authorization(login);
    let host = &authority[login.len() + "@".len()..];
    head.uri = build(Builder::from(head.uri.clone()).authority(host))?;

    head.headers
        .try_entry(AUTHORIZATION)
        .map_err(|cause| Error::new(ErrorKind::InvalidRequest, cause))?
        .or_insert(authorization);
    Ok(())
}

/// The header value for a URL's `user` or `user:password`.
fn basic_authorization(login: &str) -> HeaderValue {
    let mut user_and_password: Vec<u8> = percent_decode_str(login).collect();
    if !login.contains(':') {
        user_and_password.push(b':');
    }
    let text = format!("Basic {}", BASE64.encode(user_and_password));
    let mut value = HeaderValue::try_from(text).expect("base64 is a valid value");
    value.set_sensitive(true);
    value
}

fn build(uri: Builder) -> Result<Uri, Error> {
    uri.build().map_err(|cause| {
        Error::new(ErrorKind::InvalidRequest, "the request's URL is invalid").caused_by(cause)
    })
}

/// The caller's headers that are meant for a proxy or for the HTTP client. They travel on the outer
/// request, and are not sealed.
pub(super) struct OuterOnlyHeaders(Vec<(HeaderName, HeaderValue)>);

impl OuterOnlyHeaders {
    /// Takes them out of `headers`, which then holds only what is to be sealed.
    pub(super) fn take(headers: &mut HeaderMap) -> Self {
        // Only the layer may name tokens for the responder to end, so the caller's are dropped.
        replaces::take(headers);

        let mut taken = Vec::new();
        for name in [HOST, PROXY_AUTHORIZATION, EXPECT] {
            if has_rare(headers, &name)
                && let Some(value) = headers.remove(&name)
            {
                taken.push((name, value));
            }
        }
        Self(taken)
    }

    /// Makes `head` the outer one. Of its headers, only those that are copied outside stay.
    pub(super) fn make_outer(&self, head: &mut Parts, settings: &Settings) {
        let rules = &settings.sealed.outer_header_rules;
        rules.keep_copied(&mut head.headers);
        for (name, value) in &self.0 {
            head.headers.insert(name, value.clone());
        }
    }

    /// A GET for a handshake's offer. It has the URL and the outer headers of `head`, so that
    /// proxies route it as they will the request.
    pub(super) fn offer_request(&self, head: &Parts, settings: &Settings) -> Request<Body> {
        let mut outer = head.clone();
        outer.method = Method::GET;
        self.make_outer(&mut outer, settings);
        outer.headers.remove(EXPECT);
        Request::from_parts(outer, Body::empty())
    }
}
