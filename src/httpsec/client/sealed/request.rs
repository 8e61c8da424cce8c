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
use crate::support::login;

/// Leaves `head` with the URL that travels outside, and returns the one that is sealed.
pub(super) fn conceal_url(head: &mut Parts) -> Result<Destination, Error> {
    if head.method == Method::CONNECT || head.headers.keys().any(|name| name == UPGRADE) {
        let message = "sealed HTTPsec carries no protocol upgrade and no CONNECT, since what follows would not be sealed";
        return Err(Error::new(ErrorKind::Streaming, message));
    }
    move_credentials(head)?;
    let whole = head.uri.query().is_some().then(|| head.uri.clone());
    if let Some(whole) = &whole {
        head.uri = rebuild(Builder::from(whole.clone()).path_and_query(whole.path()))?;
    }
    escape(&mut head.uri)?;
    let mut destination = Destination::of(head)?;
    if let Some(query) = whole.as_ref().and_then(Uri::query) {
        destination.url.extend(["?", query]);
    }
    Ok(destination)
}

/// A URL's user and password become a sealed `Authorization`, unless there is one.
fn move_credentials(head: &mut Parts) -> Result<(), Error> {
    let authority = head.uri.authority().map_or("", Authority::as_str);
    let Some(credentials) = login::of(authority) else {
        return Ok(());
    };
    let host = &authority[credentials.len() + "@".len()..];
    let mut pair: Vec<_> = percent_decode_str(credentials).collect();
    pair.extend((!credentials.contains(':')).then_some(b':'));
    let mut value = HeaderValue::try_from(format!("Basic {}", BASE64.encode(pair)))
        .expect("base64 is a valid value");
    value.set_sensitive(true);
    head.uri = rebuild(Builder::from(head.uri.clone()).authority(host))?;
    head.headers
        .try_entry(AUTHORIZATION)
        .map_err(|cause| Error::new(ErrorKind::InvalidRequest, cause))?
        .or_insert(value);
    Ok(())
}

fn rebuild(uri: Builder) -> Result<Uri, Error> {
    uri.build().map_err(|cause| {
        Error::new(ErrorKind::InvalidRequest, "the request's URL is invalid").caused_by(cause)
    })
}

/// The headers that go outside only.
pub(super) struct OuterOnlyHeaders(Vec<(HeaderName, HeaderValue)>);

impl OuterOnlyHeaders {
    pub(super) fn take(headers: &mut HeaderMap) -> Self {
        // Only the layer may name tokens to end.
        replaces::take(headers);
        let mut taken = Vec::new();
        while let Some(name) = headers
            .keys()
            .find(|name| matches!(**name, HOST | PROXY_AUTHORIZATION | EXPECT))
            .cloned()
        {
            taken.extend(headers.remove(&name).map(|value| (name, value)));
        }
        Self(taken)
    }

    /// Makes `head` the outer one.
    pub(super) fn expose(&self, head: &mut Parts, settings: &Settings) {
        settings
            .sealed
            .outer_header_rules
            .keep_copied(&mut head.headers);
        for (name, value) in &self.0 {
            head.headers.insert(name, value.clone());
        }
    }

    /// A GET that goes the way that the request will.
    pub(super) fn offer(&self, head: &Parts, settings: &Settings) -> Request<Body> {
        let mut outer = head.clone();
        outer.method = Method::GET;
        self.expose(&mut outer, settings);
        outer.headers.remove(EXPECT);
        Request::from_parts(outer, Body::empty())
    }
}
