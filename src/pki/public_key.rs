//! Public keys, their kinds and their fingerprints.

use std::fmt;
use std::str::FromStr;
use std::sync::{Arc, OnceLock};

use const_oid::db::{rfc5912, rfc8410};
use data_encoding::{HEXLOWER, HEXLOWER_PERMISSIVE};
use der::{Tag, Tagged};
use pkcs8::{AlgorithmIdentifierRef, SubjectPublicKeyInfoRef};

use super::{Error, ErrorKind, asn1};
use crate::ParseError;
use crate::primitives::hash::sha256;
use crate::primitives::{Failed, rsa::RsaPublicKey};

/// The fix for [`KeyKind::ExplicitCurve`].
pub(super) const NAME_THE_CURVE: &str = "Convert the key with `openssl ec -in KEY -param_enc named_curve`, and make its certificate again";

/// A public key of any algorithm. Clones are cheap.
#[derive(Clone)]
pub struct PublicKey(Arc<Inner>);

struct Inner {
    fingerprint: Fingerprint,
    kind: KeyKind,
    /// The DER `SubjectPublicKeyInfo`.
    spki: Box<[u8]>,
    /// The key as the cryptography library holds it, which is parsed on first use.
    rsa: OnceLock<Result<Box<RsaPublicKey>, Failed>>,
}

impl PublicKey {
    /// Reads a DER `SubjectPublicKeyInfo`.
    pub fn from_der(spki: &[u8]) -> Result<Self, Error> {
        let damaged = || Error::malformed("the public key is damaged");
        let parsed = SubjectPublicKeyInfoRef::try_from(spki).map_err(|_| damaged())?;
        // The modulus is the first field of an `RSAPublicKey`.
        let modulus = || {
            let fields = asn1::fields(parsed.subject_public_key.raw_bytes())?;
            Some(fields.first()?.content)
        };
        let kind = KeyKind::of(&parsed.algorithm, modulus).ok_or_else(damaged)?;
        Ok(Self(Arc::new(Inner {
            fingerprint: Fingerprint(sha256(spki)),
            kind,
            spki: spki.into(),
            rsa: OnceLock::new(),
        })))
    }

    /// The DER `SubjectPublicKeyInfo`.
    pub fn as_der(&self) -> &[u8] {
        &self.0.spki
    }

    /// The SHA-256 of [`as_der`](Self::as_der).
    pub fn fingerprint(&self) -> Fingerprint {
        self.0.fingerprint
    }

    /// The algorithm and size.
    pub fn kind(&self) -> KeyKind {
        self.0.kind
    }

    /// The key itself, without its algorithm and parameters.
    pub(super) fn bits(&self) -> Option<&[u8]> {
        let parsed = SubjectPublicKeyInfoRef::try_from(self.as_der()).ok()?;
        Some(parsed.subject_public_key.raw_bytes())
    }

    /// The key, ready for RSA operations. This fails for a key of any other kind.
    pub(crate) fn rsa(&self) -> Result<&RsaPublicKey, Failed> {
        self.0
            .rsa
            .get_or_init(|| RsaPublicKey::from_spki(self.as_der()).map(Box::new))
            .as_deref()
            .map_err(|_| Failed)
    }
}

impl PartialEq for PublicKey {
    fn eq(&self, other: &Self) -> bool {
        self.as_der() == other.as_der()
    }
}

impl Eq for PublicKey {}

impl fmt::Debug for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "PublicKey({}, {})", self.kind(), self.fingerprint())
    }
}

/// The algorithm and size of a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum KeyKind {
    /// RSA, with the bits of its modulus.
    Rsa(usize),
    /// ECDSA on a NIST curve, with the bits of its field.
    Ecdsa(usize),
    /// Ed25519.
    Ed25519,
    /// DSA, which can be stored and named but not used.
    Dsa,
    /// Any other algorithm.
    Other,
    /// An EC key that spells out its curve where it should name it, which RFC 5480 forbids.
    ExplicitCurve,
}

