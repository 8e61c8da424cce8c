//! The two protocols side by side. Neither falls back.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD as BASE64;
use tower_httpsec::Peer;
use tower_httpsec::httpsec::PeerId;
use tower_httpsec::httpsec::tokens::{
    Advance, Arrangement, Count, MemoryTokenStore, Token, TokenStore,
};

use super::*;

fn both() -> HttpsecServerLayer {
    HttpsecServerLayer::sealed(alice(), trusting(&bob())).allow_standard(true)
}

fn sealed_bob() -> HttpsecClientLayer {
    HttpsecClientLayer::sealed(bob(), trusting(&alice()))
}

#[tokio::test]
async fn a_server_can_take_both_and_the_handler_can_tell() {
    let wire = Wire::new(
        Router::new()
            .fallback(async |peer: Peer| format!("{:?}", peer.protocol()))
            .layer(both()),
    );
    for (client, expected) in [(client(), "Standard"), (sealed_bob(), "Sealed")] {
        assert_eq!(
            text(wire.send(&client, get(URL)).await.unwrap()).await,
            expected
        );
    }
    // The error does not mistake a server that takes both for a server of the other protocol.
    wire.on_request(|request| request.headers_mut().clear());
    fails(
        wire.ping(&sealed_bob()).await,
        "a proxy may have removed it",
    );
    fails(
        wire.ping(&client()).await,
        "a proxy may have removed the Authorization header",
    );
}

#[tokio::test]
async fn a_client_says_when_the_server_speaks_the_other_protocol() {
    for is_optional in [false, true] {
        let runs = Counter::default();
        let standard = Wire::new(counting_echo(&runs).layer(server().optional(is_optional)));
        let error = fails(
            standard.ping(&sealed_bob()).await,
            "it speaks only HTTPsec/1.0, and this client is sealed",
        );
        assert_eq!(
            (error.kind(), error.may_have_run()),
            (ErrorKind::Refused, false)
        );
        let implied = HttpsecClientLayer::new(ed25519(BOB), trusting(&alice()));
        fails(
            standard.ping(&implied).await,
            "which needs an RSA key, and the key of bob.example.com is Ed25519",
        );

        let sealed = Wire::new(
            counting_echo(&runs).layer(both().allow_standard(false).optional(is_optional)),
        );
        fails(
            sealed.ping(&client()).await,
            "it speaks only sealed HTTPsec",
        );
        assert_eq!(
            (standard.log().len(), sealed.log().len(), runs.get()),
            (2, 1, 0)
        );
    }
    fails(
        Wire::to(sealed_server().allow_standard(true))
            .ping(&client())
            .await,
        "its key is not RSA",
    );
}

#[tokio::test]
async fn each_protocol_refuses_the_others_tokens() {
    let wire = Wire::to(both());
    let mut standard = wire.intercept(&client(), get(URL)).await;
    let mut sealed = wire.intercept(&sealed_bob(), get(URL)).await;
    let token = BASE64
        .decode(directive(standard.headers(), "token").unwrap())
        .unwrap();
    set_directive(
        standard.headers_mut(),
        "token",
        Some(&BASE64.encode(&sealed_message(sealed.headers()).unwrap()[1..17])),
    );
    edit_sealed_message(sealed.headers_mut(), |message| {
        message[1..17].copy_from_slice(&token)
    });
    for request in [standard, sealed] {
        assert_eq!(
            wire.deliver(request).await.rejection(),
            Some(ErrorKind::UnknownToken)
        );
    }

    // A good HTTPsec/1.0 request does not make up for a bad sealed one.
    let request = with_header(wire.intercept(&client(), get(URL)).await, "httpsec", "Aw");
    assert_eq!(
        wire.deliver(request).await.rejection(),
        Some(ErrorKind::Malformed)
    );
}

#[tokio::test]
async fn flushing_never_ends_a_sealed_token() {
    let wire = Wire::to(both().flush_on_failure(true));
    let sealed = sealed_bob();
    wire.ping(&sealed).await.unwrap();
    let token = BASE64.encode(&sealed_message(wire.last().request.headers()).unwrap()[1..17]);
    let mut forged = wire.intercept(&client(), get(URL)).await;
    set_directive(forged.headers_mut(), "token", Some(&token));
    set_directive(forged.headers_mut(), "url", Some("http://other.example/"));
    assert_eq!(
        wire.deliver(forged).await.rejection(),
        Some(ErrorKind::UrlMismatch)
    );
    wire.ping(&sealed).await.unwrap();
}

/// A token store that implements only the methods that version 0.1.0 had.
#[derive(Default)]
struct Released(MemoryTokenStore);

impl TokenStore for Released {
    async fn insert(&self, token: Token, arrangement: Arrangement) -> Result<(), BoxError> {
        self.0.insert(token, arrangement).await
    }

    async fn get(&self, token: Token) -> Result<Option<Arrangement>, BoxError> {
        self.0.get(token).await
    }

    async fn advance(&self, token: Token, count: Count) -> Result<Advance, BoxError> {
        self.0.advance(token, count).await
    }

    async fn remove(&self, token: Token) -> Result<(), BoxError> {
        self.0.remove(token).await
    }

    async fn remove_peer(&self, peer: &PeerId) -> Result<(), BoxError> {
        self.0.remove_peer(peer).await
    }
}

#[tokio::test]
async fn a_store_without_lanes_serves_the_standard_protocol_and_fails_closed_when_sealed() {
    let runs = Counter::default();
    let layer = both().token_store(Released::default());
    let wire = Wire::new(counting_echo(&runs).layer(layer.clone()));
    wire.ping(&client()).await.unwrap();
    assert_eq!(
        wire.ping(&sealed_bob()).await.unwrap_err().kind(),
        ErrorKind::Unavailable
    );
    assert_has(wire.last().reason(), "implement `TokenStore::advance_lane`");
    assert_eq!(
        (runs.get(), layer.working_tokens().await.unwrap()),
        (1, None)
    );
}
