//! Which certificates a CRL covers, and for which reasons (RFC 5280 section 6.3.3).

use std::ops::{BitAnd, BitOr};

use x509_parser::oid_registry as oid;
use x509_parser::prelude::X509Certificate;

use super::Flaw;
use crate::pki::asn1::{self, Element, tag};
use crate::pki::name::NameHash;

/// An issuing distribution point. The default covers all of the issuer's certificates.
#[derive(Default)]
pub(in crate::pki) struct Scope {
    names: Option<Vec<PointName>>,
    reasons: Option<Reasons>,
    excludes_leaves: bool,
    excludes_authorities: bool,
}

#[derive(PartialEq)]
enum PointName {
    Directory(NameHash),
    Other(Vec<u8>),
}

/// A set of reasons for revoking: the first two octets of `ReasonFlags`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::pki) struct Reasons(u16);

impl Scope {
    pub(super) fn read(extension: &[u8], issuer: &[u8]) -> Result<Self, Flaw> {
        let mut scope = Self::default();
        for field in asn1::fields(extension).ok_or(Flaw::Damaged)? {
            let is_set = field.content != [0];
            match (0..=5)
                .find(|number| field.is_context(*number))
                .ok_or(Flaw::Damaged)?
            {
                0 => scope.names = Some(point_names(&field, issuer).ok_or(Flaw::Damaged)?),
                1 => scope.excludes_authorities |= is_set,
                2 => scope.excludes_leaves |= is_set,
                3 => scope.reasons = Some(Reasons::read(&field)),
                4 if is_set => return Err(Flaw::Indirect),
                // Attribute certificates only.
                5 if is_set => (scope.excludes_leaves, scope.excludes_authorities) = (true, true),
                _ => {}
            }
        }
        Ok(scope)
    }

    /// The reasons for which `certificate`, of the same issuer, would be listed.
    pub(in crate::pki) fn reasons_for(&self, certificate: &X509Certificate<'_>) -> Reasons {
        if if certificate.is_ca() {
            self.excludes_authorities
        } else {
            self.excludes_leaves
        } {
            return Reasons::NONE;
        }
        let (own, issuer) = (
            self.reasons.unwrap_or(Reasons::ALL),
            certificate.issuer().as_raw(),
        );
        let Some(names) = &self.names else { return own };
        // Every certificate has its issuer's name for a distribution point.
        if names.contains(&PointName::Directory(NameHash::of(issuer))) {
            return own;
        }
        let extensions = certificate.extensions().iter();
        let points =
            extensions.filter(|found| found.oid == oid::OID_X509_EXT_CRL_DISTRIBUTION_POINTS);
        let reasons_at = |point: Element<'_>| {
            let fields = point.children()?;
            let field = |number| fields.iter().find(|field| field.is_context(number));
            let is_ours = point_names(field(0)?, issuer)?
                .iter()
                .any(|name| names.contains(name));
            // A point with a `cRLIssuer` is for an indirect CRL.
            (is_ours && field(2).is_none()).then(|| field(1).map_or(Reasons::ALL, Reasons::read))
        };
        let points = points
            .filter_map(|extension| asn1::fields(extension.value))
            .flatten();
        own & points
            .filter_map(reasons_at)
            .fold(Reasons::NONE, BitOr::bitor)
    }
}

/// The names of a `DistributionPointName`, which may be relative to the issuer's.
fn point_names(field: &Element<'_>, issuer: &[u8]) -> Option<Vec<PointName>> {
    let [choice] = field.children()?[..] else {
        return None;
    };
    if choice.is_context(1) {
        let parts = [
            asn1::split(issuer)?.content,
            &asn1::encode(tag::SET, &[choice.content]),
        ];
        return Some(vec![PointName::Directory(NameHash::of(&asn1::encode(
            tag::SEQUENCE,
            &parts,
        )))]);
    }
    let name = |name: Element<'_>| match name.is_context(4) {
        true => PointName::Directory(NameHash::of(name.content)),
        false => PointName::Other(name.raw.to_vec()),
    };
    Some(choice.children()?.into_iter().map(name).collect())
}

impl Reasons {
    pub(in crate::pki) const NONE: Self = Self(0);
    /// The first flag is unused.
    pub(in crate::pki) const ALL: Self = Self(0x7f80);

    fn read(bits: &Element<'_>) -> Self {
        let octet = |at: usize| bits.content.get(at).copied().unwrap_or(0);
        Self(u16::from_be_bytes([octet(1), octet(2)])) & Self::ALL
    }
}

impl BitAnd for Reasons {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl BitOr for Reasons {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}
