//! A body as a sequence of records, under the key of its message.
//!
//! ```text
//! record = u8 type ‖ u16 length ‖ ciphertext (length) ‖ tag (16)
//! ```
//!
//! Each record is authenticated by itself, so a receiver can release a body as it arrives. The
//! record's number is its nonce, so a record that is moved, repeated or left out makes the body
//! fail. The type is under the tag and marks the last record, so a body that was cut cannot pass
//! for a whole one.

use bytes::{Buf, Bytes};
use http::HeaderMap;

use super::fields::{self, Fields};
use super::head::HEAD_NUMBER;
use super::wire::Reader;
use crate::httpsec::{Error, ErrorKind};
use crate::primitives::aead::{AeadKey, TAG_LEN};

/// The most plaintext in one record, and so the most that a receiver holds before it checks a tag.
const MAX_PLAINTEXT_LEN: usize = 16 << 10;
/// The type and the length.
const HEADER_LEN: usize = 3;

/// The type of a record that holds a piece of the body, and is not the last. It is never empty.
const MORE: u8 = 0;
/// The type of a last record that holds the end of the body. It may be empty.
const LAST: u8 = 1;
/// The type of a last record that holds the trailers.
const TRAILERS: u8 = 2;

/// The length that a body of `len` bytes has once sealed, if every record but the last is full.
pub(crate) fn sealed_len(len: u64) -> u64 {
    // Even an empty body has a last record.
    let records = len.div_ceil(MAX_PLAINTEXT_LEN as u64).max(1);
    let overhead = records * (HEADER_LEN + TAG_LEN) as u64;
    len.saturating_add(overhead)
}

/// Seals a body into records.
///
/// [`write`](Self::write) collects plaintext for the next record, [`flush`](Self::flush) seals that
/// record, and [`take`](Self::take) returns what has been sealed. [`finish`](Self::finish) seals
/// the last record, without which the receiver reports the body as cut.
///
/// The writer holds no buffer once everything has been sealed and taken, so an idle stream is
/// cheap.
pub(crate) struct RecordWriter {
    key: RecordKey,
    pending: Pending,
    /// Whole records that have not been taken.
    sealed: Vec<u8>,
}

impl RecordWriter {
    pub(super) fn new(key: AeadKey) -> Self {
        Self {
            key: RecordKey::new(key),
            pending: Pending::EMPTY,
            sealed: Vec::new(),
        }
    }

    /// Makes room for the records of `len` bytes, unless some records are waiting to be taken.
    pub(crate) fn reserve(&mut self, len: usize) {
        if self.sealed.is_empty() {
            self.sealed.reserve_exact(sealed_len(len as u64) as usize);
        }
    }

    /// Moves as much of `data` as fits to the pending record, and leaves the rest in `data`.
    pub(crate) fn write(&mut self, data: &mut Bytes) {
        let room = MAX_PLAINTEXT_LEN - self.pending.as_slice().len();
        let fitting = data.split_to(data.len().min(room));
        self.pending.append(fitting);
    }

    /// Whether the pending record must be flushed before more can be written.
    pub(crate) fn is_full(&self) -> bool {
        self.pending.as_slice().len() == MAX_PLAINTEXT_LEN
    }

    /// Seals the pending record as one that is not the last. Does nothing if it is empty.
    pub(crate) fn flush(&mut self) -> Result<(), Error> {
        if self.pending.as_slice().is_empty() {
            return Ok(());
        }
        self.seal_pending(MORE)
    }

    /// Ends the body with its last record, and returns all the records that have not been taken.
    pub(crate) fn finish(mut self, trailers: Option<&HeaderMap>) -> Result<Bytes, Error> {
        if let Some(trailers) = trailers {
            let encoded = encode_trailers(trailers)?;
            self.flush()?;
            self.seal(TRAILERS, &encoded)?;
        } else {
            self.seal_pending(LAST)?;
        }
        Ok(self.take())
    }

    /// Seals a whole body that has no trailers. Nothing may have been written before.
    pub(crate) fn seal_all(mut self, mut data: &[u8]) -> Result<Bytes, Error> {
        self.reserve(data.len());
        while data.len() > MAX_PLAINTEXT_LEN {
            let (full, rest) = data.split_at(MAX_PLAINTEXT_LEN);
            self.seal(MORE, full)?;
            data = rest;
        }
        self.seal(LAST, data)?;
        Ok(self.take())
    }

