//! The grammar and its limits, against messages that are correctly sealed but malformed.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD as BASE64;
use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method, StatusCode};

use super::header::HeaderText;
use super::wire::put_vec;
use super::*;
use crate::httpsec::protocol::Token;
use crate::httpsec::{Error, ErrorKind};
use crate::pki::Credentials;

/// Asserts that `result` is an error whose message has `expected`, and returns its kind.
#[track_caller]
fn refused<T>(result: Result<T, Error>, expected: &str) -> ErrorKind {
    let error = result.err().expect(expected);
    assert!(
        error.to_string().contains(expected),
        "expected {expected:?} in: {error}"
    );
    error.kind()
}

fn vecs(parts: &[&str]) -> Vec<u8> {
    let mut bytes = Vec::new();
    for part in parts {
        put_vec(&mut bytes, part.as_bytes());
    }
    bytes
}

/// Opens a GET with these fields, whose names and values alternate.
fn request(has_body: u8, fields: &[&str]) -> Result<OpenedRequest, Error> {
    raw::open_request(
        &[
            vec![has_body],
            vecs(&["", "GET", "http://a/"]),
            vecs(fields),
        ]
        .concat(),
    )
}

fn response(
    method: Method,
    has_body: u8,
    status: u16,
    fields: &[&str],
) -> Result<head::OpenedResponse, Error> {
    raw::open_response(
        &method,
        &[&[has_body][..], &status.to_be_bytes(), &vecs(fields)].concat(),
    )
}

#[test]
fn fields_keep_to_https_grammar() {
    for name in ["", "A", "a b", "a:", "a\"", ":path", "é", "a\0"] {
        refused(request(0, &[name, "b"]), "not a lower-case token");
    }
    for value in ["a\r\nb: c", "a\n", "\0", "\x7f"] {
        refused(request(0, &["a", value]), "value HTTP forbids");
    }
    for length in ["", "+1", "-1", "1,1", " 1", "0x1", "18446744073709551616"] {
        refused(request(1, &["content-length", length]), "not a number");
    }
    refused(
        request(1, &["content-length", "1", "content-length", "1"]),
        "more than one content-length",
    );
    refused(request(0, &["a"]), "cut short");
    refused(request(0, &["a", "b"].repeat(257)), "over 256 fields");
    assert_eq!(
        request(0, &["a", "b"].repeat(256)).unwrap().headers.len(),
        256
    );

    let headers = request(0, &["a", "1", "b", "", "a", "é\t2"])
        .unwrap()
        .headers;
    assert_eq!(Vec::from_iter(headers.get_all("a")), ["1", "é\t2"]);
}

#[test]
fn fields_of_one_connection_are_dropped() {
    let names = [
        "connection",
        "keep-alive",
        "proxy-connection",
        "transfer-encoding",
        "upgrade",
        "host",
    ];
    let fields: Vec<_> = names.into_iter().flat_map(|name| [name, "x"]).collect();
    assert!(request(0, &fields).unwrap().headers.is_empty());

    let headers = names.map(|name| (name.parse().unwrap(), HeaderValue::from(1)));
    let mut written = Vec::new();
    fields::write(&HeaderMap::from_iter(headers), None, &mut written).unwrap();
    assert!(written.is_empty());
}

#[test]
fn a_head_is_held_to_its_flags_and_its_length() {
    refused(request(2, &[]), "neither 0 nor 1");
    refused(response(Method::GET, 2, 200, &[]), "neither 0 nor 1");
    refused(
        raw::open_request(&[vec![0], vecs(&["", "G T", "http://a/"])].concat()),
        "invalid method",
    );
    for status in [0, 100, 101, 199, 1000] {
        refused(response(Method::GET, 0, status, &[]), "outside 200 to 999");
    }
    assert_eq!(response(Method::GET, 0, 999, &[]).unwrap().status, 999);

    let five = &["content-length", "5"];
    refused(request(0, five), "no body, but its content-length is 5");
    refused(
        response(Method::GET, 0, 200, five),
        "no body, but its content-length is 5",
    );
    for (method, status) in [(Method::HEAD, 200), (Method::GET, 204), (Method::GET, 304)] {
        for has_body in [0, 1] {
            let opened = response(method.clone(), has_body, status, five).unwrap();
            assert!(opened.records.is_none());
        }
    }
}

/// Seals records of these types and plaintexts, and reads the body up to its last record.
fn read(records: &[(u8, &[u8])], length: Option<u64>) -> Result<Vec<u8>, Error> {
    let (sealed, mut reader) = raw::records(records, length);
    let mut body = Vec::new();
    let mut input = Bytes::from(sealed);
    loop {
        match reader.read(&mut input)?.expect("it has a last record") {
            Record::More(data) => body.extend(data),
            Record::Last(data) => return Ok([&body, &data[..]].concat()),
            Record::Trailers(_) => return Ok(body),
        }
    }
}

