//! Finds the settings with which reqwest would send a secret outside the seal.
//!
//! reqwest adds default headers and cookies beneath every layer. They would go on the outer message
//! of a sealed request, in the clear.

use std::fmt;
use std::sync::Arc;

use reqwest::Client;

/// Why a client must not carry sealed requests.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Leak {
    /// The client has a default header of this name.
    DefaultHeader(Arc<str>),
    CookieStore,
    /// The client's settings cannot be read, as when a later reqwest describes them in another way.
    Unknown,
}

impl Leak {
    /// The first leak in the settings of `client`.
    ///
    /// reqwest shows these settings only through `Debug`, so this parses that text. Whatever is not
    /// known to be harmless counts as a leak.
    pub(crate) fn of(client: &Client) -> Option<Self> {
        let text = format!("{client:?}");
        let Some((before, mut rest)) = text.split_once("default_headers: {") else {
            return Some(Self::Unknown);
        };
        if before.contains("cookie_store") {
            return Some(Self::CookieStore);
        }

        while !rest.starts_with('}') {
            let Some((header, after)) = DefaultHeader::parse(rest) else {
                return Some(Self::Unknown);
            };
            if !header.is_harmless() {
                return Some(Self::DefaultHeader(header.name.into()));
            }
            rest = after.strip_prefix(", ").unwrap_or(after);
        }
        None
    }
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
        f.write_str(
            ": leave them out of the ClientBuilder, and set them on each request or in middleware \
             above the layer",
        )
    }
}

/// One entry in the `Debug` text of a client's default headers.
struct DefaultHeader<'a> {
    name: &'a str,
    /// Empty if the value is marked as sensitive.
    value: &'a str,
}

impl<'a> DefaultHeader<'a> {
    /// Reads `"NAME": "VALUE"` or `"NAME": Sensitive`, and also returns the text after it.
    fn parse(text: &'a str) -> Option<(Self, &'a str)> {
        let (name, rest) = text.strip_prefix('"')?.split_once("\": ")?;
        if let Some(after) = rest.strip_prefix("Sensitive") {
            return Some((Self { name, value: "" }, after));
        }

        let rest = rest.strip_prefix('"')?;
        let (closing_quote, _) = rest
            .match_indices('"')
            .find(|(at, _)| !rest[..*at].ends_with('\\'))?;
        let value = &rest[..closing_quote];
        Some((Self { name, value }, &rest[closing_quote + 1..]))
    }

    fn is_harmless(&self) -> bool {
        match self.name {
            // reqwest gives every client this header.
            "accept" => self.value == "*/*",
            // The layer copies a request's user agent to the outer message anyway.
            "user-agent" => true,
            _ => false,
        }
    }
}
