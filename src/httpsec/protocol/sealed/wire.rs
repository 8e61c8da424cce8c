//! The encoding that all messages share.
//!
//! Numbers are unsigned and big-endian. A `vec` is a byte string behind its length as a `u16`.

use crate::httpsec::Error;

/// The first byte of each message.
pub(super) mod kind {
    pub(in super::super) const OFFER: u8 = 1;
    pub(in super::super) const ANSWER: u8 = 2;
    pub(in super::super) const REQUEST: u8 = 3;
    pub(in super::super) const RESPONSE: u8 = 4;
}

/// Reads a peer's message from its start. A read past the end is an error, and never a panic.
pub(super) struct Reader<'a> {
    /// The bytes that have not been read.
    pub(super) rest: &'a [u8],
    /// What errors call the message, such as "offer".
    what: &'static str,
}

impl<'a> Reader<'a> {
    pub(super) fn new(bytes: &'a [u8], what: &'static str) -> Self {
        Self { rest: bytes, what }
    }

    /// Reads exactly `N` bytes.
    pub(super) fn array<const N: usize>(&mut self) -> Result<&'a [u8; N], Error> {
        let (array, rest) = self
            .rest
            .split_first_chunk()
            .ok_or_else(|| self.invalid("is cut short"))?;
        self.rest = rest;
        Ok(array)
    }

    pub(super) fn u8(&mut self) -> Result<u8, Error> {
        self.array().map(|&[byte]| byte)
    }

    pub(super) fn u16(&mut self) -> Result<u16, Error> {
        self.array().copied().map(u16::from_be_bytes)
    }

    pub(super) fn u64(&mut self) -> Result<u64, Error> {
        self.array().copied().map(u64::from_be_bytes)
    }

    /// Reads a length, and then that many bytes.
    #[inline]
    pub(super) fn vec(&mut self) -> Result<&'a [u8], Error> {
        let len = usize::from(self.u16()?);
        self.rest
            .split_off(..len)
            .ok_or_else(|| self.invalid("is cut short"))
    }

    /// Checks that the whole message has been read.
    pub(super) fn end(self) -> Result<(), Error> {
        if self.rest.is_empty() {
            Ok(())
        } else {
            Err(self.invalid("has bytes behind its end"))
        }
    }

    /// An error about this message. `fault` completes a sentence such as "the offer ...".
    #[cold]
    pub(super) fn invalid(&self, fault: impl std::fmt::Display) -> Error {
        Error::malformed(format_args!("the {} {fault}", self.what))
    }
}

/// Appends `bytes` as a `vec`.
///
/// The length that is written is wrong if `bytes` has 64 KiB or more. Every message has a lower
/// limit than that, so such a message is refused before it is sent.
#[inline]
pub(super) fn put_vec(output: &mut Vec<u8>, bytes: &[u8]) {
    let len = u16::try_from(bytes.len()).unwrap_or(u16::MAX);
    output.extend_from_slice(&len.to_be_bytes());
    output.extend_from_slice(bytes);
}
