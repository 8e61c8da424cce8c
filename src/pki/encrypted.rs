//! Keys under a password: PKCS #8 and PKCS #12.
//!
//! Without the `encrypted-keys` feature such files are still recognized, so that the error can name
//! the feature.

use super::item::{Found, Secrets};
use super::{Error, ErrorKind, PrivateKey};

#[cfg(feature = "encrypted-keys")]
pub(super) fn pkcs8(der: &[u8], password: Option<&str>) -> Result<PrivateKey, Error> {
    let info = pkcs8::EncryptedPrivateKeyInfoRef::try_from(der).map_err(|_| {
        let message =
            "the key's encryption is not PBES2; convert it with `openssl pkcs8 -topk8 -v2 aes256 -in FILE`";
        Error::new(ErrorKind::Unsupported, message)
    })?;
    let password = password.ok_or_else(password_required)?;
    let plain = info.decrypt(password).map_err(|_| wrong_password())?;
    PrivateKey::from_pkcs8(plain.as_bytes())
}

#[cfg(feature = "encrypted-keys")]
pub(super) fn pkcs12(der: &[u8], secrets: Secrets<'_>) -> Result<Found, Error> {
    use p12_keystore::error::Error as P12;
    use p12_keystore::{KeyStore, KeyStoreEntry, Pkcs12ImportPolicy};

    use super::{Certificate, Item};

    // An archive sets the cost of its own key derivation. So a caller that wants only certificates
    // opens none, unless it gave a password.
    if !secrets.wants_private_keys && secrets.password.is_none() {
        let message = "a PKCS #12 archive needs a password; take its certificates out with `openssl pkcs12 -nokeys -in FILE`";
        return Err(Error::new(ErrorKind::PasswordRequired, message));
    }

    // An archive that was saved without a password has the empty one.
    let password = secrets.password.unwrap_or_default();
    let store = KeyStore::from_pkcs12(der, password, Pkcs12ImportPolicy::Raw);
    let store = store.map_err(|error| match error {
        P12::MacError(_) | P12::UnpadError | P12::Pkcs5Error(_) if secrets.password.is_none() => {
            password_required()
        }
        P12::MacError(_) | P12::UnpadError | P12::Pkcs5Error(_) => wrong_password(),
        error => Error::malformed(format_args!(
            "the PKCS #12 archive cannot be read ({error})"
        )),
    })?;

    let mut found = Vec::new();
    for (_alias, entry) in store.entries() {
        match entry {
            KeyStoreEntry::PrivateKeyChain(chain) if secrets.wants_private_keys => {
                let key = PrivateKey::from_pkcs8(chain.key().as_der());
                found.push(key.map(|key| Item::PrivateKey(key.marked_as_from_archive())));
            }
            KeyStoreEntry::Certificate(certificate) => {
                found.push(Certificate::from_der(certificate.as_der()).map(Item::Certificate));
            }
            _ => {}
        }
    }
    Ok(found)
}

#[cfg(feature = "encrypted-keys")]
fn password_required() -> Error {
    let message =
        "it is encrypted and needs a password (`--password-file FILE`, or `Reader::password`)";
    Error::new(ErrorKind::PasswordRequired, message)
}

#[cfg(feature = "encrypted-keys")]
fn wrong_password() -> Error {
    Error::new(ErrorKind::WrongPassword, "the password is wrong")
}

#[cfg(not(feature = "encrypted-keys"))]
pub(super) fn pkcs8(_: &[u8], _: Option<&str>) -> Result<PrivateKey, Error> {
    Err(not_built())
}

#[cfg(not(feature = "encrypted-keys"))]
pub(super) fn pkcs12(_: &[u8], _: Secrets<'_>) -> Result<Found, Error> {
    Err(not_built())
}

#[cfg(not(feature = "encrypted-keys"))]
fn not_built() -> Error {
    Error::new(
        ErrorKind::Unsupported,
        "it is encrypted; enable the `encrypted-keys` feature of tower-httpsec",
    )
}
