//! Checks every recorded value of `tests/vectors` against this implementation, in both roles.

use data_encoding::HEXLOWER;
use http::header::{AUTHORIZATION, EXPIRES, WWW_AUTHENTICATE};
use http::{HeaderMap, HeaderName, Method, StatusCode};
use serde_json::Value;

use super::directives::Name;
use super::group::KeyShare;
use super::transcript::Message;
use super::*;
use crate::pki::Credentials;
use crate::primitives::hash::sha256;
use crate::primitives::rsa::RsaKey;

#[test]
fn standard() {
    check_file("tests/vectors/httpsec-standard.json", Dialect::Standard, 7);
}

#[test]
fn secarta() {
    check_file("tests/vectors/httpsec-secarta.json", Dialect::Secarta, 8);
}

fn check_file(path: &str, dialect: Dialect, expected: usize) {
    let vectors: Vec<Value> = serde_json::from_slice(&std::fs::read(path).unwrap()).unwrap();
    assert_eq!(vectors.len(), expected);
    for vector in &vectors {
        println!("{}", vector["name"]);
        let (token, keys) = check_initialization(vector, dialect);
        let continuations = vector["continuations"].as_array().unwrap();
        assert!(!continuations.is_empty());
        for continuation in continuations {
            check_continuation(continuation, &token, &keys);
        }
    }
}

fn check_initialization(vector: &Value, dialect: Dialect) -> (String, Keys) {
    let [alice, bob] = ["alice", "bob"].map(|name| {
        Credentials::from_files(
            format!("tests/vectors/{name}.key"),
            format!("tests/vectors/{name}.crt"),
        )
        .unwrap()
    });
    let recorded = &vector["initialization"];
    let request_headers = headers(&recorded["request"]);
    let response_headers = headers(&recorded["response"]);
    let request_line = Header::parse(request_headers[AUTHORIZATION].as_bytes()).unwrap();
    let response_line = Header::of_response(&response_headers).unwrap().unwrap();
    let request = InitRequest::parse(&request_line).unwrap();
    let response = InitResponse::parse(&response_line, &response_headers).unwrap();
    assert_eq!(
        (request.dialect, request.group.name()),
        (dialect, text(&vector["group"]))
    );
    assert_eq!(request.url, text(&recorded["request"]["url"]));

    let [request_dh, response_dh] = [request_line, response_line]
        .map(|line| line.directives().unwrap().bytes(Name::Dh).unwrap());
    // A vector has the private value of only the end that recorded it.
    let is_requester = vector.get("requester_dh_private").is_some();
    let (private, ours, theirs) = if is_requester {
        (&vector["requester_dh_private"], request_dh, response_dh)
    } else {
        (&vector["responder_dh_private"], response_dh, request_dh)
    };
    let group = request.group;
    let share = || KeyShare::from_bytes(group, &hex(private));
    assert_eq!(share().public(), ours);
    let dh_secret = share().agree(&theirs).unwrap();
    assert_eq!(*dh_secret, hex(&recorded["dh_shared_secret"]));

    let offer = Offer {
        request,
        share: share(),
    };
    if is_requester {
        assert_eq!(offer.header().unwrap(), request_headers[AUTHORIZATION]);
    }
    let (signer, mut agreement) = offer
        .verify(
            response,
            [&bob, &alice].map(|end| end.certificate().public_key()),
        )
        .unwrap();
    assert_eq!(signer, 1);
    assert_eq!(
        agreement.transcript.as_bytes(),
        text(&recorded["transcript"]).as_bytes()
    );
    if !is_requester {
        // The offer was given the responder's share, so it has agreed on a wrong secret.
        agreement.dh_secret = dh_secret;
    }
    let auth_secret = RsaKey::from_pkcs8(bob.private_key().pkcs8())
        .unwrap()
        .decrypt(agreement.to_decrypt())
        .unwrap();
    assert_eq!(*auth_secret, hex(&recorded["auth_secret"]));
    let shared = keys::shared_secret(
        &agreement.dh_secret,
        &auth_secret,
        agreement.transcript.as_bytes(),
    );
    assert_eq!(shared[..], hex(&recorded["shared_secret"]));

    let (token, keys) = agreement.finish(&auth_secret).unwrap();
    assert_eq!(
        keys.request_mac[..],
        hex(&recorded["keys"]["request MAC key"])
    );
    assert_eq!(
        keys.response_mac[..],
        hex(&recorded["keys"]["response MAC key"])
    );
    assert_eq!(
        keys.request_cipher[..],
        hex(&recorded["keys"]["request cipher key"])
    );
    assert_eq!(
        keys.response_cipher[..],
        hex(&recorded["keys"]["response cipher key"])
    );
    (token, keys)
}

