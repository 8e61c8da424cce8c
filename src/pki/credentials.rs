//! Pairs a private key with its certificates, from files that may hold other keys and certificates.

use std::path::Path;

use super::public_key::NAME_THE_CURVE;
use super::{Bundle, Certificate, Error, ErrorKind, KeyKind, PrivateKey, PublicKey, Reader};
use crate::error::Escaped;

/// A private key, its certificate, and the certificates of its issuers.
#[derive(Clone, Debug)]
pub struct Credentials {
    key: PrivateKey,
    /// The key's own certificate, and then its issuers'. It is never empty.
    chain: Vec<Certificate>,
}

/// What was read for the key or for the chain.
pub(super) struct Source<'a> {
    pub(super) bundle: Bundle,
    /// The file that it came from, for errors.
    pub(super) path: Option<&'a Path>,
}

impl Credentials {
    /// Pairs `key` with its certificate, and puts the other `certificates` in order behind that.
    pub fn new(
        key: PrivateKey,
        certificates: impl IntoIterator<Item = Certificate>,
    ) -> Result<Self, Error> {
        let mut rest: Vec<_> = certificates.into_iter().collect();

        // A renewed certificate is often appended to the old one, so the latest to expire is taken.
        let leaf = rest
            .iter()
            .filter(|certificate| certificate.public_key() == key.public_key())
            .max_by_key(|certificate| certificate.parsed().validity().not_after)
            .cloned();
        let Some(leaf) = leaf else {
            return Err(mismatch(&key, &rest));
        };

        rest.retain(|other| other.public_key() != key.public_key());
        let chain = order_chain(leaf, rest);
        Ok(Self { key, chain })
    }

    /// Reads the files of a key and of its certificates, which may be one file.
    ///
    /// For an encrypted key, use [`Reader::read_credentials`].
    pub fn from_files(key: impl AsRef<Path>, chain: impl AsRef<Path>) -> Result<Self, Error> {
        Reader::new().read_credentials(key, chain)
    }

    /// As [`from_files`](Self::from_files), from the files' contents.
    pub fn from_bytes(key: impl AsRef<[u8]>, chain: impl AsRef<[u8]>) -> Result<Self, Error> {
        let reader = Reader::new();
        let keys = Source {
            bundle: reader.read_bytes(key)?,
            path: None,
        };
        let chain = Source {
            bundle: reader.certificates_despite_keys(|reader| reader.read_bytes(&chain))?,
            path: None,
        };
        Self::from_sources(&keys, &chain, None)
    }

    /// The private key.
    pub fn private_key(&self) -> &PrivateKey {
        &self.key
    }

    /// The key's own certificate.
    pub fn certificate(&self) -> &Certificate {
        &self.chain[0]
    }

    /// The key's own certificate, then its issuers'.
    pub fn chain(&self) -> &[Certificate] {
        &self.chain
    }

    /// Pairs one of `keys` with certificates of `chain`. If several keys have a certificate there,
    /// `name` chooses among them.
    pub(super) fn from_sources(
        keys: &Source<'_>,
        chain: &Source<'_>,
        name: Option<&str>,
    ) -> Result<Self, Error> {
        let Some(first_key) = keys.bundle.private_keys().next() else {
            let message = if chain.bundle.private_keys().next().is_some() {
                "found no private key where one was expected: the key and the certificate are swapped"
            } else {
                "found no private key; give the `.key` file that was made with the certificate"
            };
            return Err(Error::new(ErrorKind::Missing, message).in_optional_file(keys.path));
        };
        if chain.bundle.certificates().next().is_none() {
            let message = "found no certificate; give the `.crt` file that was made with the key, or make one with \
                           `openssl req -x509 -key KEY -subj /CN=ID`";
            return Err(Error::new(ErrorKind::Missing, message).in_optional_file(chain.path));
        }

        let certificates = chain.bundle.certificates().cloned();
        let certified = certified_keys(&keys.bundle, &chain.bundle);
        let credentials = match certified[..] {
            // This fails, with an error that describes the mismatch.
            [] => Self::new(first_key.clone(), certificates),
            [key] => Self::new(key.clone(), certificates),
            _ => choose_key(&certified, &chain.bundle, name)
                .and_then(|key| Self::new(key.clone(), path_of(key, &chain.bundle))),
        };

        // Either file may be at fault, so an error names both.
        credentials.map_err(|mut error| {
            if chain.path != keys.path {
                error = error.in_optional_file(chain.path);
            }
            error.in_optional_file(keys.path)
        })
    }
}