impl KeyKind {
    /// The kind of a key with this `algorithm`.
    ///
    /// `modulus` is called only for RSA, to read the key's size. If it fails, so does this.
    pub(super) fn of<'a>(
        algorithm: &AlgorithmIdentifierRef<'_>,
        modulus: impl FnOnce() -> Option<&'a [u8]>,
    ) -> Option<Self> {
        Some(match asn1::shortest_oid(algorithm.oid) {
            rfc5912::RSA_ENCRYPTION => Self::Rsa(asn1::integer_bits(modulus()?)),
            rfc5912::ID_EC_PUBLIC_KEY => Self::of_ec_key(algorithm),
            rfc8410::ID_ED_25519 => Self::Ed25519,
            rfc5912::ID_DSA => Self::Dsa,
            _ => Self::Other,
        })
    }

    /// The parameters of an EC key are the OID of a curve, or a SEQUENCE that spells the curve out.
    fn of_ec_key(algorithm: &AlgorithmIdentifierRef<'_>) -> Self {
        let is_explicit = algorithm
            .parameters
            .is_some_and(|curve| curve.tag() == Tag::Sequence);
        match algorithm.parameters_oid().map(asn1::shortest_oid) {
            Ok(rfc5912::SECP_256_R_1) => Self::Ecdsa(256),
            Ok(rfc5912::SECP_384_R_1) => Self::Ecdsa(384),
            Ok(rfc5912::SECP_521_R_1) => Self::Ecdsa(521),
            _ if is_explicit => Self::ExplicitCurve,
            _ => Self::Other,
        }
    }

    /// Fails unless sealed HTTPsec can use the key. It takes every key that HTTPsec/1.0 takes.
    pub(crate) fn check_for_httpsec(self) -> Result<(), Error> {
        match self {
            Self::Rsa(2048..=8192) | Self::Ecdsa(256 | 384) | Self::Ed25519 => Ok(()),
            Self::ExplicitCurve => Err(Error::new(
                ErrorKind::Unsupported,
                format_args!("the key is {self}. {NAME_THE_CURVE}"),
            )),
            _ => Err(Error::new(
                ErrorKind::Unsupported,
                format_args!(
                    "the key is {self}, and HTTPsec needs RSA of 2048 to 8192 bits, P-256, P-384 or Ed25519; `httpsec keygen ID` makes such a key"
                ),
            )),
        }
    }

    /// Fails unless HTTPsec/1.0 can use the key. That protocol encrypts to a key as well as
    /// verifying with it, which only RSA allows.
    pub(crate) fn check_for_standard(self) -> Result<(), Error> {
        match self {
            Self::Rsa(2048..=8192) => Ok(()),
            _ => Err(Error::new(
                ErrorKind::Unsupported,
                format_args!(
                    "the key is {self}, and HTTPsec/1.0 needs RSA of 2048 to 8192 bits; use sealed HTTPsec at both ends, or an RSA key"
                ),
            )),
        }
    }
}

impl fmt::Display for KeyKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Rsa(bits) => write!(f, "RSA {bits}"),
            Self::Ecdsa(bits) => write!(f, "ECDSA P-{bits}"),
            Self::Ed25519 => f.write_str("Ed25519"),
            Self::Dsa => f.write_str("DSA"),
            Self::ExplicitCurve => f.write_str("EC with explicit curve parameters"),
            Self::Other => f.write_str("of an unknown algorithm"),
        }
    }
}

/// The SHA-256 of a key's `SubjectPublicKeyInfo`.
///
/// It prints as 64 hexadecimal digits, and parses in any case, with or without colons.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Fingerprint([u8; 32]);

impl Fingerprint {
    /// The hash itself.
    pub fn as_bytes(&self) -> &[u8; 32] {
        &self.0
    }
}

impl From<[u8; 32]> for Fingerprint {
    fn from(hash: [u8; 32]) -> Self {
        Self(hash)
    }
}

impl FromStr for Fingerprint {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let hash = parse_hex(text.trim(), ':').and_then(|bytes| bytes.try_into().ok());
        hash.map(Self)
            .ok_or_else(|| ParseError::new("a fingerprint", text, "expected 64 hexadecimal digits"))
    }
}

impl fmt::Display for Fingerprint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&HEXLOWER.encode(&self.0))
    }
}

impl fmt::Debug for Fingerprint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Fingerprint({self})")
    }
}

/// Parses hexadecimal in any case, and ignores `separator` wherever it stands.
pub(crate) fn parse_hex(text: &str, separator: char) -> Option<Vec<u8>> {
    HEXLOWER_PERMISSIVE
        .decode(text.replace(separator, "").as_bytes())
        .ok()
}
