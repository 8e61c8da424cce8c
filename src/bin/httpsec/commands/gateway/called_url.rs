//! The URL by which a peer called the gateway.

use http::header::HOST;
use http::uri::Authority;
use http::{Request, Uri};
use tower_httpsec::httpsec::{PublicUrl, SignedUrl};

use crate::proxy::location::{self, Base};

pub(super) enum CalledUrl {
    Signed(SignedUrl),
    /// Under HTTPSY alone, where TLS covers the request's host.
    Unsigned(Option<Authority>),
}

/// How a proxy in front publishes the gateway.
pub(super) struct Publication {
    urls: Vec<Uri>,
    /// With no slash at its end.
    forwarded_prefix: String,
}

impl CalledUrl {
    pub(super) fn take_from<B>(request: &mut Request<B>) -> Self {
        request
            .extensions_mut()
            .remove()
            .map(Self::Signed)
            .unwrap_or_else(|| {
                let host = || request.headers().get(HOST)?.as_bytes().try_into().ok();
                Self::Unsigned(request.uri().authority().cloned().or_else(host))
            })
    }

    /// `None` if the host is missing, or has characters that would mean something in a header.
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

    /// The peer's URL for a path of the gateway, if it has one.
    pub(super) fn locate(&self, path: &str, publication: &Publication) -> Option<String> {
        let path = location::strip_prefix(path, &publication.forwarded_prefix)?;
        let prefix = match self {
            Self::Signed(url) => publication.prefix_of(url.as_str()),
            Self::Unsigned(_) => "",
        };
        // An HTTPSY URL is signed without its locators.
        Some(
            match self
                .origin()
                .filter(|origin| !origin.scheme.eq_ignore_ascii_case("httpsy"))
            {
                Some(origin) => location::join(Some(Base { prefix, ..origin }), path),
                None => location::join(None, &format!("{prefix}{path}")),
            },
        )
    }
}

impl Publication {
    pub(super) fn new(urls: &[PublicUrl], forwarded_prefix: &str) -> anyhow::Result<Self> {
        let segments = forwarded_prefix
            .split('/')
            .filter(|segment| !segment.is_empty());
        Ok(Self {
            urls: urls
                .iter()
                .map(|url| url.to_string().parse())
                .collect::<Result<_, _>>()?,
            forwarded_prefix: segments.flat_map(|segment| ["/", segment]).collect(),
        })
    }

    /// The path of the public URL that `signed` is under.
    fn prefix_of(&self, signed: &str) -> &str {
        let prefixes = self.urls.iter().filter_map(|url| {
            let prefix = url.path().trim_end_matches('/');
            Base {
                scheme: url.scheme_str()?,
                authority: url.authority()?.as_str(),
                prefix,
            }
            .strip(signed)?;
            Some(prefix)
        });
        prefixes
            .max_by_key(|prefix| prefix.len())
            .unwrap_or_default()
    }
}
