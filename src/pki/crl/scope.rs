//! Which certificates a CRL covers, and for which reasons (RFC 5280 section 6.3.3).
//!
//! A CA may divide its revocations among several CRLs: by distribution point, by kind of
//! certificate, or by reason. That a CRL does not list a certificate means something only within
//! the CRL's scope.

use std::ops::{BitAnd, BitOr};

use const_oid::db::rfc5280::ID_CE_CRL_DISTRIBUTION_POINTS;
use der::Tag;
use x509_parser::prelude::X509Certificate;

use super::Flaw;
use crate::pki::asn1::{self, Element};
use crate::pki::name::NameHash;

/// The tag numbers of the fields of a CRL's `IssuingDistributionPoint` (RFC 5280 section 5.2.5).
mod issuing_point {
    pub(super) const NAME: u32 = 0;
    pub(super) const ONLY_USER_CERTS: u32 = 1;
    pub(super) const ONLY_CA_CERTS: u32 = 2;
    pub(super) const ONLY_SOME_REASONS: u32 = 3;
    pub(super) const INDIRECT_CRL: u32 = 4;
    pub(super) const ONLY_ATTRIBUTE_CERTS: u32 = 5;
}

/// The tag numbers of the fields of a certificate's `DistributionPoint` (section 4.2.1.13).
mod point {
    pub(super) const NAME: u32 = 0;
    pub(super) const REASONS: u32 = 1;
    pub(super) const CRL_ISSUER: u32 = 2;
}

/// The tag number of `nameRelativeToCRLIssuer` in a `DistributionPointName`.
const RELATIVE_NAME: u32 = 1;
/// The tag number of `directoryName` in a `GeneralName`.
const DIRECTORY_NAME: u32 = 4;

/// What a CRL's issuing distribution point limits it to. The default is the scope of a CRL without
/// one: all of the issuer's certificates, for all reasons.
#[derive(Default)]
pub(in crate::pki) struct Scope {
    /// If set, the CRL covers only the certificates that have one of these distribution points.
    names: Option<Vec<PointName>>,
    /// If set, the CRL lists only the certificates that were revoked for these reasons.
    reasons: Option<Reasons>,
    excludes_leaves: bool,
    excludes_authorities: bool,
}

/// One name of a distribution point, in the form in which names are compared.
#[derive(PartialEq)]
enum PointName {
    Directory(NameHash),
    /// The encoding of any other `GeneralName`, usually a URL.
    Other(Vec<u8>),
}

/// A set of reasons for revoking, as the first two octets of `ReasonFlags`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::pki) struct Reasons(u16);

impl Scope {
    /// Reads the issuing distribution point of a CRL whose issuer has the DER name `issuer`.
    pub(super) fn read(extension: &[u8], issuer: &[u8]) -> Result<Self, Flaw> {
        let mut scope = Self::default();
        for field in asn1::fields(extension).ok_or(Flaw::Damaged)? {
            let is_true = field.content != [0];
            match field.context_number().ok_or(Flaw::Damaged)? {
                issuing_point::NAME => {
                    scope.names = Some(point_names(&field, issuer).ok_or(Flaw::Damaged)?);
                }
                issuing_point::ONLY_USER_CERTS => scope.excludes_authorities |= is_true,
                issuing_point::ONLY_CA_CERTS => scope.excludes_leaves |= is_true,
                issuing_point::ONLY_SOME_REASONS => scope.reasons = Some(Reasons::read(&field)),
                issuing_point::INDIRECT_CRL => {
                    if is_true {
                        return Err(Flaw::Indirect);
                    }
                }
                issuing_point::ONLY_ATTRIBUTE_CERTS => {
                    scope.excludes_leaves |= is_true;
                    scope.excludes_authorities |= is_true;
                }
                _ => return Err(Flaw::Damaged),
            }
        }
        Ok(scope)
    }

    /// The reasons for which the CRL would list `certificate`, which must be of the same issuer.
    pub(in crate::pki) fn reasons_for(&self, certificate: &X509Certificate<'_>) -> Reasons {
        let is_excluded = if certificate.is_ca() {
            self.excludes_authorities
        } else {
            self.excludes_leaves
        };
        if is_excluded {
            return Reasons::NONE;
        }

        let crl_reasons = self.reasons.unwrap_or(Reasons::ALL);
        match &self.names {
            Some(names) => crl_reasons & reasons_published_at(names, certificate),
            None => crl_reasons,
        }
    }
}

/// The reasons for which `certificate` refers to a distribution point with one of `crl_names`.
fn reasons_published_at(crl_names: &[PointName], certificate: &X509Certificate<'_>) -> Reasons {
    // The issuer's name counts as a distribution point of every certificate.
    let issuer = certificate.issuer().as_raw();
    if crl_names.contains(&PointName::Directory(NameHash::of(issuer))) {
        return Reasons::ALL;
    }

    let mut reasons = Reasons::NONE;
    for extension in certificate.extensions() {
        if extension.oid.as_bytes() != ID_CE_CRL_DISTRIBUTION_POINTS.as_bytes() {
            continue;
        }
        for point in asn1::fields(extension.value).unwrap_or_default() {
            if let Some(more) = reasons_of_point(&point, crl_names, issuer) {
                reasons = reasons | more;
            }
        }
    }
    reasons
}

/// The reasons of one `DistributionPoint` of a certificate, if it has one of `crl_names`.
fn reasons_of_point(
    point: &Element<'_>,
    crl_names: &[PointName],
    issuer: &[u8],
) -> Option<Reasons> {
    let fields = point.children()?;
    let field = |number| fields.iter().find(|field| field.is_context(number));

    let names = point_names(field(point::NAME)?, issuer)?;
    let names_the_crl = names.iter().any(|name| crl_names.contains(name));
    let is_for_indirect_crl = field(point::CRL_ISSUER).is_some();
    if !names_the_crl || is_for_indirect_crl {
        return None;
    }
    Some(field(point::REASONS).map_or(Reasons::ALL, Reasons::read))
}

/// The names of a `DistributionPointName`, which is either a list of full names or one part to
/// append to the name `issuer`.
fn point_names(field: &Element<'_>, issuer: &[u8]) -> Option<Vec<PointName>> {
    let [choice] = field.children()?[..] else {
        return None;
    };
    if choice.is_context(RELATIVE_NAME) {
        let issuer_parts = asn1::split_first(issuer)?.content;
        let last_part = asn1::encode(Tag::Set, &[choice.content]).ok()?;
        let name = asn1::encode(Tag::Sequence, &[issuer_parts, &last_part]).ok()?;
        return Some(vec![PointName::Directory(NameHash::of(&name))]);
    }
    Some(choice.children()?.iter().map(PointName::of).collect())
}

impl PointName {
    fn of(general_name: &Element<'_>) -> Self {
        if general_name.is_context(DIRECTORY_NAME) {
            Self::Directory(NameHash::of(general_name.content))
        } else {
            Self::Other(general_name.raw.to_vec())
        }
    }
}

impl Reasons {
    pub(in crate::pki) const NONE: Self = Self(0);
    /// `ReasonFlags` has nine flags, from the top bit down, and the first is unused.
    pub(in crate::pki) const ALL: Self = Self(0b0111_1111_1000_0000);

    fn read(bit_string: &Element<'_>) -> Self {
        // Octet 0 of a BIT STRING counts its unused bits, and DER leaves out trailing zeros.
        let octet = |at: usize| bit_string.content.get(at).copied().unwrap_or(0);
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
