//! Distinguished names.

use x509_parser::objects::{oid_registry, oid2abbrev};
use x509_parser::prelude::{AttributeTypeAndValue, FromDer, X509Name};

use super::asn1;
use crate::primitives::hash::sha256;

/// Equal for names that differ only in case, spacing or string type (RFC 5280 section 7.1).
///
/// A CA that changes its software may spell its name anew in its CRLs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct NameHash([u8; 32]);

impl NameHash {
    pub(super) fn of(name: &[u8]) -> Self {
        let Ok((_, parsed)) = X509Name::from_der(name) else {
            return Self(sha256(name));
        };
        let parts = parsed.iter().map(|part| {
            let mut attributes: Vec<_> = part.iter().map(folded).collect();
            attributes.sort_unstable();
            sha256(attributes.as_flattened())
        });
        Self(sha256(parts.collect::<Vec<_>>().as_flattened()))
    }
}

fn folded(attribute: &AttributeTypeAndValue<'_>) -> [u8; 32] {
    let value = attribute.attr_value();
    let text = asn1::string(value).map(|text| {
        text.split_whitespace()
            .collect::<Vec<_>>()
            .join(" ")
            .to_lowercase()
    });
    let value = text.as_ref().map_or(value.data, String::as_bytes);
    sha256(
        [attribute.attr_type().as_bytes(), value]
            .map(sha256)
            .as_flattened(),
    )
}

/// Such as `O=Example, CN=root`, in the order of the DER.
pub(super) fn to_text(name: &[u8]) -> String {
    let Ok((_, parsed)) = X509Name::from_der(name) else {
        return "(a damaged name)".into();
    };
    let attributes = parsed.iter_attributes().map(|attribute| {
        let id = attribute.attr_type();
        let label =
            oid2abbrev(id, oid_registry()).map_or_else(|_| id.to_id_string(), str::to_owned);
        format!(
            "{label}={}",
            asn1::string(attribute.attr_value()).unwrap_or_default()
        )
    });
    attributes.collect::<Vec<_>>().join(", ")
}
