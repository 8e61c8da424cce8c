//! The URL that requesters use for a responder behind a proxy.

use std::fmt;
use std::str::FromStr;

use iri_string::types::UriStr;

use super::Origin;
use super::path::{same_path, strip_segments};
use crate::ParseError;
use crate::fetch::invalid_url;

/// The URL at which requesters reach a responder, when a proxy changes the host or the path on the
/// way.
///
/// ```
/// # use tower_httpsec::httpsec::PublicUrl;
/// // The proxy passes https://example.com/api/orders on as /orders.
/// let url: PublicUrl = "https://example.com/api".parse()?;
/// // The proxy passes it on as /internal/orders.
/// let url = url.forwarded_to("/internal");
/// # Ok::<(), tower_httpsec::ParseError>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PublicUrl {
    /// The URL that requesters use, with no slash at its end.
    base: String,
    /// The path that the proxy puts in place of the path of `base`, with no slash at its end.
    forwarded_to: String,
}

impl PublicUrl {
    /// Says that the proxy puts `prefix` where the public URL's path was. By default it puts
    /// nothing there.
    #[must_use]
    pub fn forwarded_to(mut self, prefix: &str) -> Self {
        self.forwarded_to = prefix
            .split('/')
            .filter(|part| !part.is_empty())
            .map(|part| format!("/{part}"))
            .collect();
        self
    }

    /// Whether `signed_url` lies under this URL, and the proxy would pass it on as `received_path`.
    pub(super) fn covers(&self, signed_url: &str, received_path: &str) -> bool {
        let Some((signed_origin, signed_path)) = Origin::split(signed_url) else {
            return false;
        };
        let Some((public_origin, public_prefix)) = Origin::split(&self.base) else {
            return false;
        };
        let Some(signed_rest) = strip_segments(signed_path, public_prefix) else {
            return false;
        };
        let Some(received_rest) = strip_segments(received_path, &self.forwarded_to) else {
            return false;
        };
        signed_origin == public_origin && same_path(signed_rest, received_rest)
    }
}

impl FromStr for PublicUrl {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let is_http_url = UriStr::new(text).is_ok() && Origin::split(text).is_some();
        if !is_http_url || text.contains(['?', '#']) {
            let cause =
                "expected a scheme, a host and perhaps a path, such as https://example.com/api";
            return Err(invalid_url("a public URL", text, cause));
        }
        Ok(Self {
            base: text.trim_end_matches('/').to_owned(),
            forwarded_to: String::new(),
        })
    }
}

impl fmt::Display for PublicUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.base)
    }
}
