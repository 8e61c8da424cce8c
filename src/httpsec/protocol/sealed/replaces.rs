//! The field in which a requester names the tokens that it has dropped after a 401.

use http::{HeaderMap, HeaderName, HeaderValue};

use crate::httpsec::Error;
use crate::httpsec::protocol::Token;

pub(crate) const FIELD: HeaderName = HeaderName::from_static("httpsec-replaces");

/// Adds a line for each token to the fields that are to be sealed.
pub(crate) fn write(tokens: &[Token], fields: &mut HeaderMap) -> Result<(), Error> {
    for token in tokens {
        let line = HeaderValue::try_from(token.encode()).expect("base64 is a valid value");
        fields.try_append(FIELD, line).map_err(Error::malformed)?;
    }
    Ok(())
}

/// Takes the field out of those that were opened. A line that is no token names none that could be
/// ended.
pub(crate) fn take(fields: &mut HeaderMap) -> Vec<Token> {
    // Few requests have the field, and comparing a few names costs less than hashing this one.
    if !fields.keys().any(|name| name == FIELD) {
        return Vec::new();
    }
    let lines = fields.get_all(FIELD).iter();
    let tokens = lines
        .filter_map(|line| Token::decode(line.to_str().ok()?))
        .collect();
    fields.remove(FIELD);
    tokens
}
