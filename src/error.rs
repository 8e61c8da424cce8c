//! What the crate's errors have in common.

use std::fmt;
use std::sync::Arc;

use crate::support::login;

/// Any error, as tower passes it between services.
pub type BoxError = Box<dyn std::error::Error + Send + Sync>;

/// An opaque error keeps these in a box, so that a `Result` is hardly larger than its value.
#[derive(Clone)]
pub(crate) struct Details<K> {
    pub(crate) kind: K,
    pub(crate) message: String,
    pub(crate) source: Option<Arc<dyn std::error::Error + Send + Sync>>,
}

/// Defines an opaque error with a kind, a message that names the cause, and perhaps a source.
macro_rules! opaque_error {
    ($(#[$doc:meta])* $vis:vis $name:ident, $kind:ty $(, $field:ident: $type:ty)*) => {
        $(#[$doc])*
        #[derive(Clone)]
        $vis struct $name {
            details: Box<$crate::error::Details<$kind>>,
            $($field: $type,)*
        }

        impl $name {
            /// What went wrong, for code to match on. The `Display` text has the details.
            $vis fn kind(&self) -> $kind {
                self.details.kind
            }

            #[cold]
            #[inline(never)]
            pub(crate) fn new(kind: $kind, message: impl std::fmt::Display) -> Self {
                let details = $crate::error::Details { kind, message: message.to_string(), source: None };
                Self { details: Box::new(details), $($field: Default::default()),* }
            }

            #[allow(dead_code, reason = "not every kind of error has a source")]
            pub(crate) fn caused_by(mut self, source: impl Into<$crate::BoxError>) -> Self {
                self.details.source = Some(source.into().into());
                self
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.write_str(&self.details.message)
            }
        }

        // `unwrap` and `main` print this form, so it leads with the words.
        impl std::fmt::Debug for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                write!(f, "{:?}: {}", self.kind(), $crate::error::Causes(self))
            }
        }

        impl std::error::Error for $name {
            fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
                self.details.source.as_deref().map(|source| source as _)
            }
        }
    };
}
pub(crate) use opaque_error;

/// Text that is not the id, fingerprint, URL or other value it was parsed as.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ParseError(Box<str>);

impl ParseError {
    pub(crate) fn new(what: &str, text: &str, cause: impl fmt::Display) -> Self {
        let text = if text.contains("//") {
            login::hide_in_malformed(text)
        } else {
            text.into()
        };
        Self(format!("\"{}\" is not {what}: {cause}", Escaped(&text)).into())
    }
}

impl fmt::Display for ParseError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for ParseError {}

/// Shows a peer's text so that it cannot forge a log line, drive a terminal or fill either.
pub(crate) struct Escaped<'a>(pub(crate) &'a str);

impl fmt::Display for Escaped<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut chars = self.0.chars();
        for c in chars.by_ref().take(256) {
            match c {
                '"' | '\'' => write!(f, "{c}")?,
                _ => write!(f, "{}", c.escape_debug())?,
            }
        }
        if chars.next().is_some() {
            f.write_str("…")
        } else {
            Ok(())
        }
    }
}

/// Shows an error and its sources on one line.
pub(crate) struct Causes<'a>(pub(crate) &'a (dyn std::error::Error + 'static));

impl fmt::Display for Causes<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.0)?;
        sources(self.0)
            .skip(1)
            .try_for_each(|source| write!(f, ": {source}"))
    }
}

/// An error, then each of its sources.
pub(crate) fn sources<'a>(
    error: &'a (dyn std::error::Error + 'static),
) -> impl Iterator<Item = &'a (dyn std::error::Error + 'static)> {
    std::iter::successors(Some(error), |error| error.source())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_peers_text_stays_text() {
        assert_eq!(
            Escaped("a\r\n\x1b[2J\u{202e}é").to_string(),
            r"a\r\n\u{1b}[2J\u{202e}é"
        );
        assert_eq!(
            Escaped(&"x".repeat(9000)).to_string(),
            "x".repeat(256) + "…"
        );
    }
}
