//! A body as numbered records under its message's key.

use bytes::{Buf, Bytes};
use http::HeaderMap;

use super::fields::{self, Fields};
use super::wire::Reader;
use crate::httpsec::{Error, ErrorKind};
use crate::primitives::aead::{AeadKey, TAG_LEN};

const MAX_PLAINTEXT_LEN: usize = 16 << 10;
const HEADER_LEN: usize = 3;

const MORE: u8 = 0;
const LAST: u8 = 1;
const TRAILERS: u8 = 2;

/// The length of a body in records that are all full but the last.
pub(crate) fn sealed_len(len: u64) -> u64 {
    len.saturating_add(
        len.div_ceil(MAX_PLAINTEXT_LEN as u64).max(1) * (HEADER_LEN + TAG_LEN) as u64,
    )
}

/// The key, and the number of the last part that it served. The head was number 0.
struct RecordKey(AeadKey, u32);

impl RecordKey {
    fn next(&mut self) -> Result<u32, Error> {
        let full = || {
            Error::new(
                ErrorKind::TooLarge,
                "the body has reached the limit of 2^32 - 1 records",
            )
        };
        self.1 = self.1.checked_add(1).ok_or_else(full)?;
        Ok(self.1)
    }
}

/// Collects plaintext into records. It holds no buffer once all has been sealed and taken.
pub(crate) struct RecordWriter {
    key: RecordKey,
    pending: Pending,
    sealed: Vec<u8>,
}

/// The plaintext of the record that is being filled. One piece is sealed from where it lies.
enum Pending {
    Piece(Bytes),
    Joined(Vec<u8>),
}

impl Pending {
    fn as_slice(&self) -> &[u8] {
        match self {
            Self::Piece(piece) => piece,
            Self::Joined(pieces) => pieces,
        }
    }
}

impl RecordWriter {
    pub(super) fn new(key: AeadKey) -> Self {
        Self {
            key: RecordKey(key, 0),
            pending: Pending::Piece(Bytes::new()),
            sealed: Vec::new(),
        }
    }

    /// Makes room to seal `len` bytes, unless there is a buffer already.
    pub(crate) fn reserve(&mut self, len: usize) {
        if self.sealed.is_empty() {
            self.sealed.reserve_exact(sealed_len(len as u64) as usize);
        }
    }

    /// Moves what fits of `data` to the open record.
    pub(crate) fn write(&mut self, data: &mut Bytes) {
        let fitting = data.split_to(
            data.len()
                .min(MAX_PLAINTEXT_LEN - self.pending.as_slice().len()),
        );
        match &mut self.pending {
            Pending::Piece(first) if first.is_empty() => *first = fitting,
            Pending::Piece(first) => {
                self.pending = Pending::Joined([&first[..], &fitting].concat())
            }
            Pending::Joined(pieces) => pieces.extend_from_slice(&fitting),
        }
    }

    pub(crate) fn is_full(&self) -> bool {
        self.pending.as_slice().len() == MAX_PLAINTEXT_LEN
    }

    /// Seals the open record, if it has anything, as one that more follows.
    pub(crate) fn flush(&mut self) -> Result<(), Error> {
        if self.pending.as_slice().is_empty() {
            Ok(())
        } else {
            self.seal_pending(MORE)
        }
    }

    /// Seals the last record, and gives all that has not been taken.
    pub(crate) fn finish(mut self, trailers: Option<&HeaderMap>) -> Result<Bytes, Error> {
        let Some(trailers) = trailers else {
            return self.seal_pending(LAST).map(|()| self.take());
        };
        let mut encoded = Vec::new();
        fields::Framing::of(trailers)?;
        fields::write(trailers, None, &mut encoded)?;
        if encoded.len() > MAX_PLAINTEXT_LEN {
            let message = format_args!(
                "the trailers take {} bytes, and the limit is {MAX_PLAINTEXT_LEN}",
                encoded.len()
            );
            return Err(Error::new(ErrorKind::TooLarge, message));
        }
        self.flush()?;
        self.seal(TRAILERS, &encoded).map(|()| self.take())
    }

    /// Seals a whole body.
    pub(crate) fn seal_all(mut self, mut data: &[u8]) -> Result<Bytes, Error> {
        self.reserve(data.len());
        while let Some((full, rest @ [_, ..])) = data.split_at_checked(MAX_PLAINTEXT_LEN) {
            self.seal(MORE, full)?;
            data = rest;
        }
        self.seal(LAST, data).map(|()| self.take())
    }

    /// How many bytes [`take`](Self::take) would give.
    pub(crate) fn ready_len(&self) -> usize {
        self.sealed.len()
    }

    /// The records that have been sealed.
    pub(crate) fn take(&mut self) -> Bytes {
        let sealed = std::mem::take(&mut self.sealed);
        if sealed.is_empty() {
            Bytes::new()
        } else {
            sealed.into()
        }
    }

