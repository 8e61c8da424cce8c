//! Distinguished names: comparing them, and showing them to people.

use x509_parser::objects::{oid_registry, oid2abbrev};
use x509_parser::prelude::{AttributeTypeAndValue, FromDer, X509Name};

use super::asn1;
use crate::primitives::hash::sha256;

/// A hash of a distinguished name, which is equal for names that differ only in case, spacing or
/// string type (RFC 5280 section 7.1).
///
/// Names are not compared by their bytes, because a CA that changes its software may spell its name
/// anew in its CRLs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct NameHash([u8; 32]);

impl NameHash {
    /// Hashes a DER name. A name that cannot be parsed is equal only to the same bytes.
    pub(super) fn of(name: &[u8]) -> Self {
        let Ok((_, parsed)) = X509Name::from_der(name) else {
            return Self(sha256(name));
        };

        // A name is a list of parts, whose order matters. Each part is a set of attributes.
        let mut part_hashes = Vec::new();
        for part in parsed.iter() {
            let mut attribute_hashes: Vec<_> = part.iter().map(hash_attribute).collect();
            attribute_hashes.sort_unstable();
            part_hashes.push(sha256(attribute_hashes.as_flattened()));
        }
        Self(sha256(part_hashes.as_flattened()))
    }
}

fn hash_attribute(attribute: &AttributeTypeAndValue<'_>) -> [u8; 32] {
    let value = attribute.attr_value();
    let type_hash = sha256(attribute.attr_type().as_bytes());
    let value_hash = match asn1::string(value) {
        Some(text) => sha256(normalize(&text).as_bytes()),
        None => sha256(value.data),
    };
    sha256([type_hash, value_hash].as_flattened())
}

/// Puts `text` in lower case, with single spaces between its words.
fn normalize(text: &str) -> String {
    let words: Vec<_> = text.split_whitespace().collect();
    words.join(" ").to_lowercase()
}

/// Shows a DER name as text such as `O=Example, CN=root`, in the order of its encoding.
pub(super) fn to_text(name: &[u8]) -> String {
    let Ok((_, parsed)) = X509Name::from_der(name) else {
        return "(a damaged name)".into();
    };
    let attributes: Vec<_> = parsed.iter_attributes().map(attribute_to_text).collect();
    attributes.join(", ")
}

fn attribute_to_text(attribute: &AttributeTypeAndValue<'_>) -> String {
    let oid = attribute.attr_type();
    let value = asn1::string(attribute.attr_value()).unwrap_or_default();
    match oid2abbrev(oid, oid_registry()) {
        Ok(abbreviation) => format!("{abbreviation}={value}"),
        Err(_) => format!("{}={value}", oid.to_id_string()),
    }
}