    /// How many bytes [`take`](Self::take) would return.
    pub(crate) fn ready_len(&self) -> usize {
        self.sealed.len()
    }

    /// Takes the records that have been sealed so far.
    pub(crate) fn take(&mut self) -> Bytes {
        let sealed = std::mem::take(&mut self.sealed);
        if sealed.is_empty() {
            // This frees any room that was reserved, which `into` would keep alive.
            Bytes::new()
        } else {
            sealed.into()
        }
    }

    fn seal_pending(&mut self, kind: u8) -> Result<(), Error> {
        let pending = std::mem::replace(&mut self.pending, Pending::EMPTY);
        self.seal(kind, pending.as_slice())
    }

    /// Appends one record to `sealed`. `plaintext` must fit a record.
    fn seal(&mut self, kind: u8, plaintext: &[u8]) -> Result<(), Error> {
        let number = self.key.next_number()?;
        let [len_high, len_low] = (plaintext.len() as u16).to_be_bytes();
        let header = [kind, len_high, len_low];

        self.sealed.reserve(HEADER_LEN + plaintext.len() + TAG_LEN);
        self.sealed.extend_from_slice(&header);
        self.key
            .aead
            .seal_to(number, &header, plaintext, &mut self.sealed);
        Ok(())
    }
}

/// The plaintext of the record that is being filled.
enum Pending {
    /// One piece of the source, which is sealed from the source's own buffer without a copy.
    Piece(Bytes),
    /// A copy of several pieces.
    Joined(Vec<u8>),
}

impl Pending {
    const EMPTY: Self = Self::Piece(Bytes::new());

    fn append(&mut self, piece: Bytes) {
        match self {
            Self::Piece(first) if first.is_empty() => *first = piece,
            Self::Piece(first) => *self = Self::Joined([&first[..], &piece].concat()),
            Self::Joined(pieces) => pieces.extend_from_slice(&piece),
        }
    }

    fn as_slice(&self) -> &[u8] {
        match self {
            Self::Piece(piece) => piece,
            Self::Joined(pieces) => pieces,
        }
    }
}

/// The plaintext of a record of trailers. All the trailers must fit that one record.
fn encode_trailers(trailers: &HeaderMap) -> Result<Vec<u8>, Error> {
    // The receiver refuses a bad `content-length` among trailers too, so that is checked here.
    fields::DeclaredBody::of(trailers)?;

    let mut encoded = Vec::new();
    fields::write(trailers, None, &mut encoded)?;
    if encoded.len() > MAX_PLAINTEXT_LEN {
        let message = format_args!(
            "the trailers take {} bytes, and the limit is {MAX_PLAINTEXT_LEN}",
            encoded.len()
        );
        return Err(Error::new(ErrorKind::TooLarge, message));
    }
    Ok(encoded)
}

/// The content of a record whose tag has passed.
pub(crate) enum Record {
    /// A piece of the body. Another record must follow.
    More(Bytes),
    /// The end of the body, which may be empty.
    Last(Bytes),
    /// The trailers, which also end the body.
    Trailers(HeaderMap),
}

/// Opens records as their bytes arrive, and holds the body to its `content-length`.
///
/// The transport may split the bytes anywhere, so the reader keeps an incomplete record between
/// calls. It holds no buffer between records. The caller must stop after the last record or an
/// error, and must itself report a body that ends before its last record.
pub(crate) struct RecordReader {
    key: RecordKey,
    /// The header of the current record, of which `header_len` bytes have arrived.
    header: [u8; HEADER_LEN],
    header_len: u8,
    /// What has arrived of the current record's ciphertext and tag.
    buffer: Vec<u8>,
    /// How much plaintext is still to come, if the message has a `content-length`.
    remaining: Option<u64>,
}

