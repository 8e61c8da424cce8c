//! What the URL of `fetch` names.

use anyhow::{Result, bail};
use http::Uri;
use tower_httpsec::crypto_url::CryptoUrl;

use crate::client::{parse_url, url};
use crate::login;

pub(super) enum Target {
    /// An ordinary URL, whose response HTTPsec or HTTPSY must verify.
    Web(Uri),
    /// A crypto URL for something on a server, and the URL within it.
    Link { link: CryptoUrl, url: Uri },
    /// A crypto URL for a local file.
    File(CryptoUrl),
}

impl Target {
    pub(super) fn parse(text: &str) -> Result<Self> {
        let Some(link) = parse_link(text)? else {
            return Ok(Self::Web(parse_url(text)?));
        };

        let (scheme, _) = link.target().split_once(':').unwrap_or_default();
        match scheme.to_ascii_lowercase().as_str() {
            "http" | "https" | "httpsy" => {
                let url = parse_url(link.target())?;
                Ok(Self::Link { link, url })
            }
            "file" => Ok(Self::File(link)),
            _ => bail!(
                "{} is not an http, https, httpsy or file URL",
                login::hide(link.target())
            ),
        }
    }

    /// The URL to request, which a file does not have.
    pub(super) fn url(&self) -> Option<&Uri> {
        match self {
            Self::Web(url) | Self::Link { url, .. } => Some(url),
            Self::File(_) => None,
        }
    }

    /// The name under which `-O` writes the body.
    pub(super) fn file_name(&self) -> &str {
        match self {
            Self::Web(url) | Self::Link { url, .. } => url::file_name(url.path()),
            Self::File(link) => url::file_name(link.target()),
        }
    }
}

/// Reads a `crypto:` URL, or a URL with a hash in its fragment. Any other gives `None`.
fn parse_link(text: &str) -> Result<Option<CryptoUrl>> {
    let is_crypto_url = text
        .split_once(':')
        .is_some_and(|(scheme, _)| scheme.eq_ignore_ascii_case("crypto"));
    if is_crypto_url {
        Ok(Some(text.parse()?))
    } else if text.contains("://") {
        Ok(CryptoUrl::from_fragment(text)?)
    } else {
        Ok(CryptoUrl::from_fragment(&format!("http://{text}"))?)
    }
}
