//! What reqwest adds beneath every layer, and so outside a seal.

use std::fmt;
use std::sync::Arc;

use reqwest::Client;

/// Why a client must not carry sealed requests.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Leak {
    DefaultHeader(Arc<str>),
    CookieStore,
    /// A later reqwest describes its settings in another way.
    Unknown,
}

impl Leak {
    /// reqwest shows these settings only through `Debug`. Whatever is not known to be harmless
    /// counts.
    pub(crate) fn of(client: &Client) -> Option<Self> {
        let text = format!("{client:?}");
        let Some((before, mut rest)) = text.split_once("default_headers: {") else {
            return Some(Self::Unknown);
        };
        if before.contains("cookie_store") {
            return Some(Self::CookieStore);
        }
        while !rest.starts_with('}') {
            let Some((name, value, after)) = entry(rest) else {
                return Some(Self::Unknown);
            };
            // The first is reqwest's own, and the second is copied outside anyway.
            if !matches!((name, value), ("accept", "*/*") | ("user-agent", _)) {
                return Some(Self::DefaultHeader(name.into()));
            }
            rest = after.strip_prefix(", ").unwrap_or(after);
        }
        None
    }
}

/// Reads `"NAME": "VALUE"` or `"NAME": Sensitive`.
fn entry(text: &str) -> Option<(&str, &str, &str)> {
    let (name, rest) = text.strip_prefix('"')?.split_once("\": ")?;
    if let Some(rest) = rest.strip_prefix("Sensitive") {
        return Some((name, "", rest));
    }
    let rest = rest.strip_prefix('"')?;
    let (end, _) = rest
        .match_indices('"')
        .find(|(at, _)| !rest[..*at].ends_with('\\'))?;
    Some((name, &rest[..end], &rest[end + 1..]))
}

impl fmt::Display for Leak {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::DefaultHeader(name) => write!(
                f,
                "reqwest would add the default header {name} outside the seal"
            )?,
            Self::CookieStore => {
                f.write_str("reqwest would add its cookie store's cookies outside the seal")?
            }
            Self::Unknown => f.write_str(
                "reqwest's default headers cannot be read, and would go outside the seal",
            )?,
        }
        f.write_str(": leave them out of the ClientBuilder, and set them on each request or in middleware above the layer")
    }
}
