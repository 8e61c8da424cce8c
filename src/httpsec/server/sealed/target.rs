//! Compares a request's sealed method and URL with its outer ones.
//!
//! A router picks the handler by the outer method and path, before the handler's layers run. If
//! those could differ from the sealed ones, someone on the path could steer a genuine request to
//! another handler.

use bytes::Bytes;
use http::header::HOST;
use http::request::Parts;
use http::uri::{Authority, PathAndQuery};
use http::{HeaderValue, Method, Uri};
use memchr::memchr;

use crate::error::Escaped;
use crate::httpsec::server::settings::Responder;
use crate::httpsec::{Error, ErrorKind};

/// Checks that the `sealed` method is that of the outer `head`, and is not CONNECT.
pub(super) fn check_method(sealed: &Method, head: &Parts) -> Result<(), Error> {
    if sealed == Method::CONNECT {
        return Err(Error::new(ErrorKind::Streaming, "CONNECT cannot be sealed"));
    }
    if *sealed != head.method {
        let sealed = Escaped(sealed.as_str());
        let outer = Escaped(head.method.as_str());
        let message = format_args!(
            "the request was sealed as {sealed} and came as {outer}; some caches turn a HEAD into a GET"
        );
        return Err(Error::new(ErrorKind::MethodMismatch, message));
    }
    Ok(())
}

/// Checks that the sealed `url`, without its query, names the same resource as the outer `head`.
pub(super) fn check_url<'a>(
    responder: &Responder,
    url: &'a Bytes,
    head: &Parts,
) -> Result<InnerUrl<'a>, Error> {
    if head.uri.query().is_some() {
        return Err(Error::new(
            ErrorKind::UrlMismatch,
            "the request has a query outside its seal",
        ));
    }

    let text = str::from_utf8(url).map_err(|_| invalid_url())?;
    if memchr(b'#', url).is_some() {
        return Err(invalid_url());
    }
    let (without_query, query) = match memchr(b'?', url) {
        Some(mark) => (&text[..mark], Some(&text[mark + 1..])),
        None => (text, None),
    };
    responder.check_url(without_query, head)?;

    // That check passes only a URL of the form `scheme://authority/path`.
    let colon = memchr(b':', without_query.as_bytes()).ok_or_else(invalid_url)?;
    let (scheme, rest) = without_query.split_at(colon);
    let rest = rest.strip_prefix("://").ok_or_else(invalid_url)?;
    let authority_len = memchr(b'/', rest.as_bytes()).unwrap_or(rest.len());
    let authority = &rest[..authority_len];
    Ok(InnerUrl {
        scheme,
        authority: url.slice_ref(authority.as_bytes()),
        query,
    })
}

/// The parts of a checked URL that the application must get from inside the seal. The outer URL has
/// no query, and a proxy may have changed its scheme and authority.
pub(super) struct InnerUrl<'a> {
    scheme: &'a str,
    authority: Bytes,
    query: Option<&'a str>,
}

impl InnerUrl<'_> {
    /// Writes these parts into the URI and the `Host` of `head`. The path stays as it is, since a
    /// router may have taken a prefix off it.
    pub(super) fn apply_to(self, head: &mut Parts) -> Result<(), Error> {
        self.complete(&mut head.uri)?;
        #[cfg(feature = "axum")]
        if let Some(axum::extract::OriginalUri(uri)) = head.extensions.get_mut() {
            self.complete(uri)?;
        }

        let host = HeaderValue::from_maybe_shared(self.authority).map_err(|_| invalid_url())?;
        head.headers.insert(HOST, host);
        Ok(())
    }

    /// Adds the query to `uri`, and corrects its origin. A URI with only a path gets no origin.
    fn complete(&self, uri: &mut Uri) -> Result<(), Error> {
        let has_other_origin = uri.authority().is_some_and(|authority| {
            authority.as_str() != self.authority || uri.scheme_str() != Some(self.scheme)
        });
        if self.query.is_none() && !has_other_origin {
            return Ok(());
        }

        let mut parts = uri.clone().into_parts();
        if let Some(query) = self.query {
            let text = Bytes::from([uri.path(), "?", query].concat());
            let path_and_query = PathAndQuery::from_maybe_shared(text);
            parts.path_and_query = Some(path_and_query.map_err(|_| invalid_url())?);
        }
        if has_other_origin {
            parts.scheme = Some(self.scheme.parse().map_err(|_| invalid_url())?);
            let authority = Authority::from_maybe_shared(self.authority.clone());
            parts.authority = Some(authority.map_err(|_| invalid_url())?);
        }
        *uri = Uri::from_parts(parts).map_err(|_| invalid_url())?;
        Ok(())
    }
}

fn invalid_url() -> Error {
    Error::malformed("the sealed URL is not one that HTTP can carry")
}
