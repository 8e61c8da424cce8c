//! Private keys. Whatever form a key was saved in, it is held as PKCS #8.

use std::fmt;
use std::sync::Arc;

use const_oid::db::rfc5912::{ID_EC_PUBLIC_KEY, RSA_ENCRYPTION};
use der::asn1::{AnyRef, OctetStringRef};
use pkcs8::{AlgorithmIdentifierRef, PrivateKeyInfoRef, SecretDocument};
use rustls::pki_types::PrivateKeyDer;
use rustls::sign::SigningKey;
use zeroize::Zeroizing;

use super::public_key::NAME_THE_CURVE;
use super::text::to_pem;
use super::{Error, ErrorKind, KeyKind, PublicKey, asn1};
use crate::primitives::{rsa, tls_provider};

// The positions of fields in an `RSAPrivateKey` (RFC 8017 appendix A.1.2).
const RSA_MODULUS: usize = 1;
const RSA_PRIME_1: usize = 4;
const RSA_PRIME_2: usize = 5;

/// The position of the secret number in an `ECPrivateKey` (RFC 5915 section 3).
const EC_SCALAR: usize = 1;
/// The tag number of the curve in an `ECPrivateKey`.
const EC_PARAMETERS: u32 = 0;

/// The algorithm that PKCS #1 keys leave unsaid.
pub(super) const RSA: AlgorithmIdentifierRef<'static> = AlgorithmIdentifierRef {
    oid: RSA_ENCRYPTION,
    parameters: Some(AnyRef::NULL),
};

/// An RSA, ECDSA or Ed25519 private key. Clones are cheap, and the last one wipes it.
#[derive(Clone)]
pub struct PrivateKey {
    pkcs8: Arc<Zeroizing<Vec<u8>>>,
    /// The same key, as the TLS provider loaded it.
    signer: Arc<dyn SigningKey>,
    public: PublicKey,
    /// Whether the key came from a PKCS #12 archive, whose keys have no order to choose by.
    is_from_archive: bool,
}

impl PrivateKey {
    /// The key's public half.
    pub fn public_key(&self) -> &PublicKey {
        &self.public
    }

    /// The key as unencrypted PKCS #8 in PEM. The text is the secret: store it as one.
    pub fn to_pem(&self) -> String {
        to_pem("PRIVATE KEY", &self.pkcs8)
    }

    /// Reads an unencrypted key, which must be of a kind that the TLS provider can sign with.
    pub(super) fn from_pkcs8(pkcs8: &[u8]) -> Result<Self, Error> {
        let info = PrivateKeyInfoRef::try_from(pkcs8).map_err(|_| damaged())?;
        let modulus = || {
            let fields = asn1::fields(info.private_key.as_bytes())?;
            Some(fields.get(RSA_MODULUS)?.content)
        };
        let kind = KeyKind::of(&info.algorithm, modulus).ok_or_else(damaged)?;

        let signer = tls_provider()
            .key_provider
            .load_private_key(PrivateKeyDer::Pkcs8(pkcs8.to_vec().into()))
            .map_err(|_| load_error(kind))?;
        let spki = signer.public_key().ok_or_else(|| unsupported(kind))?;
        let public = PublicKey::from_der(&spki)?;
        Ok(Self {
            pkcs8: Arc::new(Zeroizing::new(pkcs8.to_vec())),
            signer,
            public,
            is_from_archive: false,
        })
    }

    /// Reads a bare RSA key, which PEM labels `RSA PRIVATE KEY`.
    pub(super) fn from_pkcs1(key: &[u8]) -> Result<Self, Error> {
        Self::from_bare_key(RSA, key)
    }

    /// Reads a bare EC key, which PEM labels `EC PRIVATE KEY`.
    pub(super) fn from_sec1(key: &[u8]) -> Result<Self, Error> {
        let fields = asn1::fields(key).ok_or_else(damaged)?;
        let curve = fields
            .iter()
            .find(|field| field.is_context(EC_PARAMETERS))
            .ok_or_else(damaged)?;
        let curve = AnyRef::try_from(curve.content).map_err(|_| damaged())?;
        let algorithm = AlgorithmIdentifierRef {
            oid: ID_EC_PUBLIC_KEY,
            parameters: Some(curve),
        };
        Self::from_bare_key(algorithm, key)
    }

