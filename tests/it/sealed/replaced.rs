//! A request that the path holds back cannot run after the ones that took its place.

use std::convert::Infallible;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use http::StatusCode;
use tower::service_fn;
use tower_httpsec::httpsec::PeerId;
use tower_httpsec::httpsec::tokens::{
    Advance, Arrangement, Count, LaneCount, MemoryTokenStore, Token, TokenStore,
};

use super::*;

/// An application that notes the body of each write, behind a wire.
pub(super) struct Register {
    app: Router,
    wire: Wire,
    writes: Arc<Mutex<Vec<String>>>,
}

impl Register {
    pub(super) fn behind(layer: HttpsecServerLayer) -> Self {
        let writes = Arc::new(Mutex::new(Vec::new()));
        let noted = writes.clone();
        let write = async move |headers: HeaderMap, body: String| {
            assert!(!headers.contains_key("httpsec-replaces"));
            noted.lock().unwrap().push(body);
        };
        let app = Router::new().route(
            "/mirror",
            axum::routing::any(async |body: axum::body::Body| body),
        );
        let app = app.fallback(write).layer(layer);
        Self {
            wire: Wire::new(app.clone()),
            app,
            writes,
        }
    }

    fn writes(&self) -> Vec<String> {
        self.writes.lock().unwrap().clone()
    }

    async fn write(&self, client: &HttpsecClientLayer, value: &'static str) {
        assert_eq!(
            self.wire.send(client, put(value)).await.unwrap().status(),
            200
        );
    }

    /// Sends `request` over a path that keeps its first `count` sends, and forges a 401 for each.
    /// It returns the result of the call, and those sends.
    async fn hold_back(
        &self,
        client: &HttpsecClientLayer,
        request: Request<Body>,
        count: usize,
    ) -> (Result<Response<Body>, Error>, Vec<Request<Bytes>>) {
        let held = Arc::new(Mutex::new(Vec::new()));
        let wire = self.wire.clone();
        let kept = held.clone();
        let path = service_fn(move |request: Request<Body>| {
            let wire = wire.clone();
            let kept = kept.clone();
            async move {
                if is_offer(request.headers()) || kept.lock().unwrap().len() == count {
                    return Ok(wire.oneshot(request).await?.map(Body::new));
                }
                let (head, body) = request.into_parts();
                let body = body.bytes().await.unwrap();
                kept.lock().unwrap().push(Request::from_parts(head, body));
                Ok::<_, Infallible>(forged_refusal())
            }
        });
        let result = client.layer(path).oneshot(request).await;
        (result, held.lock().unwrap().clone())
    }

    async fn assert_too_late(&self, held: Vec<Request<Bytes>>) {
        for request in held {
            assert_eq!(
                self.wire.deliver(request).await.rejection(),
                Some(ErrorKind::UnknownToken)
            );
        }
    }

    /// Delivers the head of a request, and returns a way to deliver its body and get the response's
    /// status.
    async fn park(&self, request: Request<Bytes>) -> impl AsyncFnOnce() -> StatusCode + use<> {
        let (head, sealed_body) = request.into_parts();
        let (feed, body) = Feed::new();
        let mut call = tokio::spawn(self.app.clone().oneshot(Request::from_parts(head, body)));
        tokio::time::timeout(Duration::from_millis(200), &mut call)
            .await
            .expect_err("the call ended without its body");
        async move || {
            feed.offer(sealed_body);
            call.await.unwrap().unwrap().status()
        }
    }
}

fn put(value: &'static str) -> Request<Body> {
    Request::put(URL).body(value.into()).unwrap()
}

fn forged_refusal() -> Response<Body> {
    Response::builder()
        .status(401)
        .header("www-authenticate", "httpsec-sealed")
        .body(Body::empty())
        .unwrap()
}

/// `first` gets the writes, and `second` the write that was held back. They may be two replicas, or
/// the same server.
pub(super) async fn held_writes_never_run_late(first: &Register, second: &Register) {
    // With no call before it, the held request has the proof, and its token is unproven.
    for is_proven in [false, true] {
        for sends in [1, 2] {
            let client = sealed_client();
            if is_proven {
                second
                    .wire
                    .send(&client, get("http://alice.example.com/mirror"))
                    .await
                    .unwrap();
            }
            first.writes.lock().unwrap().clear();
            let (result, held) = first.hold_back(&client, put("v1"), sends).await;
            assert_eq!(result.unwrap().status(), 200);
            first.write(&client, "v2").await;
            second.assert_too_late(held).await;
            assert_eq!(first.writes(), ["v1", "v2"]);
        }
    }
}

pub(super) async fn held_bodies_never_run_late(register: &Register) {
    let client = sealed_client();
    register.writes.lock().unwrap().clear();
    // A POST is not sent again, so its head is admitted before any request names its token.
    let (result, mut held) = register.hold_back(&client, post(URL, "v1"), 1).await;
    assert_eq!(result.unwrap_err().kind(), ErrorKind::Challenged);
    let deliver_body = register.park(held.remove(0)).await;
    register.write(&client, "v1").await;
    register.write(&client, "v2").await;
    assert_eq!(deliver_body().await, 400);
    assert_eq!(register.writes(), ["v1", "v2"]);
}

