//! The responder against a requester that holds a token's keys and follows no rule.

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

async fn send(layer: &HttpsecServerLayer, request: Request<Body>) -> Response<Body> {
    layer
        .layer(service_fn(async |_| {
            Ok::<_, Infallible>(Response::new(Body::empty()))
        }))
        .oneshot(request)
        .await
        .unwrap()
}

struct Rogue {
    layer: HttpsecServerLayer,
    token: Token,
    secrets: Secrets,
    transcript: Transcript,
    /// The fields of its requests.
    fields: HeaderMap,
}

impl Rogue {
    /// It needs only the certificate of `claimed`.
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
        signer.sign(&self.transcript.of_requester()).await.unwrap()
    }

    async fn call(&self, count: u64, proof: &[u8]) -> Option<ErrorKind> {
        self.call_with(count, proof, Method::GET, "http://a/").await
    }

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
            length: None,
        };
        let exchange = Exchange::new(self.token, LaneCount::new(0, count).unwrap(), [0; 12]);
        let mut request = Request::builder()
            .method(&method)
            .uri("http://a/")
            .body(Body::empty())
            .unwrap();
        exchange
            .seal_request(&self.secrets, &head)
            .unwrap()
            .0
            .add_to(request.headers_mut());
        let response = send(&self.layer, request).await;
        let rejection = response.extensions().get().map(Rejection::kind);
        let outside = (
            response.status().as_u16(),
            response.headers().contains_key("httpsec"),
        );
        assert_eq!(
            outside,
            if rejection.is_some() {
                (401, false)
            } else {
                (200, true)
            }
        );
        rejection
    }
}

#[tokio::test]
async fn only_the_proof_authenticates_and_a_wrong_one_ends_the_token() {
    let (alice, bob) = (identity("alice"), identity("bob"));
    let layer = HttpsecServerLayer::sealed(alice.clone(), Trust::certificate(bob.certificate()));
    let (first, second) = (
        Rogue::offer(&layer, &bob).await,
        Rogue::offer(&layer, &bob).await,
    );
    assert_eq!(first.call(1, b"").await, Some(ErrorKind::BadKeyExchange));
    assert_eq!(first.call(1, &first.proof_by(&bob).await).await, None);
    // From now on proofs are ignored.
    assert_eq!(
        (
            first.call(2, b"").await,
            first.call(3, b"wrong").await,
            first.call(4, b"").await
        ),
        (None, None, None)
    );

    let as_responder = bob.sign(&second.transcript.of_responder()).await.unwrap();
    assert_eq!(
        second.call(1, &as_responder).await,
        Some(ErrorKind::BadKeyExchange)
    );
    for wrong in [0, 1] {
        let rogue = Rogue::offer(&layer, &bob).await;
        let proof = if wrong == 0 {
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
    let (dir, bob) = (tempfile::tempdir().unwrap(), identity("bob"));
    let path = dir.path().join("known");
    let layer = HttpsecServerLayer::sealed(identity("alice"), Trust::on_first_use(&path).unwrap());
    let rogue = Rogue::offer(&layer, &bob).await;
    assert!(
        rogue.call(1, b"").await.is_some()
            && Rogue::offer(&layer, &bob)
                .await
                .call(1, b"wrong")
                .await
                .is_some()
    );
    assert!(!path.exists() && layer.working_tokens().await.unwrap() == Some(0));
    assert_eq!(rogue.call(1, &rogue.proof_by(&bob).await).await, None);
    assert!(
        std::fs::read_to_string(path)
            .unwrap()
            .contains(&format!("bob {}", bob.fingerprint()))
    );
}

#[tokio::test]
async fn a_refused_head_spends_no_count() {
    let bob = identity("bob");
    let layer =
        HttpsecServerLayer::sealed(identity("alice"), Trust::certificate(bob.certificate()));
    let rogue = Rogue::offer(&layer, &bob).await;
    let proof = rogue.proof_by(&bob).await;
    assert_eq!(
        rogue
            .call_with(9, &proof, Method::CONNECT, "http://a/")
            .await,
        Some(ErrorKind::Streaming)
    );
    for url in [
        "/",
        "http://b/",
        "http://a/b",
        "http://u@a/",
        "ftp://a/",
        "http://a/#b",
        "http://a/?b#c",
        "http://a/?b c",
    ] {
        assert!(
            rogue.call_with(9, &proof, Method::GET, url).await.is_some(),
            "{url}"
        );
    }
    assert_eq!(
        rogue
            .call_with(1, &proof, Method::GET, "http://A:80?b")
            .await,
        None
    );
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
    Last,
    Trailers,
    Surplus,
    Cut,
}

const ENDINGS: [Ending; 4] = [Ending::Last, Ending::Trailers, Ending::Surplus, Ending::Cut];

/// `declared` in a record that says more follows, and then `ending`.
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
    for (declared, ending) in ["", "body"]
        .into_iter()
        .flat_map(|declared| ENDINGS.map(|ending| (declared, ending)))
    {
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
            length: Some(declared.len() as u64),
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
    let (alice, bob) = (identity("alice"), identity("bob"));
    let server = HttpsecServerLayer::sealed(alice.clone(), Trust::certificate(bob.certificate()));
    let client = HttpsecClientLayer::sealed(bob, Trust::certificate(alice.certificate()));
    for (declared, ending) in ["", "body"]
        .into_iter()
        .flat_map(|declared| ENDINGS.map(|ending| (declared, ending)))
    {
        let server = server.clone();
        let rogue_responder = service_fn(move |request: Request<Body>| {
            let server = server.clone();
            async move {
                let Some(Ok(Message::Request(sealed))) = Message::of(request.headers()) else {
                    return Ok::<_, Infallible>(send(&server, request).await);
                };
                let tokens = server.layer(()).responder.tokens.clone();
                let record = tokens
                    .get_sealed(sealed.token, tokio::time::Instant::now())
                    .await
                    .unwrap()
                    .unwrap();
                let length = Some(declared.len() as u64);
                let head = ResponseHead {
                    has_body: true,
                    status: StatusCode::OK,
                    headers: &HeaderMap::new(),
                    length,
                };
                let (text, writer) = sealed
                    .exchange
                    .seal_response(&record.keys.secrets, &head, [0; 12])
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