#[test]
fn records_have_types_and_lengths() {
    refused(read(&[(3, b"a")], None), "type 3");
    refused(read(&[(0, b""), (1, b"a")], None), "type 0 and length 0");
    for kind in [0, 1, 2] {
        refused(read(&[(kind, &[0; 16385])], None), "length 16385");
    }
    assert_eq!(
        read(&[(0, &[0; 16384]), (1, &[0; 16384])], None)
            .unwrap()
            .len(),
        32768
    );
    refused(
        read(&[(2, &vecs(&["A", "b"]))], None),
        "not a lower-case token",
    );

    for last in [1, 2] {
        assert_eq!(read(&[(0, b"ab"), (last, b"")], Some(2)).unwrap(), b"ab");
        refused(read(&[(0, b"ab"), (last, b"")], Some(3)), "content-length");
    }
    refused(read(&[(0, b"ab")], Some(1)), "content-length");
}

#[test]
fn a_sender_keeps_to_the_limits() {
    let seal = |count: usize, len: usize| {
        let field = || ("a".parse().unwrap(), "b".repeat(len).parse().unwrap());
        let headers = std::iter::repeat_with(field).take(count).collect();
        let head = ResponseHead {
            has_body: true,
            status: StatusCode::OK,
            headers: &headers,
            added_length: None,
        };
        raw::exchange()
            .seal_response(&raw::secrets(), &head, [0; 12])
            .map(|sealed| (sealed, headers))
    };
    // The prefix, the flags, the name, two lengths and the tag take 37 of the 24,576 bytes.
    assert!(seal(256, 1).is_ok());
    assert!(seal(1, 24576 - 37).is_ok());
    refused(seal(257, 1), "257 fields");
    refused(seal(1, 24576 - 36), "the limit is 32768");
    refused(seal(1, 65536 + 5), "the limit is 32768");

    let as_trailers =
        |len| seal(1, len).and_then(|((_, writer), trailers)| writer.finish(Some(&trailers)));
    assert_eq!(as_trailers(16384 - 5).unwrap().len(), 16384 + 19);
    refused(as_trailers(16384 - 4), "the limit is 16384");
}

fn message(lines: &[&str]) -> Result<Message, Error> {
    Message::of(
        &lines
            .iter()
            .map(|line| (HEADER, line.parse().unwrap()))
            .collect(),
    )
    .unwrap()
}

#[test]
fn the_header_is_cut_into_lines_and_joined_again() {
    let bytes = [vec![4], vec![0xfb; 7000]].concat();
    let mut headers = HeaderMap::new();
    HeaderText::of(&bytes).unwrap().add_to(&mut headers);
    let lines: Vec<_> = headers
        .get_all(HEADER)
        .iter()
        .map(|line| line.to_str().unwrap())
        .collect();
    assert_eq!(
        Vec::from_iter(lines.iter().map(|line| line.len())),
        [4000, 4000, 1335]
    );
    for lines in [&lines[..], &[&lines.join(", \t")]] {
        assert!(matches!(message(lines), Ok(Message::Response(found)) if found.0 == bytes));
    }

    assert!(matches!(message(&["Ag"]), Ok(Message::Answer)));
    for text in ["Ag==", "Ah", "A", "A+8", "A/8", "Ag;"] {
        refused(message(&[text]), "not base64url");
    }
    refused(message(&[""]), "no message");
    refused(message(&["AgA"]), "no message");
    assert_eq!(refused(message(&["BQ"]), "kind 5"), ErrorKind::Unsupported);
    let longest = BASE64.encode([4; 24576]);
    assert!(message(&[&longest]).is_ok());
    assert!(message(&[&longest, ","]).is_ok());
    refused(message(&[&longest, "AA"]), "over the limit");
    refused(message(&[&(longest + "AA")]), "over the limit");
}

#[test]
fn a_chain_has_limits_and_nothing_follows_a_handshake() {
    let bob = Credentials::from_files("tests/vectors/bob.key", "tests/vectors/bob.crt").unwrap();
    let id = "bob".parse().unwrap();
    let chain = |len| vec![bob.certificate().clone(); len];
    let offer = Offer::new(&id, &chain(8)).unwrap().message;
    let introduction = ReceivedOffer(offer.clone()).introduction().unwrap();
    assert_eq!(introduction.chain.len(), 8);
    refused(Offer::new(&id, &chain(9)), "9 certificates");
    refused(
        ReceivedOffer([&offer[..], &[0]].concat()).introduction(),
        "behind its end",
    );

    // The kind, the share, and "bob" behind its length.
    let before_chain = &offer[..1 + 1216 + 2 + 3];
    let with_chain = |certificates: &[&str]| {
        let count = [certificates.len() as u8];
        ReceivedOffer([before_chain, &count, &vecs(certificates)].concat()).introduction()
    };
    refused(with_chain(&[]), "0 certificates");
    refused(with_chain(&["a"; 9]), "9 certificates");
    refused(with_chain(&[&"a".repeat(16384), "a"]), "16385 bytes");
    refused(with_chain(&[&"a".repeat(16384)]), "cannot be read");

    let (answer, _) = ReceivedOffer(offer)
        .accept(&id, &chain(1), Token::generate())
        .unwrap()
        .finish(b"signature");
    assert!(Answer::parse(&answer).is_ok());
    refused(
        Answer::parse(&[&answer[..], &[0]].concat()),
        "behind its end",
    );
    refused(
        Answer::parse(&[&[1], &answer[1..]].concat()),
        "another kind",
    );
}
