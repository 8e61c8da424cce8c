//! The responder against a requester that holds a token's keys and breaks the protocol's rules.
//! The client layer would never send these messages, so they are built by hand.

use std::convert::Infallible;

use http::{HeaderMap, Method, Request, Response, StatusCode};
use http_body_util::BodyExt;
use tower::{Layer, ServiceExt, service_fn};

use crate::httpsec::protocol::sealed::{
    Answer, Exchange, LaneCount, Message, Offer, RecordWriter, RequestHead, ResponseHead, Secrets,
    Transcript, replaces,
};
use crate::httpsec::tokens::Token;
use crate::httpsec::{Body, Error, ErrorKind, Identity, Rejection, Trust};
use crate::pki::{Credentials, KeyAlgorithm};
use crate::{HttpsecClientLayer, HttpsecServerLayer};

fn identity(id: &str) -> Identity {
    Identity::new(Credentials::generate(id, KeyAlgorithm::Ed25519).unwrap()).unwrap()
}

/// Sends `request` through `layer`, to an application that answers with an empty 200.
async fn send(layer: &HttpsecServerLayer, request: Request<Body>) -> Response<Body> {
    layer
        .layer(service_fn(async |_| {
            Ok::<_, Infallible>(Response::new(Body::empty()))
        }))
        .oneshot(request)
        .await
        .unwrap()
}

/// A requester that has made a handshake with `layer`, and seals whatever a test tells it to.
struct Rogue {
    layer: HttpsecServerLayer,
    token: Token,
    secrets: Secrets,
    transcript: Transcript,
    /// The sealed headers of each request.
    fields: HeaderMap,
}

impl Rogue {
    /// Makes a handshake in the name of `claimed`, which needs only its certificate and not its
    /// key.
    async fn offer(layer: &HttpsecServerLayer, claimed: &Identity) -> Self {
        let offer = Offer::new(claimed.id(), claimed.chain()).unwrap();
        let mut request = Request::get("http://a/").body(Body::empty()).unwrap();
        offer.header().unwrap().add_to(request.headers_mut());
        let answer = send(layer, request)
            .await
            .into_body()
            .bytes()
            .await
            .unwrap();
        let (token, secrets, transcript) = offer.finish(&Answer::parse(&answer).unwrap()).unwrap();
        Self {
            layer: layer.clone(),
            token,
            secrets,
            transcript,
            fields: HeaderMap::new(),
        }
    }

    async fn proof_by(&self, signer: &Identity) -> Vec<u8> {
        signer
            .sign(&self.transcript.signed_by_requester())
            .await
            .unwrap()
    }

    /// Sends a GET on lane 0, and returns why it was rejected, if it was.
    async fn call(&self, count: u64, proof: &[u8]) -> Option<ErrorKind> {
        self.call_with(count, proof, Method::GET, "http://a/").await
    }

    /// As [`call`](Self::call), with a sealed `url` that may differ from the outer one.
    async fn call_with(
        &self,
        count: u64,
        proof: &[u8],
        method: Method,
        url: &str,
    ) -> Option<ErrorKind> {
        let head = RequestHead {
            has_body: false,
            proof,
            method: &method,
            url,
            headers: &self.fields,
            added_length: None,
        };
        let exchange = Exchange::new(self.token, LaneCount::new(0, count).unwrap(), [0; 12]);
        let mut request = Request::builder()
            .method(&method)
            .uri("http://a/")
            .body(Body::empty())
            .unwrap();
        let (text, _) = exchange.seal_request(&self.secrets, &head).unwrap();
        text.add_to(request.headers_mut());

        let response = send(&self.layer, request).await;
        let rejection = response.extensions().get().map(Rejection::kind);
        assert_eq!(
            response.status(),
            if rejection.is_some() { 401 } else { 200 }
        );
        assert_eq!(
            response.headers().contains_key("httpsec"),
            rejection.is_none()
        );
        rejection
    }
}

#[tokio::test]
async fn only_the_proof_authenticates_and_a_wrong_one_ends_the_token() {
    let alice = identity("alice");
    let bob = identity("bob");
    let layer = HttpsecServerLayer::sealed(alice.clone(), Trust::certificate(bob.certificate()));
    let first = Rogue::offer(&layer, &bob).await;
    let second = Rogue::offer(&layer, &bob).await;
    assert_eq!(first.call(1, b"").await, Some(ErrorKind::BadKeyExchange));
    assert_eq!(first.call(1, &first.proof_by(&bob).await).await, None);
    // The token is proven, so later proofs are ignored.
    assert_eq!(first.call(2, b"").await, None);
    assert_eq!(first.call(3, b"wrong").await, None);
    assert_eq!(first.call(4, b"").await, None);

    let as_responder = bob
        .sign(&second.transcript.signed_by_responder())
        .await
        .unwrap();
    assert_eq!(
        second.call(1, &as_responder).await,
        Some(ErrorKind::BadKeyExchange)
    );

    // A proof is wrong if it is of another handshake, or by another key.
    for is_of_another_handshake in [true, false] {
        let rogue = Rogue::offer(&layer, &bob).await;
        let proof = if is_of_another_handshake {
            first.proof_by(&bob).await
        } else {
            rogue.proof_by(&identity("bob")).await
        };
        assert_eq!(rogue.call(1, &proof).await, Some(ErrorKind::BadKeyExchange));
        assert_eq!(
            rogue.call(2, &rogue.proof_by(&bob).await).await,
            Some(ErrorKind::UnknownToken)
        );
    }
}

