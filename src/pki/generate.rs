//! Making keys and certificates.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use der::Tag;
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, IsCa, KeyPair, KeyUsagePurpose,
    SanType, SigningKey,
};
use rustls::pki_types::ServerName;

use super::{Certificate, Credentials, Error, ErrorKind, PrivateKey, asn1};
use crate::primitives::{random, rsa};

const TEN_YEARS: Duration = Duration::from_secs(3653 * 24 * 3600);
/// A longer lifetime is cut to this, which keeps every date within what can be encoded.
pub(super) const LONGEST_LIFETIME: Duration = TEN_YEARS.saturating_mul(10);
/// How far another clock may be from ours. Certificates and CRLs start this long in the past, for
/// peers whose clocks are behind.
pub(super) const CLOCK_SKEW: Duration = Duration::from_secs(3600);

/// The keys that can be generated.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum KeyAlgorithm {
    /// RSA with 2048 bits: the only one that HTTPsec/1.0 can use.
    #[default]
    Rsa,
    /// ECDSA on P-256.
    EcdsaP256,
    /// Ed25519.
    Ed25519,
}

impl Credentials {
    /// A new key with a self-signed certificate for `name`, valid for ten years.
    ///
    /// An RSA key takes a good part of a second.
    pub fn generate(name: &str, algorithm: KeyAlgorithm) -> Result<Self, Error> {
        Self::generate_lasting(name, algorithm, TEN_YEARS)
    }

    /// As [`generate`](Self::generate), for a `lifetime` of up to 100 years.
    pub fn generate_lasting(
        name: &str,
        algorithm: KeyAlgorithm,
        lifetime: Duration,
    ) -> Result<Self, Error> {
        self_signed(&params(name, lifetime)?, algorithm)
    }

    /// As [`generate`](Self::generate), for a key that may [`issue`](Self::issue) certificates.
    pub fn generate_issuer(name: &str, algorithm: KeyAlgorithm) -> Result<Self, Error> {
        Self::generate_issuer_lasting(name, algorithm, TEN_YEARS)
    }

    /// As [`generate_issuer`](Self::generate_issuer), for a `lifetime` of up to 100 years.
    pub fn generate_issuer_lasting(
        name: &str,
        algorithm: KeyAlgorithm,
        lifetime: Duration,
    ) -> Result<Self, Error> {
        let mut params = params(name, lifetime)?;
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
        self_signed(&params, algorithm)
    }

    /// A new key with a certificate for `name`, which this CA signs. The CA's own chain follows
    /// that certificate.
    pub fn issue(
        &self,
        name: &str,
        algorithm: KeyAlgorithm,
        lifetime: Duration,
    ) -> Result<Self, Error> {
        if !self.certificate().parsed().is_ca() {
            let message =
                "the certificate does not say CA:TRUE, so nobody would accept what it issues";
            return Err(Error::new(ErrorKind::Unsupported, message));
        }
        let own_key = signer(self.private_key())?;
        let issuer = rcgen::Issuer::from_ca_cert_der(&self.certificate().borrowed_der(), own_key);

        let key = generate_key(algorithm)?;
        let mut params = params(name, lifetime)?;
        params.use_authority_key_identifier_extension = true;
        let certificate = params
            .signed_by(&signer(&key)?, &issuer.map_err(failed)?)
            .map_err(failed)?;
        let certificate = self.under_own_name(certificate.der())?;

        let mut chain = vec![certificate];
        chain.extend_from_slice(self.chain());
        Self::new(key, chain)
    }