    fn seal_pending(&mut self, kind: u8) -> Result<(), Error> {
        let open = std::mem::replace(&mut self.pending, Pending::Piece(Bytes::new()));
        self.seal(kind, open.as_slice())
    }

    fn seal(&mut self, kind: u8, plaintext: &[u8]) -> Result<(), Error> {
        let ([high, low], number) = ((plaintext.len() as u16).to_be_bytes(), self.key.next()?);
        self.sealed.reserve(HEADER_LEN + plaintext.len() + TAG_LEN);
        self.sealed.extend_from_slice(&[kind, high, low]);
        self.key
            .0
            .seal_to(number, &[kind, high, low], plaintext, &mut self.sealed);
        Ok(())
    }
}

/// A record whose tag has passed.
pub(crate) enum Record {
    More(Bytes),
    Last(Bytes),
    Trailers(HeaderMap),
}

/// Opens records as their bytes come, and holds the body to its `content-length`. It has no buffer
/// between records.
pub(crate) struct RecordReader {
    key: RecordKey,
    header: [u8; HEADER_LEN],
    header_len: u8,
    buffer: Vec<u8>,
    remaining: Option<u64>,
}

impl RecordReader {
    pub(super) fn new(key: AeadKey, length: Option<u64>) -> Self {
        Self {
            key: RecordKey(key, 0),
            header: [0; HEADER_LEN],
            header_len: 0,
            buffer: Vec::new(),
            remaining: length,
        }
    }

    /// How much of a body of known length is still to come.
    pub(crate) fn remaining(&self) -> Option<u64> {
        self.remaining
    }

    pub(crate) fn is_within_record(&self) -> bool {
        self.header_len > 0
    }

    /// Takes from `input` up to the end of the next record. `None` means that it needs more.
    pub(crate) fn read(&mut self, input: &mut Bytes) -> Result<Option<Record>, Error> {
        while let Some(next) = self.header.get_mut(usize::from(self.header_len)) {
            let Ok(byte) = input.try_get_u8() else {
                return Ok(None);
            };
            *next = byte;
            self.header_len += 1;
        }
        let [kind, high, low] = self.header;
        let len = usize::from(u16::from_be_bytes([high, low]));
        if kind > TRAILERS || len > MAX_PLAINTEXT_LEN || (kind, len) == (MORE, 0) {
            return Err(altered(format_args!(
                "a record has type {kind} and length {len}"
            )));
        }
        let wanted = len + TAG_LEN - self.buffer.len();
        if input.len() < wanted {
            self.buffer.reserve_exact(wanted);
            self.buffer.extend_from_slice(&std::mem::take(input));
            return Ok(None);
        }
        let (mut buffer, number) = (std::mem::take(&mut self.buffer), self.key.next()?);
        let opened = if buffer.is_empty() {
            self.key.0.open_from(number, &self.header, &input[..wanted])
        } else {
            buffer.extend_from_slice(&input[..wanted]);
            self.key
                .0
                .open(number, &self.header, &mut buffer, 0)
                .map(|()| buffer)
        };
        input.advance(wanted);
        self.header_len = 0;
        let plaintext =
            opened.map_err(|_| altered(format_args!("record {number} does not open")))?;
        self.release(kind, plaintext.into()).map(Some)
    }

    fn release(&mut self, kind: u8, plaintext: Bytes) -> Result<Record, Error> {
        if let Some(remaining) = &mut self.remaining {
            let left = remaining.checked_sub(if kind == TRAILERS {
                0
            } else {
                plaintext.len() as u64
            });
            let left = left.filter(|left| kind == MORE || *left == 0);
            *remaining = left.ok_or_else(|| {
                Error::new(ErrorKind::Body, "the body does not have its content-length")
            })?;
        }
        Ok(match kind {
            MORE => Record::More(plaintext),
            LAST => Record::Last(plaintext),
            _ => Record::Trailers(
                Fields::read(Reader::new(&plaintext, "record of trailers"), &plaintext)?.headers,
            ),
        })
    }
}

fn altered(fault: impl std::fmt::Display) -> Error {
    Error::new(
        ErrorKind::BadDigest,
        format_args!("the body was changed on the way: {fault}"),
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_run_out_and_never_wrap() {
        let key = || RecordKey(AeadKey::new(&[7; 32]), u32::MAX - 1);
        let mut writer = RecordWriter {
            key: key(),
            ..RecordWriter::new(key().0)
        };
        writer.write(&mut "a".into());
        writer.flush().unwrap();
        let record = writer.take();
        assert_eq!(writer.finish(None).unwrap_err().kind(), ErrorKind::TooLarge);

        let mut reader = RecordReader {
            key: key(),
            ..RecordReader::new(key().0, None)
        };
        assert!(
            matches!(reader.read(&mut record.clone()), Ok(Some(Record::More(data))) if data == "a")
        );
        assert!(
            reader
                .read(&mut record.clone())
                .is_err_and(|error| error.kind() == ErrorKind::TooLarge)
        );
    }
}
