//! Seals any bytes under fixed keys, as a peer that follows no rule could. It is for tests and
//! fuzzing.

use http::Method;

use super::head::{OpenedRequest, OpenedResponse};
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

pub(crate) fn open_request(head: &[u8]) -> Result<OpenedRequest, Error> {
    let prefix = exchange().0;
    SealedRequest::parse(seal(
        &secrets().request.message_key(&prefix),
        0,
        &prefix,
        &[],
        head,
    ))?
    .open(&secrets())
}

pub(crate) fn open_response(method: &Method, head: &[u8]) -> Result<OpenedResponse, Error> {
    let prefix = [4; 13];
    let key = secrets()
        .response
        .message_key(&[&exchange().0[..], &prefix].concat());
    exchange().open_response(
        &secrets(),
        method,
        SealedResponse(seal(&key, 0, &prefix, &[], head)),
    )
}

/// Records of these types and plaintexts, and their reader.
pub(crate) fn records(records: &[(u8, &[u8])], length: Option<u64>) -> (Vec<u8>, RecordReader) {
    let key = AeadKey::new(&[1; 32]);
    let sealed = (1..).zip(records).flat_map(|(number, (kind, plaintext))| {
        let [high, low] = (plaintext.len() as u16).to_be_bytes();
        seal(
            &key,
            number,
            &[*kind, high, low],
            &[*kind, high, low],
            plaintext,
        )
    });
    (sealed.collect(), RecordReader::new(key, length))
}

fn seal(key: &AeadKey, number: u32, prefix: &[u8], aad: &[u8], plaintext: &[u8]) -> Vec<u8> {
    let mut message = [prefix, plaintext].concat();
    key.seal(number, aad, &mut message, prefix.len());
    message
}