    /// Signs `certificate` again, with the exact bytes of this CA's name as its issuer.
    ///
    /// rcgen writes the issuer's name anew, with each attribute once, so a name such as
    /// `DC=com, DC=example` would match no CA.
    fn under_own_name(&self, certificate: &[u8]) -> Result<Certificate, Error> {
        // The issuer follows the version, the serial number and the algorithm.
        const ISSUER_FIELD: usize = 3;

        let damaged = || failed("it is damaged");
        let [content, algorithm, _] = asn1::fields(certificate).ok_or_else(damaged)?[..] else {
            return Err(damaged());
        };
        let fields = content.children().ok_or_else(damaged)?;
        let mut fields: Vec<_> = fields.iter().map(|field| field.raw).collect();

        let own = self.certificate().parsed();
        *fields.get_mut(ISSUER_FIELD).ok_or_else(damaged)? = own.subject().as_raw();
        let content = asn1::encode(Tag::Sequence, &fields).map_err(failed)?;

        let signature = signer(self.private_key())?.sign(&content).map_err(failed)?;
        let signed = asn1::encode_signed(&content, algorithm.raw, &signature).map_err(failed)?;
        Certificate::from_der(&signed)
    }
}

fn self_signed(params: &CertificateParams, algorithm: KeyAlgorithm) -> Result<Credentials, Error> {
    let key = generate_key(algorithm)?;
    let certificate = params.self_signed(&signer(&key)?).map_err(failed)?;
    Credentials::new(key, [Certificate::from_der(certificate.der())?])
}

/// The contents of a leaf certificate for `name`.
fn params(name: &str, lifetime: Duration) -> Result<CertificateParams, Error> {
    let since_epoch = SystemTime::now()
        .duration_since(UNIX_EPOCH)
        .unwrap_or_default();
    let now = rcgen::date_time_ymd(1970, 1, 1) + Duration::from_secs(since_epoch.as_secs());

    let mut params = CertificateParams::default();
    params.not_before = now - CLOCK_SKEW;
    params.not_after = now + lifetime.min(LONGEST_LIFETIME);
    params.serial_number = Some(random::<16>().to_vec().into());
    params.is_ca = IsCa::ExplicitNoCa;
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, name);
    params.subject_alt_names.extend(alternative_name(name)?);
    Ok(params)
}

/// `name` as the kind of alternative name that it looks like, if any.
fn alternative_name(name: &str) -> Result<Option<SanType>, Error> {
    let ascii = || name.try_into().map_err(failed);
    Ok(match ServerName::try_from(name) {
        Ok(ServerName::IpAddress(address)) => Some(SanType::IpAddress(address.into())),
        Ok(_) => Some(SanType::DnsName(ascii()?)),
        Err(_) if iri_string::types::UriStr::new(name).is_ok() => Some(SanType::URI(ascii()?)),
        Err(_) if name.contains('@') => Some(SanType::Rfc822Name(ascii()?)),
        Err(_) => None,
    })
}

fn generate_key(algorithm: KeyAlgorithm) -> Result<PrivateKey, Error> {
    let algorithm = match algorithm {
        KeyAlgorithm::Rsa => {
            // rcgen cannot generate an RSA key with ring.
            let pkcs8 = rsa::generate().map_err(|_| failed("no RSA key"))?;
            return PrivateKey::from_pkcs8(&pkcs8);
        }
        KeyAlgorithm::EcdsaP256 => &rcgen::PKCS_ECDSA_P256_SHA256,
        KeyAlgorithm::Ed25519 => &rcgen::PKCS_ED25519,
    };
    let key = zeroize::Zeroizing::new(KeyPair::generate_for(algorithm).map_err(failed)?);

    // For Ed25519 the providers write version 2 of PKCS #8, which has the public key too. OpenSSL
    // 3.0 cannot read that.
    let mut info = pkcs8::PrivateKeyInfoRef::try_from(key.serialized_der()).map_err(failed)?;
    info.public_key = None;
    let pkcs8 = pkcs8::SecretDocument::encode_msg(&info).map_err(failed)?;
    PrivateKey::from_pkcs8(pkcs8.as_bytes())
}

/// `key`, as rcgen takes it.
fn signer(key: &PrivateKey) -> Result<KeyPair, Error> {
    KeyPair::try_from(key.pkcs8()).map_err(failed)
}

fn failed(cause: impl std::fmt::Display) -> Error {
    Error::new(
        ErrorKind::Unsupported,
        format_args!("the certificate could not be made: {cause}"),
    )
}