/// The error for a `key` that none of `certificates` is for.
fn mismatch(key: &PrivateKey, certificates: &[Certificate]) -> Error {
    let is_same_key_with_explicit_curve = |other: &PublicKey| {
        other.kind() == KeyKind::ExplicitCurve && other.bits() == key.public_key().bits()
    };
    let mut certified_keys = certificates.iter().map(Certificate::public_key);
    if certified_keys.any(is_same_key_with_explicit_curve) {
        let message = format!(
            "the certificate is this key's, but it has explicit curve parameters, which peers refuse. {NAME_THE_CURVE}"
        );
        return Error::new(ErrorKind::Unsupported, message);
    }

    let ours = key.public_key().fingerprint();
    let theirs = match certificates.first() {
        Some(first) => first.public_key().fingerprint().to_string(),
        None => "none".into(),
    };
    let message = format!(
        "the private key ({ours}) does not match the certificate's key ({theirs}); use the certificate made for it"
    );
    Error::new(ErrorKind::KeyMismatch, message)
}

/// Puts `rest` behind `leaf`, each once, so that each certificate is followed by its issuer's.
///
/// Where an issuer is not there, the next certificate in the given order follows.
fn order_chain(leaf: Certificate, mut rest: Vec<Certificate>) -> Vec<Certificate> {
    let mut chain = vec![leaf];
    while !rest.is_empty() {
        let last = &chain[chain.len() - 1];
        let issuer_name = last.parsed().issuer().as_raw().to_vec();
        let issuer_at = rest
            .iter()
            .position(|other| other.parsed().subject().as_raw() == issuer_name);

        let next = rest.remove(issuer_at.unwrap_or(0));
        if !chain.contains(&next) {
            chain.push(next);
        }
    }
    chain
}

/// The private keys of `keys` that have a certificate in `chain`, each once.
fn certified_keys<'a>(keys: &'a Bundle, chain: &Bundle) -> Vec<&'a PrivateKey> {
    let mut certified = Vec::<&PrivateKey>::new();
    for key in keys.private_keys() {
        let has_certificate = certificates_of(key, chain).next().is_some();
        let is_repeated = certified
            .iter()
            .any(|earlier| earlier.public_key() == key.public_key());
        if has_certificate && !is_repeated {
            certified.push(key);
        }
    }
    certified
}

/// Chooses among several `keys`, by the `name` in their certificates and then by their order.
fn choose_key<'a>(
    keys: &[&'a PrivateKey],
    chain: &Bundle,
    name: Option<&str>,
) -> Result<&'a PrivateKey, Error> {
    let has_name =
        |certificate: &Certificate| name.is_some_and(|name| certificate.names().contains(&name));
    let named: Vec<_> = keys
        .iter()
        .copied()
        .filter(|key| certificates_of(key, chain).any(has_name))
        .collect();
    let candidates = if named.is_empty() { keys } else { &named };

    // A PEM file has the order that its writer gave it, and an archive has none.
    let has_order = !candidates.iter().any(|key| key.is_from_archive());
    if candidates.len() == 1 || has_order {
        return Ok(candidates[0]);
    }

    let count = candidates.len();
    let descriptions: Vec<_> = candidates.iter().map(|key| describe(key, chain)).collect();
    let list = descriptions.join(", ");
    let fix = if named.is_empty() {
        "choose one by its name (`--id ID`, or `Reader::key_for`)"
    } else {
        "they share the name, so give the certificate of one in a file of its own (`--cert FILE`)"
    };
    Err(Error::new(
        ErrorKind::KeyMismatch,
        format_args!("it has {count} keys, for {list}; {fix}"),
    ))
}

/// Describes `key` by the names in its first certificate, and by its kind.
fn describe(key: &PrivateKey, chain: &Bundle) -> String {
    let names = match certificates_of(key, chain).next() {
        Some(certificate) => certificate.names().join(" or "),
        None => String::new(),
    };
    format!("{} ({})", Escaped(&names), key.public_key().kind())
}

fn certificates_of<'a>(
    key: &'a PrivateKey,
    chain: &'a Bundle,
) -> impl Iterator<Item = &'a Certificate> {
    chain
        .certificates()
        .filter(|certificate| certificate.public_key() == key.public_key())
}

/// The key's certificates and their issuers', without those that are there for another key.
fn path_of(key: &PrivateKey, chain: &Bundle) -> Vec<Certificate> {
    let extends = |path: &[Certificate], candidate: &Certificate| {
        !path.contains(candidate)
            && path
                .iter()
                .any(|below| !below.is_self_signed() && below.names_as_issuer(candidate))
    };
    let mut path: Vec<_> = certificates_of(key, chain).cloned().collect();
    while let Some(issuer) = chain.certificates().find(|other| extends(&path, other)) {
        path.push(issuer.clone());
    }
    path
}
