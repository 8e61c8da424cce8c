use std::path::Path;

use super::{Bundle, Certificate, Error, ErrorKind, PrivateKey, Reader};

/// A private key, its certificate, and the certificates of its issuers.
#[derive(Clone, Debug)]
pub struct Credentials {
    key: PrivateKey,
    chain: Vec<Certificate>,
}

type Source<'a> = (&'a Bundle, Option<&'a Path>);

impl Credentials {
    /// Pairs `key` with its certificate, and puts the rest in order behind it.
    pub fn new(key: PrivateKey, certificates: impl IntoIterator<Item = Certificate>) -> Result<Self, Error> {
        let mut rest: Vec<_> = certificates.into_iter().collect();
        let own = rest.iter().enumerate().filter(|(_, found)| found.public_key() == key.public_key());
        // A renewed certificate is often appended to the old one.
        let Some((leaf, _)) = own.max_by_key(|(_, found)| found.parsed().validity().not_after) else {
            let ours = key.public_key().fingerprint();
            let theirs =
                rest.first().map_or("none".into(), |first| first.public_key().fingerprint().to_string());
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
                rest.iter().position(|found| found.parsed().subject().as_raw() == issuer).unwrap_or(0),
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
        Self::from_bundles((&reader.read_bytes(key)?, None), (&reader.read_bytes(chain)?, None))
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
    ) -> Result<Self, Error> {
        let missing = |message, path| Error::new(ErrorKind::Missing, message).in_optional_file(path);
        let Some(first) = keys.private_keys().next() else {
            let message = match chain.private_keys().next() {
                Some(_) => {
                    "found no private key where one was expected: the key and the certificate are swapped"
                }
                None => "found no private key; give the `.key` file that was made with the certificate",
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
        let certified =
            |key: &&PrivateKey| chain.certificates().any(|found| found.public_key() == key.public_key());
        let key = keys.private_keys().find(certified).unwrap_or(first);
        Self::new(key.clone(), chain.certificates().cloned())
            .map_err(|error| error.in_optional_file(chain_path).in_optional_file(key_path))
    }
}