    /// Wraps `key` in PKCS #8, and reads that.
    fn from_bare_key(algorithm: AlgorithmIdentifierRef<'_>, key: &[u8]) -> Result<Self, Error> {
        let key = OctetStringRef::new(key).map_err(|_| damaged())?;
        let info = PrivateKeyInfoRef::new(algorithm, key);
        let pkcs8 = SecretDocument::encode_msg(&info).map_err(|_| damaged())?;
        Self::from_pkcs8(pkcs8.as_bytes())
    }

    #[cfg(feature = "encrypted-keys")]
    pub(super) fn marked_as_from_archive(self) -> Self {
        Self {
            is_from_archive: true,
            ..self
        }
    }

    pub(super) fn is_from_archive(&self) -> bool {
        self.is_from_archive
    }

    pub(crate) fn pkcs8(&self) -> &[u8] {
        &self.pkcs8
    }

    pub(crate) fn signer(&self) -> &Arc<dyn SigningKey> {
        &self.signer
    }

    /// The key's secret, in a form that does not depend on which tool wrote the file.
    ///
    /// Stored tokens are sealed under a key that is derived from this, so it must never change.
    pub(crate) fn canonical_secret(&self) -> Option<Zeroizing<Vec<u8>>> {
        let info = PrivateKeyInfoRef::try_from(self.pkcs8()).ok()?;
        let key = info.private_key.as_bytes();
        let secret = match self.public.kind() {
            KeyKind::Ed25519 => key.last_chunk::<32>()?.to_vec(),
            KeyKind::Ecdsa(bits) => ec_scalar(key, bits.div_ceil(8))?,
            _ => rsa_primes(key)?,
        };
        Some(Zeroizing::new(secret))
    }
}

impl fmt::Debug for PrivateKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PrivateKey")
            .field("public", &self.public)
            .finish_non_exhaustive()
    }
}

/// The secret number of an `ECPrivateKey` in exactly `len` bytes, however it was padded.
fn ec_scalar(key: &[u8], len: usize) -> Option<Vec<u8>> {
    let scalar = asn1::fields(key)?.get(EC_SCALAR)?.content;
    let scalar = &scalar[scalar.len().saturating_sub(len)..];
    let padding = vec![0; len - scalar.len()];
    Some([&padding, scalar].concat())
}

/// The two encoded primes of an `RSAPrivateKey`, with the smaller first.
fn rsa_primes(key: &[u8]) -> Option<Vec<u8>> {
    let fields = asn1::fields(key)?;
    let mut primes = [fields.get(RSA_PRIME_1)?.raw, fields.get(RSA_PRIME_2)?.raw];
    primes.sort_unstable();
    Some(primes.concat())
}

/// Why the TLS provider refused a key of this `kind`. Its own error does not say.
fn load_error(kind: KeyKind) -> Error {
    match kind {
        KeyKind::Rsa(2048..=rsa::MAX_PRIVATE_BITS)
        | KeyKind::Ecdsa(256 | 384)
        | KeyKind::Ed25519 => damaged(),
        KeyKind::ExplicitCurve => Error::new(
            ErrorKind::Unsupported,
            format_args!("the private key is {kind}. {NAME_THE_CURVE}"),
        ),
        _ => unsupported(kind),
    }
}

fn unsupported(kind: KeyKind) -> Error {
    let most = rsa::MAX_PRIVATE_BITS;
    let usable = format_args!("RSA of 2048 to {most} bits, P-256, P-384 or Ed25519");
    let message =
        format!("the private key is {kind}; it must be {usable}. `httpsec keygen ID` makes a key");
    Error::new(ErrorKind::Unsupported, message)
}

fn damaged() -> Error {
    Error::malformed("the private key is damaged")
}
