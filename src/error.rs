//! What the crate's errors have in common: the macro that defines each module's opaque `Error`, and
//! the wrappers that make a peer's text or a URL safe to put in a message.

use std::fmt;
use std::sync::Arc;

use crate::support::login;

/// Any error, as tower passes it between services.
pub type BoxError = Box<dyn std::error::Error + Send + Sync>;

/// The contents of an opaque error. They are boxed, so that a `Result` is hardly larger than its
/// value.
#[derive(Clone)]
pub(crate) struct Details<K> {
    pub(crate) kind: K,
    pub(crate) message: String,
    /// An `Arc`, so that the error can be cloned.
    pub(crate) source: Option<Arc<dyn std::error::Error + Send + Sync>>,
}

/// Defines an opaque error with a kind, a message that names the cause, and perhaps a source.
///
/// It takes the error's name, the type of its kind, and any further `field: Type`. Such fields
/// start with their default values.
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
                let details = $crate::error::Details {
                    kind,
                    message: message.to_string(),
                    source: None,
                };
                Self {
                    details: Box::new(details),
                    $($field: Default::default(),)*
                }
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

        // `unwrap` and `main` print this form, so it shows the messages and not the fields.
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

/// Text could not be parsed as an id, a fingerprint, a URL or another value.
///
/// The message quotes the text, and says what was expected.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ParseError(Box<str>);

impl ParseError {
    /// `what` names the expected value, as in "a public URL". If `text` looks like a URL, its login
    /// is hidden.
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

/// Shows a peer's text with its control characters escaped, so that it cannot forge a log line or
/// drive a terminal.
pub(crate) struct Escaped<'a>(pub(crate) &'a str);

impl Escaped<'_> {
    /// Text is cut after this many characters, so that a peer cannot flood a log.
    const MAX_CHARS: usize = 256;
}

impl fmt::Display for Escaped<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut chars = self.0.chars();
        for c in chars.by_ref().take(Self::MAX_CHARS) {
            match c {
                '"' | '\'' => write!(f, "{c}")?,
                _ => write!(f, "{}", c.escape_debug())?,
            }
        }
        if chars.next().is_some() {
            f.write_str("…")?;
        }
        Ok(())
    }
}

/// Shows the text of a URL in a message: [`Escaped`], and with `...` in place of any login.
pub(crate) struct RedactedUrl<'a>(pub(crate) &'a str);

impl fmt::Display for RedactedUrl<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Escaped(&login::hide(self.0)).fmt(f)
    }
}

/// Shows an error and its sources on one line.
pub(crate) struct Causes<'a>(pub(crate) &'a (dyn std::error::Error + 'static));

impl fmt::Display for Causes<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.0)?;
        for source in sources(self.0).skip(1) {
            write!(f, ": {source}")?;
        }
        Ok(())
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