#[tokio::test]
async fn nothing_is_recorded_of_a_peer_before_its_proof() {
    let dir = tempfile::tempdir().unwrap();
    let bob = identity("bob");
    let path = dir.path().join("known");
    let layer = HttpsecServerLayer::sealed(identity("alice"), Trust::on_first_use(&path).unwrap());
    let rogue = Rogue::offer(&layer, &bob).await;
    assert_eq!(rogue.call(1, b"").await, Some(ErrorKind::BadKeyExchange));
    let forger = Rogue::offer(&layer, &bob).await;
    assert_eq!(
        forger.call(1, b"wrong").await,
        Some(ErrorKind::BadKeyExchange)
    );
    assert!(!path.exists());
    assert_eq!(layer.working_tokens().await.unwrap(), Some(0));

    assert_eq!(rogue.call(1, &rogue.proof_by(&bob).await).await, None);
    let known = std::fs::read_to_string(path).unwrap();
    assert!(known.contains(&format!("bob {}", bob.fingerprint())));
}

#[tokio::test]
async fn a_refused_head_spends_no_count() {
    let bob = identity("bob");
    let layer =
        HttpsecServerLayer::sealed(identity("alice"), Trust::certificate(bob.certificate()));
    let rogue = Rogue::offer(&layer, &bob).await;
    let proof = rogue.proof_by(&bob).await;
    let rejection = rogue
        .call_with(9, &proof, Method::CONNECT, "http://a/")
        .await;
    assert_eq!(rejection, Some(ErrorKind::Streaming));
    for (url, expected) in [
        ("/", ErrorKind::UrlMismatch),
        ("http://b/", ErrorKind::UrlMismatch),
        ("http://a/b", ErrorKind::UrlMismatch),
        ("http://u@a/", ErrorKind::UrlMismatch),
        ("ftp://a/", ErrorKind::UrlMismatch),
        ("http://a/#b", ErrorKind::Malformed),
        ("http://a/?b#c", ErrorKind::Malformed),
        ("http://a/?b c", ErrorKind::Malformed),
    ] {
        let rejection = rogue.call_with(9, &proof, Method::GET, url).await;
        assert_eq!(rejection, Some(expected), "{url}");
    }

    // The count 9 was never spent, so a lower one still passes.
    let rejection = rogue
        .call_with(1, &proof, Method::GET, "http://A:80?b")
        .await;
    assert_eq!(rejection, None);
}

#[tokio::test]
async fn a_request_ends_only_the_named_tokens_that_have_its_own_id_and_key() {
    let bob = identity("bob");
    let bobs_other_key = identity("bob");
    let bobs_other_id = Identity::with_id(
        "robert".parse().unwrap(),
        bob.credentials().unwrap().clone(),
    )
    .unwrap();
    let peers = [&bob, &bobs_other_key, &bobs_other_id];
    let pins = peers.map(|peer| Trust::key(peer.id().clone(), peer.certificate().public_key()));
    let layer = HttpsecServerLayer::sealed(
        identity("alice"),
        pins.into_iter().reduce(Trust::or).unwrap(),
    );

    let mut naming = Rogue::offer(&layer, &bob).await;
    naming
        .fields
        .append(replaces::FIELD, "no token".parse().unwrap());
    replaces::write(&[Token::generate()], &mut naming.fields).unwrap();
    let mut named = Vec::new();
    for peer in peers {
        let rogue = Rogue::offer(&layer, peer).await;
        assert_eq!(rogue.call(1, &rogue.proof_by(peer).await).await, None);
        replaces::write(&[rogue.token], &mut naming.fields).unwrap();
        named.push(rogue);
    }

    // Anyone can get this far in bob's name.
    assert_eq!(naming.call(1, b"").await, Some(ErrorKind::BadKeyExchange));
    assert_eq!(named[0].call(2, b"").await, None);

    assert_eq!(naming.call(1, &naming.proof_by(&bob).await).await, None);
    assert_eq!(named[0].call(3, b"").await, Some(ErrorKind::UnknownToken));
    assert_eq!(named[1].call(3, b"").await, None);
    assert_eq!(named[2].call(3, b"").await, None);
}

/// What follows the records of the declared length.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Ending {
    /// An empty last record, which is valid.
    Last,
    /// A record of trailers, which is valid.
    Trailers,
    /// More bytes than were declared.
    Surplus,
    /// No last record.
    Cut,
}

/// Each ending, after a declared body that is empty and after one that is not.
fn bodies_and_endings() -> impl Iterator<Item = (&'static str, Ending)> {
    let endings = [Ending::Last, Ending::Trailers, Ending::Surplus, Ending::Cut];
    ["", "body"]
        .into_iter()
        .flat_map(move |declared| endings.map(|ending| (declared, ending)))
}

