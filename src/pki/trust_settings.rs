//! The purposes that a path is validated for, and OpenSSL's trust settings, which can rule some
//! out.
//!
//! `openssl x509 -trustout` appends the settings to a certificate. They are not signed, so another
//! copy of the same certificate does not have them.

use const_oid::db::rfc5280;
use der::Tag;

use super::asn1;

const ANY_PURPOSE: &[u8] = rfc5280::ANY_EXTENDED_KEY_USAGE.as_bytes();
/// The tag number of the list of rejected purposes. The list of trusted ones is a plain SEQUENCE.
const REJECT_LIST: u32 = 0;

/// What a certificate must allow, if it lists extended key usages at all.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Purpose {
    Server,
    Client,
    Email,
}

impl Purpose {
    const ALL: [Self; 3] = [Self::Server, Self::Client, Self::Email];

    /// The content of the OID of its extended key usage.
    pub(super) fn oid(self) -> &'static [u8] {
        match self {
            Self::Server => rfc5280::ID_KP_SERVER_AUTH.as_bytes(),
            Self::Client => rfc5280::ID_KP_CLIENT_AUTH.as_bytes(),
            Self::Email => rfc5280::ID_KP_EMAIL_PROTECTION.as_bytes(),
        }
    }

    /// The name of the purpose in OpenSSL.
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Server => "serverAuth",
            Self::Client => "clientAuth",
            Self::Email => "emailProtection",
        }
    }
}

/// The purposes that `settings`, an `X509_CERT_AUX`, rule out. Returns `None` if they are damaged.
///
/// As in OpenSSL, a list of trusted purposes rules out those that it does not have.
pub(super) fn rejected(settings: &[u8]) -> Option<Vec<Purpose>> {
    let mut rejected = Vec::new();
    for field in asn1::fields(settings)? {
        let is_trust_list = field.is(Tag::Sequence);
        let is_reject_list = field.is_context(REJECT_LIST);
        if !is_trust_list && !is_reject_list {
            continue;
        }

        let oids = field.children()?;
        for purpose in Purpose::ALL {
            let is_listed = oids
                .iter()
                .any(|oid| oid.content == purpose.oid() || oid.content == ANY_PURPOSE);
            if (is_reject_list && is_listed) || (is_trust_list && !is_listed) {
                rejected.push(purpose);
            }
        }
    }
    Some(rejected)
}
