//! Media types in a normal form, so that comparing two is comparing their text.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;

use crate::ParseError;

/// A media type with its parameters, which compares as section 6 of the cryptoURL draft says.
///
/// The type and the parameters' names ignore case; their values do not. Order, whitespace and
/// quotes do not count.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct MediaType(String);

impl MediaType {
    /// Whether this is a `text/` type, whose line breaks are normalised before hashing.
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

        // The normal form has its parameters sorted, with names in lower case.
        let mut parameters = BTreeMap::new();
        for (name, value) in parsed.params.iter() {
            let name = name.as_str().to_ascii_lowercase();
            // Readers differ on which of two values counts, so neither can be vouched for.
            if parameters.insert(name, value.unquoted_str()).is_some() {
                return Err(invalid(&"a parameter is repeated"));
            }
        }

        let mut normal = parsed.essence().to_string().to_ascii_lowercase();
        for (name, value) in parameters {
            normal += &match &*value {
                "" => format!(";{name}=\"\""),
                value => format!(";{name}={}", mediatype::Value::quote(value)),
            };
        }
        Ok(Self(normal))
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