impl RecordReader {
    pub(super) fn new(key: AeadKey, length: Option<u64>) -> Self {
        Self {
            key: RecordKey::new(key),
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

    /// Whether a record has begun to arrive, and is not yet complete.
    pub(crate) fn is_within_record(&self) -> bool {
        self.header_len > 0
    }

    /// Consumes `input` up to the end of the next record, and opens that record.
    ///
    /// Returns `None` if `input` runs out first. The next call then goes on with the same record.
    pub(crate) fn read(&mut self, input: &mut Bytes) -> Result<Option<Record>, Error> {
        if !self.fill_header(input) {
            return Ok(None);
        }

        let missing = self.plaintext_len()? + TAG_LEN - self.buffer.len();
        if input.len() < missing {
            self.buffer.reserve_exact(missing);
            self.buffer.extend_from_slice(&std::mem::take(input));
            return Ok(None);
        }

        let mut buffer = std::mem::take(&mut self.buffer);
        let number = self.key.next_number()?;
        // A record that has come in one piece is decrypted straight from `input`.
        let sealed = if buffer.is_empty() {
            &input[..missing]
        } else {
            buffer.extend_from_slice(&input[..missing]);
            &buffer
        };
        let opened = self.key.aead.open_from(number, &self.header, sealed);
        input.advance(missing);
        self.header_len = 0;

        let plaintext =
            opened.map_err(|_| altered(format_args!("record {number} does not open")))?;
        self.release(plaintext.into()).map(Some)
    }

    /// Moves bytes from `input` to the header, and returns whether the header is complete.
    fn fill_header(&mut self, input: &mut Bytes) -> bool {
        while usize::from(self.header_len) < HEADER_LEN {
            let Ok(byte) = input.try_get_u8() else {
                return false;
            };
            self.header[usize::from(self.header_len)] = byte;
            self.header_len += 1;
        }
        true
    }

    /// The length that the complete header gives, if a sender could have written that header.
    ///
    /// The header is not authentic until the tag has passed, so this check bounds the buffer.
    fn plaintext_len(&self) -> Result<usize, Error> {
        let [kind, len_high, len_low] = self.header;
        let len = usize::from(u16::from_be_bytes([len_high, len_low]));
        match (kind, len) {
            (MORE, 1..=MAX_PLAINTEXT_LEN) | (LAST | TRAILERS, 0..=MAX_PLAINTEXT_LEN) => Ok(len),
            _ => Err(altered(format_args!(
                "a record has type {kind} and length {len}"
            ))),
        }
    }

    /// Counts the record that has just been opened against the `content-length`, and returns its
    /// content.
    fn release(&mut self, plaintext: Bytes) -> Result<Record, Error> {
        let [kind, ..] = self.header;

        if let Some(remaining) = &mut self.remaining {
            let body_bytes = match kind {
                TRAILERS => 0,
                _ => plaintext.len() as u64,
            };
            let is_too_long = body_bytes > *remaining;
            let ends_early = kind != MORE && body_bytes < *remaining;
            if is_too_long || ends_early {
                let message = "the body does not have its content-length";
                return Err(Error::new(ErrorKind::Body, message));
            }
            *remaining -= body_bytes;
        }

        match kind {
            MORE => Ok(Record::More(plaintext)),
            LAST => Ok(Record::Last(plaintext)),
            _ => {
                let reader = Reader::new(&plaintext, "record of trailers");
                let trailers = Fields::read(reader, &plaintext)?;
                Ok(Record::Trailers(trailers.headers))
            }
        }
    }
}

/// The key of one message, with the counter that gives each record its nonce.
struct RecordKey {
    aead: AeadKey,
    /// The number of the last part that was sealed or opened: the head, or a record.
    last_number: u32,
}

impl RecordKey {
    /// Takes over a key that has sealed or opened its message's head.
    fn new(aead: AeadKey) -> Self {
        Self {
            aead,
            last_number: HEAD_NUMBER,
        }
    }

    /// The number of the next record. It never wraps, since GCM breaks if a nonce is used twice.
    fn next_number(&mut self) -> Result<u32, Error> {
        let Some(number) = self.last_number.checked_add(1) else {
            let message = "the body has reached the limit of 2^32 - 1 records";
            return Err(Error::new(ErrorKind::TooLarge, message));
        };
        self.last_number = number;
        Ok(number)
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
        let key = || RecordKey {
            aead: AeadKey::new(&[7; 32]),
            last_number: u32::MAX - 1,
        };
        let mut writer = RecordWriter {
            key: key(),
            ..RecordWriter::new(key().aead)
        };
        writer.write(&mut "a".into());
        writer.flush().unwrap();
        let record = writer.take();
        assert_eq!(writer.finish(None).unwrap_err().kind(), ErrorKind::TooLarge);

        let mut reader = RecordReader {
            key: key(),
            ..RecordReader::new(key().aead, None)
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
