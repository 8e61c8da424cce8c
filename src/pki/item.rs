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
    /// The password for encrypted keys and archives.
    pub(super) password: Option<&'a str>,
    /// If false, private keys are passed over unread, so that a damaged or encrypted key does not
    /// fail a caller that wants only the certificates beside it.
    pub(super) wants_private_keys: bool,
}

/// What one PEM block or DER value holds: any number of items, each of which may be unreadable.
pub(super) type Found = Vec<Result<Item, Error>>;
