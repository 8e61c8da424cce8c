//! Whether a signed URL names the request that carries it (section 4.4 of HTTPsec/1.0).
//!
//! In both protocols the requester authenticates the URL that it means, called the signed URL here.
//! A router picks its handler by the request's own target, which anyone on the path can change. So
//! the responder compares the two with [`Target::check`], and allows only what an honest proxy
//! does.

mod origin;
mod path;
mod public;

use std::borrow::Cow;
use std::fmt;

use http::header::HOST;
use http::{HeaderMap, Uri};
use iri_string::format::ToDedicatedString;
use iri_string::types::UriStr;
use percent_encoding::percent_decode_str;

pub(crate) use self::origin::Origin;
use self::path::same_path;
pub use self::public::PublicUrl;
use crate::error::Escaped;
use crate::httpsec::{Error, ErrorKind};
use crate::support::login;

/// What a request says of its own URL.
pub(crate) struct Target<'a> {
    pub(crate) uri: &'a Uri,
    /// The request's headers, of which only `Host` is read.
    pub(crate) headers: &'a HeaderMap,
    /// The authority that the connection itself proves, which for HTTPSY is the key-id and not
    /// `Host`.
    pub(crate) proven_authority: Option<&'a str>,
}

impl Target<'_> {
    /// Checks that `signed` is the URL of this request.
    ///
    /// If there are `public` URLs, `signed` must lie under one of them, and the request's own host
    /// does not pass: the same path means another resource when it has not come through the proxy.
    pub(crate) fn check(&self, signed: &str, public: &[PublicUrl]) -> Result<(), Error> {
        let host = self.host()?;
        let path = self.uri.path_and_query().map_or("/", |path| path.as_str());
        let passes = |signed: &str| {
            if !public.is_empty() {
                return public.iter().any(|public| public.covers(signed, path));
            }
            let Some((origin, signed_path)) = Origin::split(signed) else {
                return false;
            };
            self.has_origin(&origin, host) && same_path(signed_path, path)
        };

        // A proxy may normalise a URL, so the signed one's normal form passes too. The received
        // path is never normalised, since routers tell `/admin/../x` from `/x`.
        if passes(signed) || normal_form(signed).is_some_and(|normal| passes(&normal)) {
            return Ok(());
        }
        Err(explain_mismatch(signed, host, path, public))
    }

    /// The request's host and port, from `Host` or else from its URI. If it has both, they must
    /// agree.
    fn host(&self) -> Result<Option<&str>, Error> {
        let ambiguous =
            || mismatch("the Host header is repeated, or is not the request's authority");
        let authority = self.uri.authority().map(|authority| authority.as_str());

        let mut lines = self.headers.get_all(HOST).iter();
        let Some(line) = lines.next() else {
            return Ok(authority);
        };
        if lines.next().is_some() {
            return Err(ambiguous());
        }
        let host = line.to_str().map_err(|_| ambiguous())?;

        let scheme = self.uri.scheme_str().unwrap_or("http");
        if let Some(authority) = authority
            && Origin::new(scheme, authority) != Origin::new(scheme, host)
        {
            return Err(ambiguous());
        }
        Ok(Some(host))
    }

    /// Whether the request, whose host is `host`, went to the `signed` origin.
    fn has_origin(&self, signed: &Origin<'_>, host: Option<&str>) -> bool {
        let host = match signed.scheme {
            "httpsy" => self.proven_authority,
            // A signed https may arrive as http, behind a proxy that ends TLS. A signed http may
            // not arrive as https.
            "http" if self.uri.scheme_str() == Some("https") => None,
            _ => host,
        };
        host.is_some_and(|host| signed.has_authority(host))
    }
}

/// The normal form of section 6.2.2 of RFC 3986, if `url` is valid by that RFC.
fn normal_form(url: &str) -> Option<String> {
    let url = UriStr::new(url).ok()?;
    Some(url.normalize().to_dedicated_string().into())
}

/// The error for a `signed` URL that is not that of a request for `host` and `path`.
fn explain_mismatch(signed: &str, host: Option<&str>, path: &str, public: &[PublicUrl]) -> Error {
    let advice = advice(signed, path, public);
    let signed = login::hide(signed);
    let signed = Escaped(&signed);
    let host = Escaped(host.unwrap_or_default());
    let path = Escaped(path);

    let received = match public.first() {
        None => format!("{host}{path}"),
        Some(public) => format!("{path} at the public URL {public}"),
    };
    mismatch(format_args!(
        "the signed URL is {signed}, but the request is for {received}; {advice}"
    ))
}

