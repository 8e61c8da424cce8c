//! Hashes content as section 6 demands, with the line breaks of a text normalised.

use std::{fmt, io};

use super::MediaType;
use crate::crypto_url::url::{Meaning, Value};
use crate::crypto_url::{CryptoType, Datum};
use crate::primitives::any_hash::Hasher;

/// Makes the data of a link from its content: `content_sha256`, and `content_type` if there is one.
pub struct ContentHasher {
    hashes: Vec<RunningHash>,
    /// If this is a text type, CRLF and CR are hashed as LF.
    media_type: Option<MediaType>,
    /// Whether the latest byte was a CR. The LF after it may come in the next piece.
    is_after_cr: bool,
}

/// A hash in progress, and the type of the datum that it becomes.
struct RunningHash {
    crypto_type: CryptoType,
    hasher: Hasher,
}

impl ContentHasher {
    /// A hasher for content that is served with this type. With no type, the hash is the one that
    /// `sha256sum` gives.
    pub fn new(media_type: Option<MediaType>) -> Self {
        Self::of([&CryptoType::CONTENT_SHA256], media_type)
    }

    /// Adds the next bytes.
    pub fn update(&mut self, bytes: &[u8]) {
        if self.media_type.as_ref().is_some_and(MediaType::is_text) {
            self.hash_text(bytes);
        } else {
            self.hash(bytes);
        }
    }

    /// The data for [`CryptoUrl::new`](crate::crypto_url::CryptoUrl::new).
    pub fn finish(self) -> Vec<Datum> {
        let mut data = Vec::new();
        for hash in self.hashes {
            let value = Value::Hash(hash.hasher.finish());
            data.push(Datum::of(hash.crypto_type, value));
        }
        data.extend(self.media_type.map(Datum::from));
        data
    }

    /// A hasher for each of `hash_types`. [`finish`](Self::finish) gives them in the same order.
    pub(super) fn of<'a>(
        hash_types: impl IntoIterator<Item = &'a CryptoType>,
        media_type: Option<MediaType>,
    ) -> Self {
        let start = |crypto_type: &CryptoType| {
            let algorithm = crypto_type.meaning().and_then(Meaning::algorithm);
            RunningHash {
                crypto_type: crypto_type.clone(),
                hasher: algorithm.expect("it is a hash").start(),
            }
        };
        Self {
            hashes: hash_types.into_iter().map(start).collect(),
            media_type,
            is_after_cr: false,
        }
    }

    /// Hashes each CR as an LF, and skips an LF that follows a CR.
    fn hash_text(&mut self, mut rest: &[u8]) {
        while !rest.is_empty() {
            if self.is_after_cr {
                rest = rest.strip_prefix(b"\n").unwrap_or(rest);
                self.is_after_cr = false;
            }
            let Some(cr) = memchr::memchr(b'\r', rest) else {
                self.hash(rest);
                return;
            };

            self.hash(&rest[..cr]);
            self.hash(b"\n");
            self.is_after_cr = true;
            rest = &rest[cr + 1..];
        }
    }

    fn hash(&mut self, bytes: &[u8]) {
        for hash in &mut self.hashes {
            hash.hasher.update(bytes);
        }
    }
}

impl io::Write for ContentHasher {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.update(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl fmt::Debug for ContentHasher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ContentHasher")
            .field("media_type", &self.media_type)
            .finish_non_exhaustive()
    }
}
