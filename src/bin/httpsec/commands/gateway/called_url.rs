//! The URL by which a peer called the gateway.
//!
//! It gives the host and the scheme for the forwarding headers, and the base under which the
//! application's redirects are put.

use http::header::HOST;
use http::uri::Authority;
use http::{Request, Uri};
use tower_httpsec::httpsec::{PublicUrl, SignedUrl};

use crate::proxy::location::{self, Base};

pub(super) enum CalledUrl {
    /// The URL that the peer signed with HTTPsec.
    Signed(SignedUrl),
    /// Under HTTPSY alone nothing is signed. This is the request's host, which TLS covers, if the
    /// request has a valid one.
    Unsigned(Option<Authority>),
}

impl CalledUrl {
    /// Takes the signed URL that the server layer left in the extensions, or else reads the host.
    pub(super) fn take_from<B>(request: &mut Request<B>) -> Self {
        if let Some(url) = request.extensions_mut().remove::<SignedUrl>() {
            return Self::Signed(url);
        }
        if let Some(authority) = request.uri().authority() {
            return Self::Unsigned(Some(authority.clone()));
        }
        let host = request.headers().get(HOST);
        Self::Unsigned(host.and_then(|host| Authority::try_from(host.as_bytes()).ok()))
    }

    /// The URL's scheme and authority. It is `None` if the host is missing, or has a character
    /// that could add to a header such as `Forwarded`.
    pub(super) fn origin(&self) -> Option<Base<'_>> {
        let (scheme, authority) = match self {
            Self::Signed(url) => {
                let (scheme, rest) = url.as_str().split_once("://")?;
                (scheme, rest.split(['/', '?']).next()?)
            }
            Self::Unsigned(host) => ("httpsy", host.as_ref()?.as_str()),
        };
        let is_plain = authority
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || b"-._~+:[]".contains(&byte));
        is_plain.then_some(Base {
            scheme,
            authority,
            prefix: "",
        })
    }

    /// The URL by which this peer reaches `path` on the gateway. It is `None` if the proxy in front
    /// does not publish that path.
    pub(super) fn url_of(&self, path: &str, publication: &Publication) -> Option<String> {
        let path = location::strip_prefix(path, &publication.forwarded_prefix)?;
        let prefix = match self {
            Self::Signed(url) => publication.prefix_of(url.as_str()),
            Self::Unsigned(_) => "",
        };

        let url = match self.origin() {
            Some(origin) if !origin.scheme.eq_ignore_ascii_case("httpsy") => {
                location::join(Some(Base { prefix, ..origin }), path)
            }
            // An HTTPSY URL is signed without its locators, so only the client knows the whole of
            // it. A bare path keeps whichever origin the client used.
            _ => location::join(None, &format!("{prefix}{path}")),
        };
        Some(url)
    }
}

/// How a proxy in front publishes the gateway.
///
/// With the public URL `https://shop.example/api` and the forwarded prefix `/v1`, a peer calls
/// `https://shop.example/api/orders`, and the gateway receives `/v1/orders`.
pub(super) struct Publication {
    /// The values of `--public-url`.
    urls: Vec<Uri>,
    /// The value of `--forwarded-prefix`, with no slash at its end.
    forwarded_prefix: String,
}

impl Publication {
    pub(super) fn new(public_urls: &[PublicUrl], forwarded_prefix: &str) -> anyhow::Result<Self> {
        let urls = public_urls
            .iter()
            .map(|url| url.to_string().parse())
            .collect::<Result<_, _>>()?;
        let forwarded_prefix = forwarded_prefix
            .split('/')
            .filter(|segment| !segment.is_empty())
            .flat_map(|segment| ["/", segment])
            .collect();
        Ok(Self {
            urls,
            forwarded_prefix,
        })
    }

    /// The longest path among the public URLs that `signed_url` is under, or else the empty path.
    fn prefix_of(&self, signed_url: &str) -> &str {
        self.urls
            .iter()
            .filter_map(base_of)
            .filter(|base| base.strip(signed_url).is_some())
            .map(|base| base.prefix)
            .max_by_key(|prefix| prefix.len())
            .unwrap_or_default()
    }
}

fn base_of(url: &Uri) -> Option<Base<'_>> {
    Some(Base {
        scheme: url.scheme_str()?,
        authority: url.authority()?.as_str(),
        prefix: url.path().trim_end_matches('/'),
    })
}
