//! The parsers of sealed HTTPsec.
//!
//! No random input would get past a tag, so the entries for heads and records seal it first.

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method};

use super::{MAX_HEADER_LINES, checked};
use crate::httpsec::protocol::Token;
use crate::httpsec::protocol::sealed::{
    Answer, HEADER, Message, Offer, ReceivedOffer, Record, RequestHead, is_hop_by_hop, raw,
};

/// The bytes that a record has besides its plaintext: the type, the length and the tag.
const RECORD_OVERHEAD: usize = 1 + 2 + 16;

/// The input is read both as an answer and as the lines of an `Httpsec` header.
pub fn sealed_handshake(input: &[u8]) {
    if let Some(answer) = checked(Answer::parse(input)) {
        // The offer is new, so no input can hold a signature for it.
        let offer = Offer::new(&answer.from.id, &answer.from.chain).unwrap();
        assert!(checked(offer.finish(&answer)).is_none());
    }

    let headers = input
        .split(|byte| *byte == b'\n')
        .filter_map(|line| HeaderValue::from_bytes(line).ok())
        .take(MAX_HEADER_LINES)
        .map(|line| (HEADER, line))
        .collect();
    // No input was sealed with these secrets, so no request or response may open.
    let secrets = raw::secrets();
    match Message::of(&headers).and_then(checked) {
        Some(Message::Offer(offer)) => answer_offer(&offer),
        Some(Message::Request(request)) => assert!(checked(request.open(&secrets)).is_none()),
        Some(Message::Response(response)) => {
            let opened = raw::exchange().open_response(&secrets, &Method::GET, response);
            assert!(checked(opened).is_none());
        }
        Some(Message::Answer) | None => {}
    }
}

/// Answers an offer with its own id and chain, which must come back unchanged.
fn answer_offer(offer: &ReceivedOffer) {
    let Some(from) = checked(offer.introduction()) else {
        return;
    };
    let token = Token::new([7; 16]);
    let Some(acceptance) = checked(offer.accept(&from.id, &from.chain, token)) else {
        return;
    };
    let (answer, _) = acceptance.finish(b"");
    assert_eq!(Answer::parse(&answer).unwrap().from.chain, from.chain);
}

/// The input is read as the plaintext of both a response's head and a request's.
pub fn sealed_head(input: &[u8]) {
    if let Some(response) = checked(raw::open_response(&Method::GET, input)) {
        assert!(response.status.as_u16() >= 200);
        check_fields(&response.headers);
    }
    let Some(request) = checked(raw::open_request(input)) else {
        return;
    };
    check_fields(&request.headers);

    // A request that opens must stay the same when it is sealed and opened again.
    let Ok(url) = str::from_utf8(&request.url) else {
        return;
    };
    let head = RequestHead {
        has_body: request.records.is_some(),
        proof: &request.proof,
        method: &request.method,
        url,
        headers: &request.headers,
        added_length: None,
    };
    let Some((text, _)) = checked(raw::exchange().seal_request(&raw::secrets(), &head)) else {
        return;
    };
    let mut outer = HeaderMap::new();
    text.add_to(&mut outer);

    let Some(Ok(Message::Request(again))) = Message::of(&outer) else {
        panic!("it cannot read its own request")
    };
    let again = again.open(&raw::secrets()).unwrap();
    assert_eq!(again.proof, request.proof);
    assert_eq!(again.method, request.method);
    assert_eq!(again.url, request.url);
    assert_eq!(again.headers, request.headers);
}

/// The input is three settings of one byte each, and then records.
///
/// 1. The `content-length`, or 255 for none.
/// 2. The size of the pieces in which the body arrives, less one.
/// 3. The place of a byte to damage, counted from 1, or 0 for none.
///
/// Each record is a byte for its type, a byte for its length, and its plaintext.
pub fn sealed_records(input: &[u8]) {
    let Some((&[length, piece_size, damaged], rest)) = input.split_first_chunk() else {
        return;
    };
    let length = (length != 255).then_some(u64::from(length));
    let piece_size = usize::from(piece_size) + 1;
    let records = split_records(rest);

    let (mut sealed, mut reader) = raw::records(&records, length);
    let damaged_at = usize::from(damaged)
        .checked_sub(1)
        .filter(|at| *at < sealed.len());
    if let Some(at) = damaged_at {
        sealed[at] ^= 1;
    }

    let mut expected = records.iter();
    let mut record_end = 0;
    let mut released = 0;
    for mut piece in sealed.chunks(piece_size).map(Bytes::copy_from_slice) {
        while !piece.is_empty() {
            let Some(record) = checked(reader.read(&mut piece)) else {
                return;
            };
            let Some(record) = record else { continue };

            // Only records that end before the damage may open.
            let &(kind, plaintext) = expected.next().unwrap();
            record_end += plaintext.len() + RECORD_OVERHEAD;
            assert!(damaged_at.is_none_or(|at| at >= record_end));

            let is_last = !matches!(record, Record::More(_));
            match record {
                Record::More(data) | Record::Last(data) => {
                    assert_eq!(kind, u8::from(is_last));
                    assert_eq!(data, plaintext);
                    released += data.len() as u64;
                }
                Record::Trailers(trailers) => check_fields(&trailers),
            }

            assert!(length.is_none_or(|length| released <= length));
            if is_last {
                assert!(length.is_none_or(|length| released == length));
                return;
            }
        }
    }
}

/// The type and the plaintext of each whole record in an input.
fn split_records(mut input: &[u8]) -> Vec<(u8, &[u8])> {
    let mut records = Vec::new();
    while let [kind, len, rest @ ..] = input
        && let Some((plaintext, rest)) = rest.split_at_checked(usize::from(*len))
    {
        records.push((*kind, plaintext));
        input = rest;
    }
    records
}

/// Asserts that opened fields keep to the specification's limit and to HTTP's grammar.
fn check_fields(fields: &HeaderMap) {
    assert!(fields.len() <= 256);
    assert!(fields.get_all("content-length").iter().count() <= 1);

    let is_token = |byte: u8| {
        byte.is_ascii_lowercase() || byte.is_ascii_digit() || b"!#$%&'*+-.^_`|~".contains(&byte)
    };
    let is_value = |byte: &u8| *byte == b'\t' || !byte.is_ascii_control();
    for (name, value) in fields {
        assert!(!is_hop_by_hop(name));
        assert!(name.as_str().bytes().all(is_token));
        assert!(value.as_bytes().iter().all(is_value));
    }
}
