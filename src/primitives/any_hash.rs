//! Hashes whose algorithm is chosen at run time, as a `crypto:` URL chooses it.

use md5::{Digest, Md5};

use super::backend::digest;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Algorithm {
    Md5,
    Sha1,
    Sha256,
    Sha512,
}

impl Algorithm {
    pub(crate) fn output_len(self) -> usize {
        match self.backend() {
            Some(algorithm) => algorithm.output_len(),
            None => Md5::output_size(),
        }
    }

    pub(crate) fn start(self) -> Hasher {
        match self.backend() {
            Some(algorithm) => Hasher::Sha(digest::Context::new(algorithm)),
            None => Hasher::Md5(Md5::new()),
        }
    }

    pub(crate) fn hash(self, data: &[u8]) -> Vec<u8> {
        let mut hasher = self.start();
        hasher.update(data);
        hasher.finish()
    }

    /// The backend's algorithm. Neither backend has MD5.
    fn backend(self) -> Option<&'static digest::Algorithm> {
        match self {
            Self::Md5 => None,
            Self::Sha1 => Some(&digest::SHA1_FOR_LEGACY_USE_ONLY),
            Self::Sha256 => Some(&digest::SHA256),
            Self::Sha512 => Some(&digest::SHA512),
        }
    }
}

/// A hash of data that comes in pieces.
pub(crate) enum Hasher {
    Md5(Md5),
    Sha(digest::Context),
}

impl Hasher {
    pub(crate) fn update(&mut self, data: &[u8]) {
        match self {
            Self::Md5(hasher) => hasher.update(data),
            Self::Sha(hasher) => hasher.update(data),
        }
    }

    pub(crate) fn finish(self) -> Vec<u8> {
        match self {
            Self::Md5(hasher) => hasher.finalize().to_vec(),
            Self::Sha(hasher) => hasher.finish().as_ref().to_vec(),
        }
    }
}
