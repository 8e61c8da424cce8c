//! Whether a signed URL names the request that carries it (section 4.4 of HTTPsec/1.0).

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
    pub(crate) headers: &'a HeaderMap,
    /// The authority that the connection itself proves, which for HTTPSY is the key-id and not
    /// `Host`.
    pub(crate) proven: Option<&'a str>,
}

impl Target<'_> {
    /// With public URLs, only they pass: the same path means another resource without the proxy.
    pub(crate) fn check(&self, signed: &str, public: &[PublicUrl]) -> Result<(), Error> {
        let host = self.host()?;
        let path = self.uri.path_and_query().map_or("/", |path| path.as_str());
        let passes = |signed: &str| match public {
            [] => Origin::split(signed).is_some_and(|(origin, rest)| {
                self.has_origin(&origin, host) && same_path(rest, path)
            }),
            _ => public.iter().any(|public| public.covers(signed, path)),
        };
        // A proxy may normalise. Never the other way round: routers tell `/admin/../x` from `/x`.
        if passes(signed) || normal_form(signed).is_some_and(|normal| passes(&normal)) {
            return Ok(());
        }
        let advice = advice(signed, path, public);
        let signed = login::hide(signed);
        let (signed, host, path) = (
            Escaped(&signed),
            Escaped(host.unwrap_or_default()),
            Escaped(path),
        );
        Err(mismatch(match public.first() {
            None => {
                format!("the signed URL is {signed}, but the request is for {host}{path}; {advice}")
            }
            Some(public) => format!(
                "the signed URL is {signed}, but the request is for {path} at the public URL {public}; {advice}"
            ),
        }))
    }

    fn host(&self) -> Result<Option<&str>, Error> {
        let mut lines = self.headers.get_all(HOST).iter().map(|line| line.to_str());
        let authority = self.uri.authority().map(|authority| authority.as_str());
        let scheme = self.uri.scheme_str().unwrap_or("http");
        match (lines.next(), lines.next()) {
            (None, _) => Ok(authority),
            (Some(Ok(host)), None)
                if authority.is_none_or(|other| {
                    Origin::new(scheme, other) == Origin::new(scheme, host)
                }) =>
            {
                Ok(Some(host))
            }
            _ => Err(mismatch(
                "the Host header is repeated, or is not the request's authority",
            )),
        }
    }

    fn has_origin(&self, signed: &Origin<'_>, host: Option<&str>) -> bool {
        let host = match signed.scheme {
            "httpsy" => self.proven,
            // Behind a proxy that ends TLS, https arrives as http. The reverse has no such excuse.
            "http" if self.uri.scheme_str() == Some("https") => None,
            _ => host,
        };
        host.is_some_and(|host| {
            host == signed.authority || Origin::new(signed.scheme, host) == Some(*signed)
        })
    }
}

/// What a proxy most likely did to the URL, and the setting that deals with it.
#[cold]
fn advice(signed: &str, received: &str, public: &[PublicUrl]) -> &'static str {
    let signed = Origin::split(signed).map_or(signed, |(_, path)| path);
    let ends_alike = |a: &[u8], b: &[u8]| a.ends_with(b) || b.ends_with(a);
    let [decoded_signed, decoded_received] =
        [signed, received].map(|path| Cow::from(percent_decode_str(path)));
    if ends_alike(&decoded_signed, &decoded_received)
        && !ends_alike(signed.as_bytes(), received.as_bytes())
    {
        "a proxy changed its escapes: add `nocanon` to Apache's ProxyPass, or leave the path out of nginx's proxy_pass"
    } else if public.is_empty() && same_path(signed, received) {
        "have the proxy pass Host on, or set the public URL (`public_url`, or `--public-url`)"
    } else {
        "if a proxy rewrites the path, set the public URL (`public_url`, or `--public-url`) and the prefix that takes \
         its place (`forwarded_to`, or `--forwarded-prefix`)"
    }
}

/// RFC 3986 section 6.2.2.
fn normal_form(url: &str) -> Option<String> {
    Some(
        UriStr::new(url)
            .ok()?
            .normalize()
            .to_dedicated_string()
            .into(),
    )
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
        Target {
            uri: &uri.parse().unwrap(),
            headers: &headers,
            proven: None,
        }
        .check(signed, public)
        .is_ok()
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
