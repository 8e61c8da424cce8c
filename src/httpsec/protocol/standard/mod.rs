//! HTTPsec/1.0 itself, with no I/O and no clock. Section numbers are those of the specification.

mod boundaries;
mod caching;
mod cipher;
mod continuation;
mod diagnosis;
mod directives;
mod group;
mod header;
mod initialization;
mod keys;
mod transcript;
#[cfg(test)]
mod vectors;
mod writer;

pub(crate) use cipher::{BLOCK, CIPHER_CODING, Cipher, Decipher};
pub use continuation::Count;
pub(crate) use continuation::{ContinuationRequest, Digest, Exchange, Verified};
pub use group::Group;
pub(crate) use header::{Header, Kind, is_httpsec, remove_ours};
pub(crate) use initialization::{InitRequest, InitResponse, Offer};
pub(crate) use keys::Keys;
pub(crate) use transcript::{is_blank, join_lines};
pub(crate) use writer::challenge;

const SCHEME: &str = super::Protocol::Standard.scheme();

/// The two ways in which HTTPsec is written and computed. Each rejects the other.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Dialect {
    /// As the specification has it.
    #[default]
    Standard,
    /// As Secarta's HTTPsec-Java has it. Its MAC does not fix which header a value came from, so
    /// use it only for that program.
    Secarta,
}
