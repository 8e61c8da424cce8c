//! What one URL asks of the content.

use http::HeaderMap;
use http::header::CONTENT_TYPE;

use super::MediaType;
use crate::crypto_url::{Datum, Error, ErrorKind};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(in crate::crypto_url) struct ContentCheck {
    pub(in crate::crypto_url) hashes: Vec<Datum>,
    pub(in crate::crypto_url) media_type: Option<MediaType>,
    /// `Content-Type` is removed, and not compared.
    pub(in crate::crypto_url) drops_type: bool,
}

impl ContentCheck {
    /// Compares `Content-Type` for each check, and leaves the one that the first, the caller's own,
    /// vouches for.
    pub(in crate::crypto_url) fn settle_type(
        checks: &[Self],
        headers: &mut HeaderMap,
    ) -> Result<(), Error> {
        for check in checks.iter().filter(|check| !check.drops_type) {
            headers
                .get_all(CONTENT_TYPE)
                .iter()
                .try_for_each(|line| check.compare(line.as_bytes()))?;
        }
        // It is set even if it was missing, since a reader would otherwise guess.
        match checks
            .first()
            .and_then(|check| check.media_type.as_ref().filter(|_| !check.drops_type))
        {
            Some(vouched) => headers.insert(
                CONTENT_TYPE,
                vouched
                    .to_string()
                    .try_into()
                    .expect("it is printable ASCII"),
            ),
            None => headers.remove(CONTENT_TYPE),
        };
        Ok(())
    }

    fn compare(&self, line: &[u8]) -> Result<(), Error> {
        let wrong = |message: &dyn std::fmt::Display| Error::new(ErrorKind::WrongType, message);
        let actual: MediaType = String::from_utf8_lossy(line).parse().map_err(|error| {
            wrong(&format_args!(
                "the response's Content-Type is malformed: {error}"
            ))
        })?;
        match &self.media_type {
            Some(expected) if *expected == actual => Ok(()),
            Some(expected) => Err(wrong(&format_args!(
                "the response's Content-Type is {actual}, expected {expected}"
            ))),
            None => Err(wrong(&format_args!(
                "the response has a Content-Type that the URL does not vouch for: add {} to the URL, or use the download profile",
                Datum::from(actual)
            ))),
        }
    }
}
