//! The sealed field in which a requester names the tokens that it has dropped after a 401.
//!
//! A 401 is not authenticated. An attacker on the path could hold a request back, forge a 401 for
//! it, and deliver the request after newer ones. The responder ends each token that this field
//! names, so such a request can no longer run.

use http::{HeaderMap, HeaderName, HeaderValue};

use crate::httpsec::Error;
use crate::httpsec::protocol::Token;
use crate::support::headers;

pub(crate) const FIELD: HeaderName = HeaderName::from_static("httpsec-replaces");

/// Adds a line for each token to the fields that are to be sealed.
pub(crate) fn write(tokens: &[Token], fields: &mut HeaderMap) -> Result<(), Error> {
    for token in tokens {
        let line = HeaderValue::try_from(token.encode()).expect("base64 is a valid value");
        fields.try_append(FIELD, line).map_err(Error::malformed)?;
    }
    Ok(())
}

/// Removes the field from a request's opened fields, and returns the tokens that it names.
///
/// A line that is not a token is skipped, since there is nothing that it could end.
pub(crate) fn take(fields: &mut HeaderMap) -> Vec<Token> {
    if !headers::has_rare(fields, &FIELD) {
        return Vec::new();
    }

    let tokens = fields
        .get_all(FIELD)
        .iter()
        .filter_map(|line| Token::decode(line.to_str().ok()?))
        .collect();
    fields.remove(FIELD);
    tokens
}
