//! Checks every recorded value of `tests/vectors/httpsec-sealed.json` against this implementation,
//! in both roles.

use bytes::Bytes;
use data_encoding::HEXLOWER;
use http::{HeaderMap, HeaderName, StatusCode};
use serde_json::Value;

use super::header::HeaderText;
use super::*;
use crate::httpsec::protocol::Token;
use crate::pki::Credentials;
use crate::primitives::Failed;

/// Where the share ends in each message of a handshake, in which it follows the kind.
const OFFER_SHARE_END: usize = 1 + 1216;
const ANSWER_SHARE_END: usize = 1 + 1120;

#[test]
fn every_recorded_value_matches() {
    let cases: Vec<Value> = serde_json::from_str(include_str!(
        "../../../../tests/vectors/httpsec-sealed.json"
    ))
    .unwrap();
    assert_eq!(cases.len(), 3);
    for case in &cases {
        let (token, secrets) = check_handshake(case);
        assert!(!list(&case["exchanges"]).is_empty());
        for exchange in list(&case["exchanges"]) {
            check_exchange(case, exchange, token, &secrets);
        }
    }
}

fn check_handshake(case: &Value) -> (Token, Secrets) {
    let [responder, requester] = ["responder", "requester"].map(|role| {
        Credentials::from_bytes(text(&case[role]["key"]), text(&case[role]["certificate"])).unwrap()
    });
    let offer = ReceivedOffer(hex(&case["offer"]));
    let answer = Answer::parse(&hex(&case["answer"])).unwrap();
    let from = offer.introduction().unwrap();
    assert_eq!(
        (from.id.as_str(), &from.chain[0]),
        (text(&case["requester"]["id"]), requester.certificate())
    );
    assert_eq!(
        (answer.from.id.as_str(), &answer.from.chain[0]),
        (text(&case["responder"]["id"]), responder.certificate())
    );
    assert_eq!(answer.token.as_bytes(), hex(&case["token"]));

    // Our own messages differ from the recorded ones only in the random share and the signature.
    assert_eq!(
        Offer::new(&from.id, &from.chain).unwrap().message[OFFER_SHARE_END..],
        offer.0[OFFER_SHARE_END..]
    );
    let acceptance = offer
        .accept(&answer.from.id, &answer.from.chain, answer.token)
        .unwrap();
    let signature = signature::sign(
        responder.private_key(),
        &acceptance.transcript.signed_by_responder(),
    )
    .unwrap();
    let (ours, _) = acceptance.finish(&signature);
    let signature_start = ours.len() - signature.len() - size_of::<u16>();
    let after_share = &ours[ANSWER_SHARE_END..signature_start];
    assert!(hex(&case["answer"])[ANSWER_SHARE_END..].starts_with(after_share));
    Answer::parse(&ours).unwrap().verify(&offer.0).unwrap();

    let transcript = answer.verify(&offer.0).unwrap();
    assert_eq!(transcript.0[..], hex(&case["transcript"]));
    let verify = |message: Vec<u8>| {
        signature::verify(from.chain[0].public_key(), &message, &hex(&case["proof"]))
    };
    assert_eq!(verify(transcript.signed_by_requester()), Ok(()));
    assert_eq!(verify(transcript.signed_by_responder()), Err(Failed));

    let secrets = Secrets::derive(&hex(&case["shared_secret"]), &transcript);
    let mut bytes = Vec::new();
    secrets.write_to(&mut bytes);
    assert_eq!(
        bytes,
        [hex(&case["request_secret"]), hex(&case["response_secret"])].concat()
    );
    (answer.token, secrets)
}

