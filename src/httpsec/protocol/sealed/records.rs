//! A body as numbered records under its message's key.

use bytes::{Buf, Bytes};
use http::HeaderMap;

use super::fields::{self, Fields};
use super::wire::Reader;
use crate::httpsec::{Error, ErrorKind};
use crate::primitives::aead::{AeadKey, TAG_LEN};

const MAX_PLAINTEXT: usize = 16 << 10;
const HEADER_LEN: usize = 3;

const MORE: u8 = 0;
const LAST: u8 = 1;
const TRAILERS: u8 = 2;

/// The length of a body in records that are all full but the last.
pub(crate) fn sealed_len(len: u64) -> u64 {
    len.saturating_add(len.div_ceil(MAX_PLAINTEXT as u64).max(1) * (HEADER_LEN + TAG_LEN) as u64)
}

/// The key, and the number of the last part that it served. The head was number 0.
struct Numbered(AeadKey, u32);

impl Numbered {
    fn next(&mut self) -> Result<u32, Error> {
        let full = || Error::new(ErrorKind::TooLarge, "the body has reached the limit of 2^32 - 1 records");
        self.1 = self.1.checked_add(1).ok_or_else(full)?;
        Ok(self.1)
    }
}

/// Collects plaintext, and seals it where it lies. It holds no buffer once all has been taken.
pub(crate) struct RecordWriter {
    key: Numbered,
    /// Sealed records, then perhaps room for a header and the plaintext of the open one.
    buffer: Vec<u8>,
    sealed: usize,
}

impl RecordWriter {
    pub(super) fn new(key: AeadKey) -> Self {
        Self { key: Numbered(key, 0), buffer: Vec::new(), sealed: 0 }
    }

    /// Makes room for `len` bytes of plaintext, unless there is a buffer already.
    pub(crate) fn reserve(&mut self, len: usize) {
        if self.buffer.is_empty() {
            self.buffer.reserve_exact(sealed_len(len as u64) as usize);
        }
    }

    /// Adds what fits of `data` to the open record, and returns the rest.
    pub(crate) fn write<'a>(&mut self, data: &'a [u8]) -> &'a [u8] {
        let (fitting, rest) = data.split_at(data.len().min(MAX_PLAINTEXT - self.open_len()));
        if self.buffer.len() == self.sealed {
            self.buffer.extend_from_slice(&[0; HEADER_LEN]);
        }
        self.buffer.extend_from_slice(fitting);
        rest
    }

    pub(crate) fn is_full(&self) -> bool {
        self.open_len() == MAX_PLAINTEXT
    }

    /// Seals the open record, if it has anything, as one that more follows.
    pub(crate) fn flush(&mut self) -> Result<(), Error> {
        if self.open_len() == 0 { Ok(()) } else { self.seal(MORE) }
    }

    /// Seals the last record, and gives all that has not been taken.
    pub(crate) fn finish(mut self, trailers: Option<&HeaderMap>) -> Result<Bytes, Error> {
        let mut encoded = Vec::new();
        if let Some(trailers) = trailers {
            self.flush()?;
            fields::content_length(trailers)?;
            fields::write(trailers, None, &mut encoded)?;
        }
        if !self.write(&encoded).is_empty() {
            let message =
                format_args!("the trailers take {} bytes, and the limit is {MAX_PLAINTEXT}", encoded.len());
            return Err(Error::new(ErrorKind::TooLarge, message));
        }
        self.seal(if trailers.is_some() { TRAILERS } else { LAST })?;
        Ok(self.buffer.into())
    }

    /// Seals a whole body.
    pub(crate) fn seal_all(mut self, mut data: &[u8]) -> Result<Bytes, Error> {
        self.reserve(data.len());
        loop {
            data = self.write(data);
            if data.is_empty() {
                return self.finish(None);
            }
            self.flush()?;
        }
    }

    /// How many bytes [`take`](Self::take) would give.
    pub(crate) fn ready_len(&self) -> usize {
        self.sealed
    }

    /// The records that have been sealed.
    pub(crate) fn take(&mut self) -> Bytes {
        if self.sealed == 0 {
            return Bytes::new();
        }
        let open = self.buffer.split_off(std::mem::take(&mut self.sealed));
        std::mem::replace(&mut self.buffer, open).into()
    }

    fn open_len(&self) -> usize {
        (self.buffer.len() - self.sealed).saturating_sub(HEADER_LEN)
    }

    fn seal(&mut self, kind: u8) -> Result<(), Error> {
        let ([high, low], number) = ((self.open_len() as u16).to_be_bytes(), self.key.next()?);
        let (header, start) = ([kind, high, low], self.sealed + HEADER_LEN);
        self.buffer[self.sealed..start].copy_from_slice(&header);
        self.key.0.seal(number, &header, &mut self.buffer, start);
        self.sealed = self.buffer.len();
        Ok(())
    }
}