/// A body with `declared` in a record that is not the last, and then `ending`.
fn records(mut writer: RecordWriter, declared: &'static str, ending: Ending) -> Body {
    writer.write(&mut declared.into());
    writer.flush().unwrap();
    let trailers = HeaderMap::from_iter([(http::header::ETAG, 1.into())]);
    Body::from(match ending {
        Ending::Last => writer.finish(None).unwrap(),
        Ending::Trailers => writer.finish(Some(&trailers)).unwrap(),
        Ending::Surplus => writer.seal_all(b"surplus").unwrap(),
        Ending::Cut => writer.take(),
    })
}

/// Reads as hyper does, which stops at the declared length.
async fn read_declared(body: &mut Body, len: usize) -> Result<Vec<u8>, Error> {
    let mut bytes = Vec::new();
    while bytes.len() < len {
        bytes.extend(body.frame().await.unwrap()?.into_data().unwrap());
    }
    Ok(bytes)
}

async fn assert_ends_well(body: Body, ending: Ending) {
    let rest = body.collect().await.unwrap();
    assert_eq!(rest.trailers().is_some(), ending == Ending::Trailers);
    assert_eq!(rest.to_bytes(), "");
}

#[tokio::test]
async fn a_request_with_more_than_its_content_length_is_refused_though_its_reader_stops_there() {
    let bob = identity("bob");
    let layer =
        HttpsecServerLayer::sealed(identity("alice"), Trust::certificate(bob.certificate()));
    for (declared, ending) in bodies_and_endings() {
        let is_valid = matches!(ending, Ending::Last | Ending::Trailers);
        let application = service_fn(move |request: Request<Body>| async move {
            let mut body = request.into_body();
            let read = read_declared(&mut body, declared.len()).await;
            assert_eq!(
                read.ok(),
                is_valid.then(|| declared.into()),
                "{declared:?} {ending:?}"
            );
            if is_valid {
                assert_ends_well(body, ending).await;
            }
            Ok::<_, Infallible>(Response::new(Body::empty()))
        });
        let rogue = Rogue::offer(&layer, &bob).await;
        let head = RequestHead {
            has_body: true,
            proof: &rogue.proof_by(&bob).await,
            method: &Method::POST,
            url: "http://a/",
            headers: &HeaderMap::new(),
            added_length: Some(declared.len() as u64),
        };
        let exchange = Exchange::new(rogue.token, LaneCount::new(0, 1).unwrap(), [0; 12]);
        let (text, writer) = exchange.seal_request(&rogue.secrets, &head).unwrap();
        let mut request = Request::post("http://a/")
            .body(records(writer, declared, ending))
            .unwrap();
        text.add_to(request.headers_mut());
        let response = layer.layer(application).oneshot(request).await.unwrap();
        assert_eq!(
            response.status(),
            if is_valid { 200 } else { 400 },
            "{declared:?} {ending:?}"
        );
    }
}

#[tokio::test]
async fn a_response_with_more_than_its_content_length_fails_though_its_reader_stops_there() {
    let alice = identity("alice");
    let bob = identity("bob");
    let server = HttpsecServerLayer::sealed(alice.clone(), Trust::certificate(bob.certificate()));
    let client = HttpsecClientLayer::sealed(bob, Trust::certificate(alice.certificate()));
    for (declared, ending) in bodies_and_endings() {
        let server = server.clone();
        let rogue_responder = service_fn(move |request: Request<Body>| {
            let server = server.clone();
            async move {
                let Some(Ok(Message::Request(sealed))) = Message::of(request.headers()) else {
                    return Ok::<_, Infallible>(send(&server, request).await);
                };
                let tokens = server.layer(()).responder.tokens.clone();
                let entry = tokens
                    .get_sealed(sealed.token, tokio::time::Instant::now())
                    .await
                    .unwrap()
                    .unwrap();
                let length = Some(declared.len() as u64);
                let head = ResponseHead {
                    has_body: true,
                    status: StatusCode::OK,
                    headers: &HeaderMap::new(),
                    added_length: length,
                };
                let (text, writer) = sealed
                    .exchange
                    .seal_response(&entry.keys.secrets, &head, [0; 12])
                    .unwrap();
                let mut response = Response::new(records(writer, declared, ending));
                text.add_to(response.headers_mut());
                Ok(response)
            }
        });
        let call = async {
            let request = Request::get("http://a/").body(Body::empty()).unwrap();
            let mut body = client
                .layer(rogue_responder)
                .oneshot(request)
                .await?
                .into_body();
            assert_eq!(
                read_declared(&mut body, declared.len()).await?,
                declared.as_bytes()
            );
            Ok::<_, Error>(body)
        };
        match (call.await, ending) {
            (Ok(body), Ending::Last | Ending::Trailers) => assert_ends_well(body, ending).await,
            (Err(error), Ending::Surplus | Ending::Cut) => {
                assert_eq!(error.kind(), ErrorKind::Body)
            }
            (result, _) => panic!("{declared:?} {ending:?}: {result:?}"),
        }
    }
}