/// What a proxy most likely did to the URL, and the setting that deals with it.
#[cold]
fn advice(signed_url: &str, received: &str, public: &[PublicUrl]) -> &'static str {
    let signed = Origin::split(signed_url).map_or(signed_url, |(_, path)| path);
    let decoded_signed = Cow::from(percent_decode_str(signed));
    let decoded_received = Cow::from(percent_decode_str(received));

    // Only the ends are compared, since a proxy may also have added or removed a prefix.
    let ends_alike = |a: &[u8], b: &[u8]| a.ends_with(b) || b.ends_with(a);
    let differs_in_escapes = ends_alike(&decoded_signed, &decoded_received)
        && !ends_alike(signed.as_bytes(), received.as_bytes());

    if differs_in_escapes {
        "a proxy changed its escapes: add `nocanon` to Apache's ProxyPass, or leave the path out \
         of nginx's proxy_pass"
    } else if public.is_empty() && same_path(signed, received) {
        "have the proxy pass Host on, or set the public URL (`public_url`, or `--public-url`)"
    } else {
        "if a proxy rewrites the path, set the public URL (`public_url`, or `--public-url`) and \
         the prefix that takes its place (`forwarded_to`, or `--forwarded-prefix`)"
    }
}

fn mismatch(message: impl fmt::Display) -> Error {
    Error::new(ErrorKind::UrlMismatch, message)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn passes(signed: &str, hosts: &[&str], uri: &str, public: &[PublicUrl]) -> bool {
        let headers = hosts
            .iter()
            .map(|host| (HOST, host.parse().unwrap()))
            .collect();
        let target = Target {
            uri: &uri.parse().unwrap(),
            headers: &headers,
            proven_authority: None,
        };
        let Err(error) = target.check(signed, public) else {
            return true;
        };
        assert_eq!(error.kind(), ErrorKind::UrlMismatch);
        false
    }

    #[test]
    fn compares_origins() {
        for (signed, hosts, uri, expected) in [
            ("http://A.example/x", &["a.EXAMPLE"][..], "/x", true),
            ("http://a:80/x", &["a"], "/x", true),
            ("https://a/x", &["a:443"], "/x", true),
            ("https://a/x", &["a"], "/x", true),
            ("https://a/x", &[], "http://a/x", true),
            ("http://[::1]:8080/x", &["[::1]:8080"], "/x", true),
            ("http://[::1]/x", &["[::1]:80"], "/x", true),
            ("http://a/x", &["a:80"], "http://a/x", true),
            ("http://a/x", &[], "https://a/x", false),
            ("http://a/x", &["a:443"], "/x", false),
            ("http://a/x", &["b"], "/x", false),
            ("http://a/x", &["a"], "http://b/x", false),
            ("http://b/x", &["a"], "http://b/x", false),
            ("http://a/x", &["a", "a"], "/x", false),
            ("http://a/x", &[], "/x", false),
            ("http://u@a/x", &["u@a"], "/x", false),
            ("ftp://a/x", &["a"], "/x", false),
            ("httpsy://a/x", &["a"], "/x", false),
        ] {
            assert_eq!(
                passes(signed, hosts, uri, &[]),
                expected,
                "{signed} {hosts:?} {uri}"
            );
        }
    }

    #[test]
    fn a_path_may_be_normalised_but_not_disguised() {
        for (signed, received, expected) in [
            ("", "/", true),
            ("?q", "/?q", true),
            ("/a%2fb?%c3", "/a%2Fb?%C3", true),
            ("/%7Ex", "/~x", true),
            ("/admin/../x", "/x", true),
            ("/admin/../x", "/admin/../x", true),
            ("/a|b?c[]=1", "/a|b?c[]=1", true),
            ("/x", "/admin/../x", false),
            ("/~x", "/%7Ex", false),
            ("/a%2Fb", "/a/b", false),
            ("/a%2Fb", "/a%2FB", false),
            ("/%zz", "/%ZZ", false),
            ("/x", "//x", false),
            ("/x", "/x/", false),
            ("/x", "/x?", false),
            ("/x?a=1", "/x?a=2", false),
        ] {
            assert_eq!(
                passes(&format!("http://a{signed}"), &["a"], received, &[]),
                expected,
                "{signed} {received}"
            );
        }
    }

    #[test]
    fn a_public_url_replaces_the_host_and_the_prefix() {
        let stripped: PublicUrl = "https://pub.example/api/".parse().unwrap();
        let moved = stripped.clone().forwarded_to("v1/");
        for (public, signed, received, expected) in [
            (&stripped, "https://pub.example/api/x?q", "/x?q", true),
            (&stripped, "https://PUB.example:443/api", "/", true),
            (&stripped, "https://pub.example/api/a/../x", "/x", true),
            (&moved, "https://pub.example/api/x", "/v1/x", true),
            (&moved, "https://pub.example/api/x", "/x", false),
            (&stripped, "https://pub.example/api/x", "/api/x", false),
            (&stripped, "https://pub.example/apix", "/x", false),
            (&stripped, "https://pub.example/api/../x", "/x", false),
            (&stripped, "https://other.example/api/x", "/x", false),
            (&stripped, "http://inner/x", "/x", false),
        ] {
            assert_eq!(
                passes(signed, &["inner"], received, std::slice::from_ref(public)),
                expected,
                "{signed} {received}"
            );
        }
    }
}
