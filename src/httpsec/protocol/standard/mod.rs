//! HTTPsec/1.0 itself, with no I/O and no clock. Section numbers are those of the specification.
//!
//! One handshake, which the specification calls the *initialization*, gives a requester and a
//! responder an arrangement: four [`Keys`], named by a token. Each later request and response is a
//! *continuation*. It is an ordinary HTTP message with one more header, `Authorization` or
//! `WWW-Authenticate`:
//!
//! ```text
//! httpsec/1.0 continue, token=..., url=..., count=1, digest=..., mac=...
//! ```
//!
//! The `name=value` pairs are *directives*. `digest` is the hash of the body, and `count` stops
//! replays. `mac` is over a *transcript*, which joins the other directives, the method, the status
//! and a few headers with colons. The body may also be ciphered. The head is always in the clear.
//!
//! | File | Job |
//! |---|---|
//! | `initialization` | The two messages of the handshake |
//! | `group`, `keys` | The key exchange, and the keys that are derived from it |
//! | `continuation` | Adding and verifying the MAC of a request or a response |
//! | `cipher` | Ciphering a body |
//! | `header`, `directives`, `writer` | Finding, parsing and writing the header |
//! | `transcript`, `canonical` | The text that is signed or put under a MAC, and a header's form in it |
//! | `boundaries` | The rules that let a transcript stand for only one message |
//! | `caching` | Keeping responses out of shared caches |
//! | `diagnosis` | Guessing why a MAC is wrong |
//! | `quotes` | Telling which commas of a header are inside quotes |

mod boundaries;
mod caching;
mod canonical;
mod cipher;
mod continuation;
mod diagnosis;
mod directives;
mod group;
mod header;
mod initialization;
mod keys;
mod quotes;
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
pub(crate) use transcript::join_lines;
pub(crate) use writer::challenge;

const SCHEME: &str = super::Protocol::Standard.scheme();

/// The two variants of HTTPsec/1.0, which differ in their headers and in what their MACs cover. A
/// message of one is invalid in the other.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Dialect {
    /// The protocol as its specification describes it.
    #[default]
    Standard,
    /// The protocol as Secarta's HTTPsec-Java implements it. Its MAC does not fix which header a
    /// value came from, so use it only to talk to that program.
    Secarta,
}
