//! What users have stored must open in every later release, so these fixtures never change.
//!
//! The databases are tested with their back ends, in `cert_store`.

use std::fs;

use serde_json::Value;
use tower_httpsec::httpsec::ErrorKind;
use tower_httpsec::httpsec::tokens::{MemoryTokenStore, SealingKey, Token, TokenStore};
use tower_httpsec::{HttpsecClientLayer, HttpsecServerLayer, Trust};

use crate::support::*;

#[tokio::test]
async fn known_peers_of_format_1() {
    let dir = Scratch::new();
    let original = fs::read_to_string(fixture("stored/known-peers-v1")).unwrap();
    let path = dir.write("known", &original);
    let wire = Wire::to(HttpsecServerLayer::new(
        alice(),
        Trust::on_first_use(&path).unwrap(),
    ));
    wire.ping(&client()).await.unwrap();
    fails(
        wire.ping(&HttpsecClientLayer::new(impostor(BOB), trusting(&alice())))
            .await,
        "may not trust",
    );
    assert_eq!(fs::read_to_string(path).unwrap(), original);
}

/// A token that a gateway with alice's key left in Redis, and a request that bob made under that
/// token and that the gateway never received.
struct Recording(Value);

impl Recording {
    fn read() -> Self {
        Self(serde_json::from_slice(&fs::read(fixture("stored/token-v1.json")).unwrap()).unwrap())
    }

    fn text(&self, field: &str) -> &str {
        self.0[field].as_str().unwrap()
    }

    fn bytes(&self, field: &str) -> Vec<u8> {
        data_encoding::HEXLOWER
            .decode(self.text(field).as_bytes())
            .unwrap()
    }

    /// Checks that `layer` accepts the recorded request, and refuses it as a replay the second
    /// time. The request is ciphered, so its body shows that each key was restored to its place.
    async fn runs_once(&self, layer: HttpsecServerLayer) -> Wire {
        let handler = async |body: String| assert_eq!(body, "two pears");
        let wire = Wire::new(axum::Router::new().fallback(handler).layer(layer));
        let mut request = http::Request::post(self.text("url"));
        for name in ["authorization", "content-encoding", "content-type"] {
            request = request.header(name, self.text(name));
        }
        let request = request
            .body(bytes::Bytes::from(self.bytes("body")))
            .unwrap();
        assert_eq!(wire.deliver(request.clone()).await.response.status(), 200);
        assert_eq!(
            wire.deliver(request).await.rejection(),
            Some(ErrorKind::BadCount)
        );
        wire
    }
}

#[tokio::test]
async fn a_sealed_record_of_format_1() {
    let recording = Recording::read();
    let store = MemoryTokenStore::default();
    let token = Token::from_bytes(&recording.bytes("member")[..16]).unwrap();
    let key = SealingKey::from_identity(&alice()).unwrap();
    let arrangement = key.open(token, &recording.bytes("record")).unwrap();
    assert_eq!(arrangement.peer().id(), BOB);
    assert_eq!(arrangement.peer().fingerprint(), bob().fingerprint());
    assert!(arrangement.created() > std::time::SystemTime::now());
    store.insert(token, arrangement).await.unwrap();
    recording.runs_once(server().token_store(store)).await;
}

#[cfg(feature = "redis")]
#[tokio::test]
#[ignore = "needs redis-server"]
async fn redis_keys_of_format_1() {
    use tower_httpsec::httpsec::tokens::RedisTokenStore;

    let recording = Recording::read();
    let redis = Redis::start().await;
    let key = recording.text("key");
    let member = recording.text("member");
    let deadline = recording.text("deadline");
    let mut restore = redis::pipe();
    restore.hset(key, "record", recording.bytes("record"));
    restore.hset_multiple(
        key,
        &[
            ("count", recording.text("count")),
            ("deadline", deadline),
            ("member", member),
        ],
    );
    restore.zadd(recording.text("index"), member, deadline);
    let redis_client = redis::Client::open(redis.url()).unwrap();
    let mut connection = redis_client.get_connection().unwrap();
    restore.exec(&mut connection).unwrap();

    let store = RedisTokenStore::connect(redis.url(), SealingKey::from_identity(&alice()).unwrap());
    let layer = server().token_store(store.await.unwrap());
    let wire = recording.runs_once(layer.clone()).await;
    layer.end_tokens(&id(BOB)).await.unwrap();
    assert_eq!(
        wire.deliver(wire.last().request).await.rejection(),
        Some(ErrorKind::UnknownToken)
    );
}

/// The file was written with Python's `cryptography`, from the descriptions of the formats, and is
/// dated in the year 3000.
///
/// It has the token of the first test vector, in a record of format 2. The requester has proved its
/// key, and the vector's first request has been used, so only the second is accepted.
#[tokio::test]
async fn a_token_file_of_format_1() {
    let vectors: serde_json::Value =
        serde_json::from_slice(&fs::read(vector("httpsec-sealed.json")).unwrap()).unwrap();
    let text = |pointer: &str| vectors[0].pointer(pointer).unwrap().as_str().unwrap();
    let identity =
        tower_httpsec::Identity::from_bytes(text("/responder/key"), text("/responder/certificate"))
            .unwrap();
    let dir = Scratch::new();
    let key = SealingKey::from_identity(&identity).unwrap();
    let path = dir.write("tokens", fs::read(fixture("stored/tokens-v1")).unwrap());
    let store = MemoryTokenStore::restore(path, &key, Default::default()).unwrap();
    let trust = tower_httpsec::Trust::from_bytes(text("/requester/certificate")).unwrap();
    let wire =
        Wire::to(tower_httpsec::HttpsecServerLayer::sealed(identity, trust).token_store(store));
    for (exchange, expected) in [(0, Some(ErrorKind::BadCount)), (1, None)] {
        let field = |name| text(&format!("/exchanges/{exchange}/request/{name}"));
        let request = http::Request::builder()
            .method(field("method"))
            .uri(field("url").split('?').next().unwrap());
        let request = request
            .header("httpsec", field("httpsec_header"))
            .body(Default::default())
            .unwrap();
        assert_eq!(wire.deliver(request).await.rejection(), expected);
    }
}