/// A record whose tag has passed.
pub(crate) enum Record {
    More(Bytes),
    Last(Bytes),
    Trailers(HeaderMap),
}

/// Opens records as their bytes come, and holds the body to its `content-length`. It has no buffer between records.
pub(crate) struct RecordReader {
    key: Numbered,
    header: [u8; HEADER_LEN],
    header_len: u8,
    buffer: Vec<u8>,
    remaining: Option<u64>,
}

impl RecordReader {
    pub(super) fn new(key: AeadKey, length: Option<u64>) -> Self {
        Self {
            key: Numbered(key, 0),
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
            let Ok(byte) = input.try_get_u8() else { return Ok(None) };
            *next = byte;
            self.header_len += 1;
        }
        let [kind, high, low] = self.header;
        let len = usize::from(u16::from_be_bytes([high, low]));
        if kind > TRAILERS || len > MAX_PLAINTEXT || (kind, len) == (MORE, 0) {
            return Err(altered(format_args!("a record has type {kind} and length {len}")));
        }
        let wanted = len + TAG_LEN - self.buffer.len();
        let taken = wanted.min(input.len());
        self.buffer.reserve_exact(wanted);
        self.buffer.extend_from_slice(&input[..taken]);
        input.advance(taken);
        if taken < wanted { Ok(None) } else { self.open(kind).map(Some) }
    }

    fn open(&mut self, kind: u8) -> Result<Record, Error> {
        let (mut buffer, number) = (std::mem::take(&mut self.buffer), self.key.next()?);
        self.header_len = 0;
        let opened = self.key.0.open(number, &self.header, &mut buffer, 0);
        opened.map_err(|_| altered(format_args!("record {number} does not open")))?;
        let plaintext = Bytes::from(buffer);
        if let Some(remaining) = &mut self.remaining {
            let left = remaining.checked_sub(if kind == TRAILERS { 0 } else { plaintext.len() as u64 });
            let left = left.filter(|left| kind == MORE || *left == 0);
            *remaining =
                left.ok_or_else(|| Error::new(ErrorKind::Body, "the body does not have its content-length"))?;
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
    Error::new(ErrorKind::BadDigest, format_args!("the body was changed on the way: {fault}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_run_out_and_never_wrap() {
        let key = || Numbered(AeadKey::new(&[7; 32]), u32::MAX - 1);
        let mut writer = RecordWriter { key: key(), buffer: Vec::new(), sealed: 0 };
        writer.write(b"a");
        writer.flush().unwrap();
        let record = writer.take();
        assert_eq!(writer.finish(None).unwrap_err().kind(), ErrorKind::TooLarge);

        let mut reader = RecordReader { key: key(), ..RecordReader::new(key().0, None) };
        assert!(matches!(reader.read(&mut record.clone()), Ok(Some(Record::More(data))) if data == "a"));
        assert!(reader.read(&mut record.clone()).is_err_and(|error| error.kind() == ErrorKind::TooLarge));
    }
}
