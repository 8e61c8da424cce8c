//! What the URL of `fetch` names.

use anyhow::{Result, bail};
use http::Uri;
use tower_httpsec::crypto_url::CryptoUrl;

use crate::client::parse_url;
use crate::login;

pub(super) enum Target {
    /// Verified by HTTPsec or HTTPSY.
    Web(Uri),
    Link(CryptoUrl, Uri),
    File(CryptoUrl),
}

impl Target {
    pub(super) fn parse(text: &str) -> Result<Self> {
        let link = match text
            .get(..7)
            .is_some_and(|start| start.eq_ignore_ascii_case("crypto:"))
        {
            true => Some(text.parse()?),
            false if text.contains("://") => CryptoUrl::from_fragment(text)?,
            false => CryptoUrl::from_fragment(&format!("http://{text}"))?,
        };
        let Some(link) = link else {
            return Ok(Self::Web(parse_url(text)?));
        };
        match link
            .target()
            .split_once(':')
            .map(|(scheme, _)| scheme.to_ascii_lowercase())
            .as_deref()
        {
            Some("http" | "https" | "httpsy") => {
                parse_url(link.target()).map(|url| Self::Link(link, url))
            }
            Some("file") => Ok(Self::File(link)),
            _ => bail!(
                "{} is not an http, https, httpsy or file URL",
                login::hide(link.target())
            ),
        }
    }

    pub(super) fn url(&self) -> Option<&Uri> {
        match self {
            Self::Web(url) | Self::Link(_, url) => Some(url),
            Self::File(_) => None,
        }
    }

    pub(super) fn file_name(&self) -> &str {
        crate::client::url::file_name(match self {
            Self::Web(url) | Self::Link(_, url) => url.path(),
            Self::File(link) => link.target(),
        })
    }
}
