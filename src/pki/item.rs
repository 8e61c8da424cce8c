//! What a file may hold.

use super::{Certificate, Crl, Error, PrivateKey, PublicKey};

/// One thing found in a file.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Item {
    /// A certificate.
    Certificate(Certificate),
    /// A CRL.
    Crl(Crl),
    /// A public key with no certificate around it.
    PublicKey(PublicKey),
    /// A private key.
    PrivateKey(PrivateKey),
}

/// What to do about private keys.
#[derive(Clone, Copy)]
pub(super) struct Secrets<'a> {
    pub(super) password: Option<&'a str>,
    /// Whoever wants only certificates is not troubled by the keys beside them.
    pub(super) wanted: bool,
}

pub(super) type Found = Vec<Result<Item, Error>>;
