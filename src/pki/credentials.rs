use std::path::Path;

use super::public_key::NAME_THE_CURVE;
use super::{Bundle, Certificate, Error, ErrorKind, KeyKind, PrivateKey, Reader};
use crate::error::Escaped;

/// A private key, its certificate, and the certificates of its issuers.
#[derive(Clone, Debug)]
pub struct Credentials {
    key: PrivateKey,
    chain: Vec<Certificate>,
}

type Source<'a> = (&'a Bundle, Option<&'a Path>);

impl Credentials {
    /// Pairs `key` with its certificate, and puts the rest in order behind it.
    pub fn new(
        key: PrivateKey,
        certificates: impl IntoIterator<Item = Certificate>,
    ) -> Result<Self, Error> {
        let mut rest: Vec<_> = certificates.into_iter().collect();
        let own = rest
            .iter()
            .enumerate()
            .filter(|(_, found)| found.public_key() == key.public_key());
        // A renewed certificate is often appended to the old one.
        let Some((leaf, _)) = own.max_by_key(|(_, found)| found.parsed().validity().not_after)
        else {
            let mut explicit = rest
                .iter()
                .map(Certificate::public_key)
                .filter(|found| found.kind() == KeyKind::ExplicitCurve);
            if explicit.any(|found| found.bits() == key.public_key().bits()) {
                let message = format!(
                    "the certificate is this key's, but it has explicit curve parameters, which peers refuse. {NAME_THE_CURVE}"
                );
                return Err(Error::new(ErrorKind::Unsupported, message));
            }
            let ours = key.public_key().fingerprint();
            let theirs = rest.first().map_or("none".into(), |first| {
                first.public_key().fingerprint().to_string()
            });
            let message = format!(
                "the private key ({ours}) does not match the certificate's key ({theirs}); use the certificate made for it"
            );
            return Err(Error::new(ErrorKind::KeyMismatch, message));
        };
        let mut chain = vec![rest.remove(leaf)];
        rest.retain(|other| other.public_key() != key.public_key());
        while !rest.is_empty() {
            let issuer = chain[chain.len() - 1].parsed().issuer().as_raw().to_vec();
            let next = rest.remove(
                rest.iter()
                    .position(|found| found.parsed().subject().as_raw() == issuer)
                    .unwrap_or(0),
            );
            if !chain.contains(&next) {
                chain.push(next);
            }
        }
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
        let (keys, chain) = (
            reader.read_bytes(key)?,
            reader.certificates_despite_keys(|reader| reader.read_bytes(&chain))?,
        );
        Self::from_bundles((&keys, None), (&chain, None), None)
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

    pub(super) fn from_bundles(
        (keys, key_path): Source<'_>,
        (chain, chain_path): Source<'_>,
        name: Option<&str>,
    ) -> Result<Self, Error> {
        let missing =
            |message, path| Error::new(ErrorKind::Missing, message).in_optional_file(path);
        let Some(first) = keys.private_keys().next() else {
            let message = match chain.private_keys().next() {
                Some(_) => {
                    "found no private key where one was expected: the key and the certificate are swapped"
                }
                None => {
                    "found no private key; give the `.key` file that was made with the certificate"
                }
            };
            return Err(missing(message, key_path));
        };
        if chain.certificates().next().is_none() {
            return Err(missing(
                "found no certificate; give the `.crt` file that was made with the key, or make one with \
                 `openssl req -x509 -key KEY -subj /CN=ID`",
                chain_path,
            ));
        }
        let mut certified = Vec::<&PrivateKey>::new();
        for key in keys
            .private_keys()
            .filter(|key| certificates_of(key, chain).next().is_some())
        {
            if certified
                .iter()
                .all(|other| other.public_key() != key.public_key())
            {
                certified.push(key);
            }
        }
        let credentials = match certified[..] {
            [] => Self::new(first.clone(), chain.certificates().cloned()),
            [key] => Self::new(key.clone(), chain.certificates().cloned()),
            _ => choose(&certified, chain, name)
                .and_then(|key| Self::new(key.clone(), path_of(key, chain))),
        };
        let chain_path = chain_path.filter(|_| chain_path != key_path);
        credentials.map_err(|error| {
            error
                .in_optional_file(chain_path)
                .in_optional_file(key_path)
        })
    }
}

fn choose<'a>(
    keys: &[&'a PrivateKey],
    chain: &Bundle,
    name: Option<&str>,
) -> Result<&'a PrivateKey, Error> {
    let is_named = |key: &&PrivateKey| {
        name.is_some_and(|name| {
            certificates_of(key, chain).any(|found| found.names().contains(&name))
        })
    };
    let named: Vec<_> = keys.iter().copied().filter(is_named).collect();
    let candidates = if named.is_empty() { keys } else { &named };
    // A PEM file has the order that its writer gave it, and an archive has none.
    if candidates.len() == 1 || !candidates.iter().any(|key| key.is_from_archive()) {
        return Ok(candidates[0]);
    }
    let describe = |key: &&PrivateKey| {
        let names = certificates_of(key, chain)
            .next()
            .map(|found| found.names().join(" or "));
        format!(
            "{} ({})",
            Escaped(&names.unwrap_or_default()),
            key.public_key().kind()
        )
    };
    let (count, list) = (
        candidates.len(),
        candidates
            .iter()
            .map(describe)
            .collect::<Vec<_>>()
            .join(", "),
    );
    let fix = match named.is_empty() {
        true => "choose one by its name (`--id ID`, or `Reader::key_for`)",
        false => {
            "they share the name, so give the certificate of one in a file of its own (`--cert FILE`)"
        }
    };
    Err(Error::new(
        ErrorKind::KeyMismatch,
        format_args!("it has {count} keys, for {list}; {fix}"),
    ))
}

fn certificates_of<'a>(
    key: &'a PrivateKey,
    chain: &'a Bundle,
) -> impl Iterator<Item = &'a Certificate> {
    chain
        .certificates()
        .filter(|found| found.public_key() == key.public_key())
}

/// The key's certificates and their issuers', without those that are there for another key.
fn path_of(key: &PrivateKey, chain: &Bundle) -> Vec<Certificate> {
    let mut path: Vec<_> = certificates_of(key, chain).cloned().collect();
    let is_next = |found: &Certificate, path: &[Certificate]| {
        !path.contains(found)
            && path.iter().any(|below| {
                !below.is_self_signed() && below.issuer_name_hash() == found.subject_name_hash()
            })
    };
    while let Some(issuer) = chain.certificates().find(|found| is_next(found, &path)) {
        path.push(issuer.clone());
    }
    path
}
