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

pub(super) const RSA: AlgorithmIdentifierRef<'static> = AlgorithmIdentifierRef {
    oid: RSA_ENCRYPTION,
    parameters: Some(AnyRef::NULL),
};

/// An RSA, ECDSA or Ed25519 private key. Clones are cheap, and the last one wipes it.
#[derive(Clone)]
pub struct PrivateKey {
    pkcs8: SecretKeyDer,
    signer: Arc<dyn SigningKey>,
    public: PublicKey,
    is_from_archive: bool,
}

type SecretKeyDer = Arc<Zeroizing<Vec<u8>>>;

impl PrivateKey {
    /// The key's public half.
    pub fn public_key(&self) -> &PublicKey {
        &self.public
    }

    /// The key as unencrypted PKCS #8 in PEM. The text is the secret: store it as one.
    pub fn to_pem(&self) -> String {
        to_pem("PRIVATE KEY", &self.pkcs8)
    }

    pub(super) fn from_pkcs8(pkcs8: &[u8]) -> Result<Self, Error> {
        let info = PrivateKeyInfoRef::try_from(pkcs8).map_err(|_| damaged())?;
        let modulus = || {
            asn1::fields(info.private_key.as_bytes())?
                .get(1)
                .map(|n| n.content)
        };
        let kind = KeyKind::of(&info.algorithm, modulus).ok_or_else(damaged)?;
        let unsupported = || {
            let most = rsa::MAX_PRIVATE_BITS;
            let usable = format_args!("RSA of 2048 to {most} bits, P-256, P-384 or Ed25519");
            let message = format!(
                "the private key is {kind}; it must be {usable}. `httpsec keygen ID` makes a key"
            );
            Error::new(ErrorKind::Unsupported, message)
        };
        let signer = tls_provider()
            .key_provider
            .load_private_key(PrivateKeyDer::Pkcs8(pkcs8.to_vec().into()));
        let signer = signer.map_err(|_| match kind {
            KeyKind::Rsa(2048..=rsa::MAX_PRIVATE_BITS)
            | KeyKind::Ecdsa(256 | 384)
            | KeyKind::Ed25519 => damaged(),
            KeyKind::ExplicitCurve => Error::new(
                ErrorKind::Unsupported,
                format_args!("the private key is {kind}. {NAME_THE_CURVE}"),
            ),
            _ => unsupported(),
        })?;
        let public = PublicKey::from_der(&signer.public_key().ok_or_else(unsupported)?)?;
        Ok(Self {
            pkcs8: Arc::new(Zeroizing::new(pkcs8.to_vec())),
            signer,
            public,
            is_from_archive: false,
        })
    }

    pub(super) fn from_pkcs1(key: &[u8]) -> Result<Self, Error> {
        Self::wrap(RSA, key)
    }

    pub(super) fn from_sec1(key: &[u8]) -> Result<Self, Error> {
        let fields = asn1::fields(key).ok_or_else(damaged)?;
        let curve = fields
            .iter()
            .find(|field| field.is_context(0))
            .ok_or_else(damaged)?;
        let parameters = Some(AnyRef::try_from(curve.content).map_err(|_| damaged())?);
        Self::wrap(
            AlgorithmIdentifierRef {
                oid: ID_EC_PUBLIC_KEY,
                parameters,
            },
            key,
        )
    }

    fn wrap(algorithm: AlgorithmIdentifierRef<'_>, key: &[u8]) -> Result<Self, Error> {
        let info =
            PrivateKeyInfoRef::new(algorithm, OctetStringRef::new(key).map_err(|_| damaged())?);
        Self::from_pkcs8(
            SecretDocument::encode_msg(&info)
                .map_err(|_| damaged())?
                .as_bytes(),
        )
    }

    #[cfg(feature = "encrypted-keys")]
    pub(super) fn in_archive(self) -> Self {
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

    /// The same secret whichever tool wrote the file: an RSA key's primes, smaller first, or
    /// another's one number.
    pub(crate) fn canonical_secret(&self) -> Option<Zeroizing<Vec<u8>>> {
        let key = PrivateKeyInfoRef::try_from(self.pkcs8())
            .ok()?
            .private_key
            .as_bytes();
        Some(Zeroizing::new(match self.public.kind() {
            KeyKind::Ed25519 => key.last_chunk::<32>()?.to_vec(),
            KeyKind::Ecdsa(bits) => {
                let (scalar, len) = (asn1::fields(key)?.get(1)?.content, bits.div_ceil(8));
                let scalar = &scalar[scalar.len().saturating_sub(len)..];
                [&vec![0; len - scalar.len()], scalar].concat()
            }
            _ => {
                let fields = asn1::fields(key)?;
                let mut primes = [fields.get(4)?.raw, fields.get(5)?.raw];
                primes.sort_unstable();
                primes.concat()
            }
        }))
    }
}

impl fmt::Debug for PrivateKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PrivateKey")
            .field("public", &self.public)
            .finish_non_exhaustive()
    }
}

fn damaged() -> Error {
    Error::malformed("the private key is damaged")
}
