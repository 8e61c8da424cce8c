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
    /// With no slash at its end, like `forwarded_to`.
    base: String,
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

    pub(super) fn covers(&self, signed: &str, received: &str) -> bool {
        let Some(((origin, path), (own, prefix))) =
            Origin::split(signed).zip(Origin::split(&self.base))
        else {
            return false;
        };
        let rest = strip_segments(path, prefix).zip(strip_segments(received, &self.forwarded_to));
        origin == own && rest.is_some_and(|(signed, received)| same_path(signed, received))
    }
}

impl FromStr for PublicUrl {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        if UriStr::new(text).is_err() || Origin::split(text).is_none() || text.contains(['?', '#'])
        {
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
