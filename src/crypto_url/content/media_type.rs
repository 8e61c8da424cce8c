use std::fmt;
use std::str::FromStr;

use crate::ParseError;

/// A media type with its parameters, which compares as section 6 says.
///
/// The type and the parameters' names ignore case; their values do not. Order, whitespace and
/// quotes do not count.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct MediaType(String);

impl MediaType {
    /// Whether line breaks are normalised before hashing.
    pub fn is_text(&self) -> bool {
        self.0.starts_with("text/")
    }
}

impl FromStr for MediaType {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let invalid = |cause: &dyn fmt::Display| ParseError::new("a media type", text, cause);
        if !text.bytes().all(|byte| matches!(byte, b'\t' | b' '..=b'~')) {
            return Err(invalid(&"it must be printable ASCII"));
        }
        let parsed = mediatype::MediaType::parse(text.trim()).map_err(|error| invalid(&error))?;
        let mut parameters: Vec<_> = parsed
            .params
            .iter()
            .map(|(name, value)| (name.as_str().to_ascii_lowercase(), value.unquoted_str()))
            .collect();
        parameters.sort();
        // Readers differ on which of the two counts.
        if parameters.windows(2).any(|pair| pair[0].0 == pair[1].0) {
            return Err(invalid(&"a parameter is repeated"));
        }
        let parameters = parameters.iter().map(|(name, value)| match &**value {
            "" => format!(";{name}=\"\""),
            value => format!(";{name}={}", mediatype::Value::quote(value)),
        });
        Ok(Self(
            parsed.essence().to_string().to_ascii_lowercase() + &parameters.collect::<String>(),
        ))
    }
}

impl fmt::Display for MediaType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

impl fmt::Debug for MediaType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "MediaType({self})")
    }
}
