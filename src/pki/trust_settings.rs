//! The purposes of a path, and what `openssl x509 -trustout` says of them behind a certificate.

use x509_parser::asn1_rs::Tag;

use super::asn1;

const ANY_PURPOSE: &[u8] = &[85, 29, 37, 0];

/// What a certificate must allow, if it lists extended key usages at all.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Purpose {
    Server,
    Client,
    Email,
}

impl Purpose {
    pub(super) fn oid(self) -> &'static [u8] {
        match self {
            Self::Server => &[43, 6, 1, 5, 5, 7, 3, 1],
            Self::Client => &[43, 6, 1, 5, 5, 7, 3, 2],
            Self::Email => &[43, 6, 1, 5, 5, 7, 3, 4],
        }
    }

    /// As OpenSSL spells it.
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Server => "serverAuth",
            Self::Client => "clientAuth",
            Self::Email => "emailProtection",
        }
    }
}

/// The purposes that an `X509_CERT_AUX` rules out. As in OpenSSL, a list of trusted ones rules out
/// the others.
pub(super) fn rejected(settings: &[u8]) -> Option<Vec<Purpose>> {
    let mut rejected = Vec::new();
    for field in asn1::fields(settings)?
        .iter()
        .filter(|field| field.is(Tag::Sequence) || field.is_context(0))
    {
        let listed = field.children()?;
        let is_listed = |purpose: &Purpose| {
            listed
                .iter()
                .any(|id| [purpose.oid(), ANY_PURPOSE].contains(&id.content))
        };
        let all = [Purpose::Server, Purpose::Client, Purpose::Email].into_iter();
        rejected.extend(all.filter(|purpose| is_listed(purpose) == field.is_context(0)));
    }
    Some(rejected)
}
