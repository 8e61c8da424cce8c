//! What one URL asks of the content.

use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderValue};

use super::MediaType;
use crate::crypto_url::{Datum, Error, ErrorKind};

/// The content data of one URL that the profile does not ignore.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(in crate::crypto_url) struct ContentCheck {
    /// The content must have all of these hashes.
    pub(in crate::crypto_url) hashes: Vec<Datum>,
    /// The URL's `content_type`. A text type also has line breaks normalised before hashing.
    pub(in crate::crypto_url) media_type: Option<MediaType>,
    /// Whether a response's `Content-Type` is removed, and not compared.
    pub(in crate::crypto_url) drops_type: bool,
}

impl ContentCheck {
    /// Compares a response's `Content-Type` with each of `checks`, and then leaves only a type that
    /// the caller's own URL vouches for. That URL's check is the first; redirects added the others.
    pub(in crate::crypto_url) fn settle_type(
        checks: &[Self],
        headers: &mut HeaderMap,
    ) -> Result<(), Error> {
        for check in checks.iter().filter(|check| !check.drops_type) {
            for line in headers.get_all(CONTENT_TYPE) {
                check.compare_type(line.as_bytes())?;
            }
        }

        // The header is set even if it was missing, since a reader would otherwise guess the type.
        if let Some(first) = checks.first()
            && !first.drops_type
            && let Some(vouched) = &first.media_type
        {
            let value = HeaderValue::try_from(vouched.to_string()).expect("it is printable ASCII");
            headers.insert(CONTENT_TYPE, value);
        } else {
            headers.remove(CONTENT_TYPE);
        }
        Ok(())
    }

    /// Checks one `Content-Type` line. If the URL has no type, any line fails: the hash does not
    /// cover it, so a mirror could change how the bytes are read (section 6).
    fn compare_type(&self, line: &[u8]) -> Result<(), Error> {
        let actual = String::from_utf8_lossy(line).parse::<MediaType>();
        let message = match (actual, &self.media_type) {
            (Ok(actual), Some(expected)) if *expected == actual => return Ok(()),
            (Ok(actual), Some(expected)) => {
                format!("the response's Content-Type is {actual}, expected {expected}")
            }
            (Ok(actual), None) => format!(
                "the response has a Content-Type that the URL does not vouch for: add {} to the URL, or use the download profile",
                Datum::from(actual)
            ),
            (Err(error), _) => format!("the response's Content-Type is malformed: {error}"),
        };
        Err(Error::new(ErrorKind::WrongType, message))
    }
}
