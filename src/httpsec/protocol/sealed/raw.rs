//! Seals any bytes under fixed keys, for tests and fuzzing.
//!
//! A peer that holds a token's secrets can seal a message that breaks the grammar. These functions
//! play such a peer, so that their input gets past the tags and reaches the parsers.

use http::Method;

use super::head::{HEAD_NUMBER, OpenedRequest, OpenedResponse};
use super::wire::kind;
use super::{Exchange, LaneCount, RecordReader, SealedRequest, SealedResponse, Secrets};
use crate::httpsec::Error;
use crate::httpsec::protocol::Token;
use crate::primitives::aead::AeadKey;

pub(crate) fn secrets() -> Secrets {
    Secrets::from_bytes(&std::array::from_fn(|at| at as u8))
}

pub(crate) fn exchange() -> Exchange {
    Exchange::new(Token::new([7; 16]), LaneCount::new(0, 1).unwrap(), [9; 12])
}

/// Seals `head` as the plaintext of a request's head, and opens it as a responder would.
pub(crate) fn open_request(head: &[u8]) -> Result<OpenedRequest, Error> {
    let prefix = exchange().request_prefix;
    let key = secrets().request.message_key(&prefix);
    let message = seal(&key, HEAD_NUMBER, &prefix, &[], head);
    SealedRequest::parse(message)?.open(&secrets())
}

/// Seals `head` as the plaintext of a response's head, and opens it as a requester would.
pub(crate) fn open_response(method: &Method, head: &[u8]) -> Result<OpenedResponse, Error> {
    // Any salt will do, so the kind is repeated.
    let prefix = [kind::RESPONSE; 13];
    let prefixes = [&exchange().request_prefix[..], &prefix].concat();
    let key = secrets().response.message_key(&prefixes);
    let message = seal(&key, HEAD_NUMBER, &prefix, &[], head);
    exchange().open_response(&secrets(), method, SealedResponse(message))
}

/// Seals a record for each type and plaintext. Returns their bytes, and a reader with their key
/// that expects the `content-length` `length`.
pub(crate) fn records(records: &[(u8, &[u8])], length: Option<u64>) -> (Vec<u8>, RecordReader) {
    let key = AeadKey::new(&[1; 32]);
    let mut sealed = Vec::new();
    for (number, (kind, plaintext)) in (1..).zip(records) {
        let [len_high, len_low] = (plaintext.len() as u16).to_be_bytes();
        let header = [*kind, len_high, len_low];
        sealed.extend(seal(&key, number, &header, &header, plaintext));
    }
    (sealed, RecordReader::new(key, length))
}

/// `prefix` in the clear, and then `plaintext` sealed.
fn seal(key: &AeadKey, number: u32, prefix: &[u8], aad: &[u8], plaintext: &[u8]) -> Vec<u8> {
    let mut message = [prefix, plaintext].concat();
    key.seal(number, aad, &mut message, prefix.len());
    message
}
