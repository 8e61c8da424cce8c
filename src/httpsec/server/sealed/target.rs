//! The method and the URL. Routers choose a handler before their layers run, so the outer ones must
//! be the sealed ones.

use bytes::Bytes;
use http::header::HOST;
use http::request::Parts;
use http::uri::{Authority, PathAndQuery};
use http::{HeaderValue, Method, Uri};

use crate::error::Escaped;
use crate::httpsec::server::settings::Responder;
use crate::httpsec::{Error, ErrorKind};

pub(super) fn check_method(sealed: &Method, head: &Parts) -> Result<(), Error> {
    if sealed == Method::CONNECT {
        return Err(Error::new(ErrorKind::Streaming, "CONNECT cannot be sealed"));
    }
    if *sealed != head.method {
        let (sealed, outer) = (Escaped(sealed.as_str()), Escaped(head.method.as_str()));
        let message = format_args!(
            "the request was sealed as {sealed} and came as {outer}; some caches turn a HEAD into a GET"
        );
        return Err(Error::new(ErrorKind::MethodMismatch, message));
    }
    Ok(())
}

/// The parts of a sealed URL that the outer one may lack.
pub(super) struct Target<'a> {
    scheme: &'a str,
    authority: Bytes,
    query: Option<&'a str>,
}

pub(super) fn check_url<'a>(
    responder: &Responder,
    url: &'a Bytes,
    head: &Parts,
) -> Result<Target<'a>, Error> {
    if head.uri.query().is_some() {
        return Err(Error::new(
            ErrorKind::UrlMismatch,
            "the request has a query outside its seal",
        ));
    }
    let text = str::from_utf8(url).map_err(|_| invalid())?;
    let (text, query) = match memchr::memchr2(b'?', b'#', url) {
        None => (text, None),
        Some(at) if !url[at..].contains(&b'#') => (&text[..at], Some(&text[at + 1..])),
        Some(_) => return Err(invalid()),
    };
    responder.check_url(text, head)?;
    let (scheme, rest) = text.split_at(
        text.bytes()
            .position(|byte| byte == b':')
            .ok_or_else(invalid)?,
    );
    let rest = rest.get("://".len()..).ok_or_else(invalid)?;
    let authority = &rest[..memchr::memchr(b'/', rest.as_bytes()).unwrap_or(rest.len())];
    Ok(Target {
        scheme,
        authority: url.slice_ref(authority.as_bytes()),
        query,
    })
}

impl Target<'_> {
    /// The path stays as the router has it.
    pub(super) fn apply(self, head: &mut Parts) -> Result<(), Error> {
        self.complete(&mut head.uri)?;
        #[cfg(feature = "axum")]
        if let Some(axum::extract::OriginalUri(uri)) = head.extensions.get_mut() {
            self.complete(uri)?;
        }
        head.headers.insert(
            HOST,
            HeaderValue::from_maybe_shared(self.authority).map_err(|_| invalid())?,
        );
        Ok(())
    }

    fn complete(&self, uri: &mut Uri) -> Result<(), Error> {
        let is_other = |authority: &Authority| {
            authority.as_str() != self.authority || uri.scheme_str() != Some(self.scheme)
        };
        let has_other_origin = uri.authority().is_some_and(is_other);
        if self.query.is_none() && !has_other_origin {
            return Ok(());
        }
        let mut parts = uri.clone().into_parts();
        if let Some(query) = self.query {
            let target = Bytes::from([uri.path(), "?", query].concat());
            parts.path_and_query =
                Some(PathAndQuery::from_maybe_shared(target).map_err(|_| invalid())?);
        }
        if has_other_origin {
            parts.scheme = Some(self.scheme.parse().map_err(|_| invalid())?);
            parts.authority =
                Some(Authority::from_maybe_shared(self.authority.clone()).map_err(|_| invalid())?);
        }
        *uri = Uri::from_parts(parts).map_err(|_| invalid())?;
        Ok(())
    }
}

fn invalid() -> Error {
    Error::malformed("the sealed URL is not one that HTTP can carry")
}