fn check_continuation(recorded: &Value, token: &str, keys: &Keys) {
    let request = &recorded["request"];
    let response = &recorded["response"];
    let method: Method = text(&request["method"]).parse().unwrap();
    let status = StatusCode::from_u16(response["status"].as_u64().unwrap() as u16).unwrap();

    let received = headers(request);
    let line = Header::parse(received[AUTHORIZATION].as_bytes()).unwrap();
    let parsed = ContinuationRequest::parse(&line).unwrap();
    assert_eq!((parsed.token, parsed.url), (token, text(&request["url"])));
    let exchange = Exchange {
        keys,
        token,
        url: parsed.url,
        method: &method,
        count: parsed.count,
    };
    let digest = check_body(
        request,
        exchange.verify_request(&parsed, &received).unwrap(),
        &mut exchange.request_cipher(),
    );
    let mut sent = received.clone();
    exchange.protect_request(&mut sent, Some(&digest)).unwrap();
    check_header(
        request,
        &exchange,
        Message::Request,
        &line,
        &Header::parse(sent[AUTHORIZATION].as_bytes()).unwrap(),
    );

    let received = headers(response);
    let line = Header::of_response(&received).unwrap().unwrap();
    let digest = check_body(
        response,
        exchange.verify_response(&line, status, &received).unwrap(),
        &mut exchange.response_cipher(),
    );
    let mut sent = received.clone();
    sent.remove(WWW_AUTHENTICATE);
    exchange
        .protect_response(status, &mut sent, Some(&digest), received[EXPIRES].clone())
        .unwrap();
    check_header(
        response,
        &exchange,
        Message::Response(status),
        &line,
        &Header::of_response(&sent).unwrap().unwrap(),
    );
}

/// Checks the recorded digest and ciphering in both directions, and returns the digest.
fn check_body(message: &Value, verified: Verified, sender: &mut Cipher) -> Digest {
    let body = hex(&message["body"]);
    let plain = hex(&message["plaintext"]);
    assert_eq!(verified.digest, Some(sha256(&body)));
    if let Some(cipher) = verified.cipher {
        assert_eq!(sender.encipher(&plain, true), body);
        let mut tail = cipher.tail();
        tail.update(&body);
        assert_eq!(
            cipher
                .decipher(body.len() as u64, tail)
                .unwrap()
                .next(&body),
            plain
        );
    } else {
        assert_eq!(body, plain);
    }
    sha256(&body)
}

/// Compares the header that we wrote, and its transcript, with the recorded ones.
fn check_header(
    recorded: &Value,
    exchange: &Exchange<'_>,
    message: Message,
    theirs: &Header<'_>,
    ours: &Header<'_>,
) {
    assert_eq!(ours.dialect, theirs.dialect);
    let theirs = theirs.directives().unwrap();
    let ours = ours.directives().unwrap();
    for name in [Name::Token, Name::Url, Name::Count, Name::Digest, Name::Mac] {
        assert_eq!(ours.optional(name), theirs.optional(name));
    }
    let transcript = exchange.transcript(
        message,
        ours.required(Name::Count).unwrap(),
        ours.optional(Name::Digest),
        &headers(recorded),
    );
    assert_eq!(
        transcript.unwrap().as_bytes(),
        text(&recorded["transcript"]).as_bytes()
    );
}

fn headers(message: &Value) -> HeaderMap {
    let pairs = message["headers"].as_object().unwrap().iter();
    pairs
        .map(|(name, value)| {
            (
                name.parse::<HeaderName>().unwrap(),
                text(value).parse().unwrap(),
            )
        })
        .collect()
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

fn hex(value: &Value) -> Vec<u8> {
    HEXLOWER.decode(text(value).as_bytes()).unwrap()
}
