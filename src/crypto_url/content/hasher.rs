use std::{fmt, io};

use super::MediaType;
use crate::crypto_url::url::{Meaning, Value};
use crate::crypto_url::{CryptoType, Datum};
use crate::primitives::any_hash::Hasher;

/// Makes the data of a link from its content: `content_sha256`, and `content_type` if there is one.
pub struct ContentHasher {
    hashers: Vec<(CryptoType, Hasher)>,
    media_type: Option<MediaType>,
    is_after_cr: bool,
}

impl ContentHasher {
    /// For content that is served with this type. With none, the hash is the one that `sha256sum`
    /// gives.
    pub fn new(media_type: Option<MediaType>) -> Self {
        Self::of([&CryptoType::CONTENT_SHA256], media_type)
    }

    /// Adds the next bytes.
    pub fn update(&mut self, mut bytes: &[u8]) {
        let mut feed = |bytes| {
            self.hashers
                .iter_mut()
                .for_each(|(_, hasher)| hasher.update(bytes))
        };
        if !self.media_type.as_ref().is_some_and(MediaType::is_text) {
            return feed(bytes);
        }
        // Each CR is hashed as LF at once, so the LF behind one is skipped, in whichever piece it
        // comes.
        while let Some(first) = bytes.first() {
            if std::mem::take(&mut self.is_after_cr) && *first == b'\n' {
                bytes = &bytes[1..];
            }
            let Some(at) = memchr::memchr(b'\r', bytes) else {
                return feed(bytes);
            };
            feed(&bytes[..at]);
            feed(b"\n");
            (bytes, self.is_after_cr) = (&bytes[at + 1..], true);
        }
    }

    /// The data for [`CryptoUrl::new`](crate::crypto_url::CryptoUrl::new).
    pub fn finish(self) -> Vec<Datum> {
        let hashes = self
            .hashers
            .into_iter()
            .map(|(name, hasher)| Datum::of(name, Value::Hash(hasher.finish())));
        hashes.chain(self.media_type.map(Datum::from)).collect()
    }

    pub(super) fn of<'a>(
        names: impl IntoIterator<Item = &'a CryptoType>,
        media_type: Option<MediaType>,
    ) -> Self {
        let start = |name: &CryptoType| {
            (
                name.clone(),
                name.meaning()
                    .and_then(Meaning::algorithm)
                    .expect("it is a hash")
                    .start(),
            )
        };
        Self {
            hashers: names.into_iter().map(start).collect(),
            media_type,
            is_after_cr: false,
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
