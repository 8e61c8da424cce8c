//! Numbers and vectors.

use crate::httpsec::Error;

/// The first byte of each message.
pub(super) mod kind {
    pub(in super::super) const OFFER: u8 = 1;
    pub(in super::super) const ANSWER: u8 = 2;
    pub(in super::super) const REQUEST: u8 = 3;
    pub(in super::super) const RESPONSE: u8 = 4;
}

pub(super) struct Reader<'a> {
    pub(super) rest: &'a [u8],
    /// Names the message in errors.
    what: &'static str,
}

impl<'a> Reader<'a> {
    pub(super) fn new(bytes: &'a [u8], what: &'static str) -> Self {
        Self { rest: bytes, what }
    }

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

    #[inline]
    pub(super) fn vec(&mut self) -> Result<&'a [u8], Error> {
        let len = usize::from(self.u16()?);
        self.rest
            .split_off(..len)
            .ok_or_else(|| self.invalid("is cut short"))
    }

    pub(super) fn end(self) -> Result<(), Error> {
        if self.rest.is_empty() {
            Ok(())
        } else {
            Err(self.invalid("has bytes behind its end"))
        }
    }

    #[cold]
    pub(super) fn invalid(&self, fault: impl std::fmt::Display) -> Error {
        Error::malformed(format_args!("the {} {fault}", self.what))
    }
}

/// Every message has a limit below 64 KiB, so one that holds a longer vector is never sent.
#[inline]
pub(super) fn put_vec(output: &mut Vec<u8>, bytes: &[u8]) {
    output.extend_from_slice(&u16::try_from(bytes.len()).unwrap_or(u16::MAX).to_be_bytes());
    output.extend_from_slice(bytes);
}