#[tokio::test]
async fn a_write_that_was_held_back_does_not_run_after_later_ones() {
    let register = Register::behind(sealed_server());
    held_writes_never_run_late(&register, &register).await;
    held_bodies_never_run_late(&register).await;
}

#[tokio::test]
async fn tokens_that_were_dropped_before_any_answer_are_all_named_up_to_the_latest_eight() {
    let register = Register::behind(sealed_server());
    let client = sealed_client();
    let mut held = Vec::new();
    for _ in 0..9 {
        held.extend(register.hold_back(&client, post(URL, "held"), 1).await.1);
    }
    register.write(&client, "v2").await;
    let forgotten = held.remove(0);
    register.assert_too_late(held).await;
    assert_eq!(register.wire.deliver(forgotten).await.rejection(), None);
}

#[tokio::test]
async fn the_field_rides_until_a_response_has_opened_and_no_longer() {
    let register = Register::behind(sealed_server());
    let client = sealed_client();
    let last_len = || {
        sealed_message(register.wire.last().request.headers())
            .unwrap()
            .len()
    };
    register.write(&client, "v0").await;
    let len_with_proof = last_len();
    register.write(&client, "v0").await;
    let usual_len = last_len();

    let (_, held) = register.hold_back(&client, post(URL, "v1"), 1).await;
    // The first request of the next token never arrives.
    register.wire.intercept(&client, put("v2")).await;
    register.write(&client, "v3").await;
    assert_eq!(
        last_len(),
        len_with_proof + 2 + "httpsec-replaces".len() + 2 + 22
    );
    register.assert_too_late(held).await;
    register.write(&client, "v4").await;
    assert_eq!(last_len(), usual_len);
}

#[tokio::test]
async fn a_stream_that_has_its_answer_and_the_bodies_of_other_tokens_go_on() {
    let register = Register::behind(sealed_server());
    let client = sealed_client();
    let neighbour = sealed_client();
    let (feed, body) = Feed::new();
    let stream = client
        .layer(register.app.clone())
        .oneshot(post("http://alice.example.com/mirror", body));
    let mut mirrored = stream.await.unwrap().into_body();
    let deliver_body = register
        .park(register.wire.intercept(&neighbour, put("other")).await)
        .await;

    let (result, held) = register.hold_back(&client, put("v1"), 1).await;
    result.unwrap();
    register.assert_too_late(held).await;
    feed.data("still open");
    assert_eq!(next(&mut mirrored).await, "still open");
    assert_eq!(deliver_body().await, 200);
}

#[tokio::test]
async fn a_caller_cannot_name_tokens_itself() {
    let register = Register::behind(sealed_server());
    let held = register.wire.intercept(&sealed_client(), put("v1")).await;
    let token = &sealed_message(held.headers()).unwrap()[1..17];
    let naming = with_header(
        put("v0"),
        "httpsec-replaces",
        &data_encoding::BASE64URL_NOPAD.encode(token),
    );
    register.wire.send(&sealed_client(), naming).await.unwrap();
    assert_eq!(register.wire.deliver(held).await.rejection(), None);
}

/// A store that can be made to fail at ending a token.
#[derive(Clone, Default)]
struct Stubborn {
    tokens: MemoryTokenStore,
    refuses: Arc<AtomicBool>,
}

impl TokenStore for Stubborn {
    async fn insert(&self, token: Token, arrangement: Arrangement) -> Result<(), BoxError> {
        self.tokens.insert(token, arrangement).await
    }

    async fn get(&self, token: Token) -> Result<Option<Arrangement>, BoxError> {
        self.tokens.get(token).await
    }

    async fn advance(&self, token: Token, count: Count) -> Result<Advance, BoxError> {
        self.tokens.advance(token, count).await
    }

    async fn advance_lane(
        &self,
        token: Token,
        count: LaneCount,
        proven: Option<Arrangement>,
    ) -> Result<Advance, BoxError> {
        self.tokens.advance_lane(token, count, proven).await
    }

    async fn remove(&self, token: Token) -> Result<(), BoxError> {
        if self.refuses.load(SeqCst) {
            return Err("the store is read-only".into());
        }
        self.tokens.remove(token).await
    }

    async fn remove_peer(&self, peer: &PeerId) -> Result<(), BoxError> {
        self.tokens.remove_peer(peer).await
    }
}

#[tokio::test]
async fn nothing_runs_until_the_store_has_ended_the_token() {
    let store = Stubborn::default();
    let register = Register::behind(sealed_server().token_store(store.clone()));
    let client = sealed_client();
    store.refuses.store(true, SeqCst);
    let (result, held) = register.hold_back(&client, put("v1"), 1).await;
    assert_eq!(result.unwrap_err().kind(), ErrorKind::Unavailable);
    assert_eq!(register.wire.last().response.status(), 503);

    store.refuses.store(false, SeqCst);
    register.write(&client, "v2").await;
    register.assert_too_late(held).await;
    assert_eq!(register.writes(), ["v2"]);
}
