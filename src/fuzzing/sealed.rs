//! The parsers of sealed HTTPsec. Heads and records are sealed first, or no input would get past
//! their tags.

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method};

use super::checked;
use crate::httpsec::protocol::Token;
use crate::httpsec::protocol::sealed::{
    Answer, HEADER, Message, Offer, Record, RequestHead, is_hop_by_hop, raw,
};

/// The text of an `Httpsec` header, one line on each line; or an answer.
pub fn sealed_handshake(input: &[u8]) {
    if let Some(answer) = checked(Answer::parse(input)) {
        // No input was signed for this offer.
        assert!(
            checked(
                Offer::new(&answer.from.id, &answer.from.chain)
                    .unwrap()
                    .finish(&answer)
            )
            .is_none()
        );
    }
    let lines = input
        .split(|byte| *byte == b'\n')
        .filter_map(|line| HeaderValue::from_bytes(line).ok());
    match Message::of(&lines.take(100).map(|line| (HEADER, line)).collect()).and_then(checked) {
        Some(Message::Offer(offer)) => {
            let Some(from) = checked(offer.introduction()) else {
                return;
            };
            if let Some(acceptance) =
                checked(offer.accept(&from.id, &from.chain, Token::new([7; 16])))
            {
                assert_eq!(
                    Answer::parse(&acceptance.finish(b"").0).unwrap().from.chain,
                    from.chain
                );
            }
        }
        // No input knows these keys.
        Some(Message::Request(request)) => {
            assert!(checked(request.open(&raw::secrets())).is_none())
        }
        Some(Message::Response(response)) => {
            assert!(
                checked(raw::exchange().open_response(&raw::secrets(), &Method::GET, response))
                    .is_none()
            );
        }
        Some(Message::Answer) | None => {}
    }
}

/// The plaintext of a request's or a response's head.
pub fn sealed_head(input: &[u8]) {
    if let Some(response) = checked(raw::open_response(&Method::GET, input)) {
        assert!(response.status.as_u16() >= 200);
        check_fields(&response.headers);
    }
    let Some(request) = checked(raw::open_request(input)) else {
        return;
    };
    check_fields(&request.headers);
    let Ok(url) = str::from_utf8(&request.url) else {
        return;
    };
    let (has_body, proof, method, headers) = (
        request.records.is_some(),
        &request.proof,
        &request.method,
        &request.headers,
    );
    let head = RequestHead {
        has_body,
        proof,
        method,
        url,
        headers,
        length: None,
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
    assert_eq!(
        (&again.proof, &again.method, &again.url, &again.headers),
        (proof, method, &request.url, headers)
    );
}

/// A `content-length` (255 for none), the size of the pieces that arrive, the place of a byte to
/// damage (0 for none), and then records as a type, a length and a plaintext. Each number is one
/// byte.
pub fn sealed_records(input: &[u8]) {
    let Some((&[length, piece, damaged], mut rest)) = input.split_first_chunk() else {
        return;
    };
    let records: Vec<_> = std::iter::from_fn(|| {
        let (kind, len) = (*rest.split_off_first()?, *rest.split_off_first()?);
        Some((kind, rest.split_off(..usize::from(len))?))
    })
    .collect();
    let length = (length != 255).then_some(length.into());
    let (mut sealed, mut reader) = raw::records(&records, length);
    let damaged = usize::from(damaged)
        .checked_sub(1)
        .filter(|at| *at < sealed.len());
    damaged.inspect(|at| sealed[*at] ^= 1);

    let (mut expected, mut end, mut given) = (records.iter(), 0, 0);
    for mut piece in sealed
        .chunks(usize::from(piece) + 1)
        .map(Bytes::copy_from_slice)
    {
        while !piece.is_empty() {
            let Some(record) = checked(reader.read(&mut piece)) else {
                return;
            };
            let Some(record) = record else { continue };
            let (kind, plaintext) = expected.next().unwrap();
            end += plaintext.len() + 19;
            assert!(damaged.is_none_or(|at| at >= end));
            match &record {
                Record::More(data) | Record::Last(data) => {
                    assert_eq!(
                        (*kind, *plaintext),
                        (u8::from(matches!(record, Record::Last(_))), &data[..])
                    );
                    given += data.len() as u64;
                }
                Record::Trailers(trailers) => check_fields(trailers),
            }
            assert!(length.is_none_or(|length| given <= length));
            if !matches!(record, Record::More(_)) {
                return assert!(length.is_none_or(|length| given == length));
            }
        }
    }
}

fn check_fields(fields: &HeaderMap) {
    assert!(fields.len() <= 256 && fields.get_all("content-length").iter().count() <= 1);
    for (name, value) in fields {
        let is_token = |byte: u8| {
            byte.is_ascii_lowercase() || byte.is_ascii_digit() || b"!#$%&'*+-.^_`|~".contains(&byte)
        };
        assert!(!is_hop_by_hop(name) && name.as_str().bytes().all(is_token));
        assert!(
            value
                .as_bytes()
                .iter()
                .all(|byte| *byte == b'\t' || !byte.is_ascii_control())
        );
    }
}