fn check_exchange(case: &Value, recorded: &Value, token: Token, secrets: &Secrets) {
    let request = &recorded["request"];
    let response = &recorded["response"];
    let salt = |message: &Value| hex(&message["salt"]).try_into().unwrap();
    let has_body = |message: &Value| !list(&message["records"]).is_empty();
    let count = LaneCount::new(
        request["lane"].as_u64().unwrap() as u16,
        request["count"].as_u64().unwrap(),
    )
    .unwrap();
    let exchange = Exchange::new(token, count, salt(request));
    let proof = if request["has_proof"] == true {
        hex(&case["proof"])
    } else {
        Vec::new()
    };
    let method = text(&request["method"]).parse().unwrap();
    let url = text(&request["url"]);
    let headers = fields(&request["fields"]);

    let head = RequestHead {
        has_body: has_body(request),
        proof: &proof,
        method: &method,
        url,
        headers: &headers,
        added_length: None,
    };
    let Message::Request(sealed) =
        check_sealing(request, exchange.seal_request(secrets, &head).unwrap())
    else {
        panic!()
    };
    assert_eq!((sealed.token, sealed.count), (token, count));
    let opened = sealed.open(secrets).unwrap();
    assert_eq!(
        (
            &opened.proof[..],
            &opened.method,
            &opened.url[..],
            &opened.headers
        ),
        (&proof[..], &method, url.as_bytes(), &headers)
    );
    check_opening(request, opened.records);

    let status = StatusCode::from_u16(response["status"].as_u64().unwrap() as u16).unwrap();
    let headers = fields(&response["fields"]);
    let head = ResponseHead {
        has_body: has_body(response),
        status,
        headers: &headers,
        added_length: None,
    };
    let sealed = exchange
        .seal_response(secrets, &head, salt(response))
        .unwrap();
    let Message::Response(sealed) = check_sealing(response, sealed) else {
        panic!()
    };
    let opened = exchange.open_response(secrets, &method, sealed).unwrap();
    assert_eq!((opened.status, &opened.headers), (status, &headers));
    check_opening(response, opened.records);
}

/// Compares the header and the records that we seal with the recorded ones, and parses the header.
///
/// The recorded prefix, key and head need no check of their own, since the header follows from
/// them.
fn check_sealing(recorded: &Value, (header, mut writer): (HeaderText, RecordWriter)) -> Message {
    let mut headers = HeaderMap::new();
    header.add_to(&mut headers);
    assert_eq!(headers[HEADER], text(&recorded["httpsec_header"]));
    if let Some((last, others)) = list(&recorded["records"]).split_last() {
        for record in others {
            writer.write(&mut hex(&record["plaintext"]).into());
            writer.flush().unwrap();
            assert_eq!(writer.take(), hex(&record["record"]));
        }
        let trailers = (last["type"] == 2).then(|| fields(&recorded["trailers"]));
        if trailers.is_none() {
            writer.write(&mut hex(&last["plaintext"]).into());
        }
        assert_eq!(
            writer.finish(trailers.as_ref()).unwrap(),
            hex(&last["record"])
        );
    }
    Message::of(&headers).unwrap().unwrap()
}

fn check_opening(recorded: &Value, mut reader: Option<RecordReader>) {
    assert_eq!(reader.is_none(), list(&recorded["records"]).is_empty());
    for record in list(&recorded["records"]) {
        let mut input = Bytes::from(hex(&record["record"]));
        let opened = reader.as_mut().unwrap().read(&mut input).unwrap().unwrap();
        match (record["type"].as_u64().unwrap(), opened) {
            (0, Record::More(data)) | (1, Record::Last(data)) => {
                assert_eq!(data, hex(&record["plaintext"]))
            }
            (2, Record::Trailers(trailers)) => assert_eq!(trailers, fields(&recorded["trailers"])),
            _ => panic!("{record} opened as another type"),
        }
    }
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

fn list(value: &Value) -> &[Value] {
    value.as_array().unwrap()
}

fn hex(value: &Value) -> Vec<u8> {
    HEXLOWER.decode(text(value).as_bytes()).unwrap()
}

fn fields(value: &Value) -> HeaderMap {
    list(value)
        .iter()
        .map(|field| {
            (
                text(&field[0]).parse::<HeaderName>().unwrap(),
                text(&field[1]).parse().unwrap(),
            )
        })
        .collect()
}
