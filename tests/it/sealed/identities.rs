//! Keys of every kind, and trust in every form.

use tower_httpsec::httpsec::{Protocol, RemoteKey};
use tower_httpsec::{Peer, Trust};

use super::*;

fn p256(id: &str) -> Identity {
    Identity::new(Credentials::generate(id, KeyAlgorithm::EcdsaP256).unwrap()).unwrap()
}

fn p384(id: &str) -> Identity {
    let key = rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P384_SHA384)
        .unwrap()
        .serialize_pem();
    Identity::new(certify(&authority("root"), &key, id, as_is)).unwrap()
}

#[tokio::test]
async fn every_kind_of_key_meets_every_other() {
    for responder in [alice(), p256(ALICE), p384(ALICE), ed25519(ALICE)] {
        for requester in [bob(), p256(BOB), p384(BOB), ed25519(BOB)] {
            let trust = |peer: &Identity| Trust::from_bytes(peer.certificate().to_pem()).unwrap();
            let wire = Wire::to(HttpsecServerLayer::sealed(
                responder.clone(),
                trust(&requester),
            ));
            wire.ping(&HttpsecClientLayer::sealed(requester, trust(&responder)))
                .await
                .unwrap();
        }
    }
}

#[tokio::test]
async fn a_key_that_is_not_rsa_implies_sealed() {
    let responder = p256(ALICE);
    let requester = ed25519(BOB);
    let layers = (
        HttpsecServerLayer::new(responder.clone(), trusting(&requester)),
        HttpsecClientLayer::new(requester, trusting(&responder)),
    );
    assert_eq!(
        [layers.0.protocol(), layers.1.protocol()],
        [Protocol::Sealed; 2]
    );
    assert_eq!(
        [server().protocol(), client().protocol()],
        [Protocol::Standard; 2]
    );
    Wire::to(layers.0).ping(&layers.1).await.unwrap();
}

/// A remote key that can sign, but does not implement `decrypt`.
struct SigningOnly(rcgen::KeyPair);

impl RemoteKey for SigningOnly {
    async fn sign(&self, message: &[u8]) -> Result<Vec<u8>, BoxError> {
        Ok(rcgen::SigningKey::sign(&self.0, message)?)
    }
}

#[tokio::test]
async fn a_remote_key_need_only_sign() {
    let remote = |local: &Identity, key: &Identity| {
        let key =
            rcgen::KeyPair::from_pem(&key.credentials().unwrap().private_key().to_pem()).unwrap();
        Identity::remote(
            local.id().clone(),
            [local.certificate().clone()],
            SigningOnly(key),
        )
        .unwrap()
    };
    let responder = p256(ALICE);
    let requester = ed25519(BOB);
    let wire = Wire::to(HttpsecServerLayer::new(
        remote(&responder, &responder),
        trusting(&requester),
    ));
    wire.ping(&HttpsecClientLayer::new(
        remote(&requester, &requester),
        trusting(&responder),
    ))
    .await
    .unwrap();

    // A certificate without its private key is not enough, at either end.
    let impostor = HttpsecClientLayer::new(remote(&requester, &ed25519(BOB)), trusting(&responder));
    fails(
        wire.ping(&impostor).await,
        "our proof was not made with our certificate's key",
    );
    let wire = Wire::to(HttpsecServerLayer::new(
        remote(&responder, &p256(ALICE)),
        trusting(&requester),
    ));
    fails(
        wire.ping(&HttpsecClientLayer::new(requester, trusting(&responder)))
            .await,
        "signature of alice.example.com is wrong",
    );

    let standard = HttpsecClientLayer::new(remote(&bob(), &bob()), trusting(&alice()));
    fails(Wire::to(server()).ping(&standard).await, "it can only sign");
}

#[tokio::test]
async fn trust_decides_in_every_form() {
    let root = authority("root");
    let dir = Scratch::new();
    let middle = issue(&root, "middle", as_ca);
    let [responder, requester] =
        [ALICE, BOB].map(|id| Identity::new(issue(&middle, id, as_is)).unwrap());
    let forms = |peer: &Identity| {
        let key = peer.certificate().public_key().clone();
        [
            Trust::fingerprint(peer.id().clone(), peer.fingerprint()),
            Trust::ca(roots(&root)),
            Trust::lookup(move |_| std::future::ready(Ok(vec![key.clone()]))),
            Trust::on_first_use(dir.path(peer.id().as_str())).unwrap(),
        ]
    };
    for (of_requester, of_responder) in forms(&requester).into_iter().zip(forms(&responder)) {
        let wire = Wire::to(HttpsecServerLayer::sealed(
            responder.clone(),
            of_requester.clone(),
        ));
        let client = |identity| HttpsecClientLayer::sealed(identity, of_responder.clone());
        wire.ping(&client(requester.clone())).await.unwrap();

        assert_eq!(
            fails(
                wire.ping(&client(ed25519(BOB))).await,
                "it may not trust bob"
            )
            .kind(),
            ErrorKind::Refused
        );
        assert_eq!(
            (
                wire.last().response.status().as_u16(),
                wire.last().rejection()
            ),
            (400, Some(ErrorKind::UntrustedPeer))
        );
        let impostor = Wire::to(HttpsecServerLayer::sealed(ed25519(ALICE), of_requester));
        assert_eq!(
            impostor
                .ping(&client(requester.clone()))
                .await
                .unwrap_err()
                .kind(),
            ErrorKind::UntrustedPeer
        );
        assert_eq!(impostor.log().len(), 1);
    }

    let wire = Wire::to(HttpsecServerLayer::sealed(responder, trusting(&requester)));
    let under_ca = HttpsecClientLayer::sealed(requester, Trust::ca(roots(&root)));
    fails(
        wire.send(&under_ca, get("http://other.example/")).await,
        "`expect_peer`",
    );
    wire.send(
        &under_ca.clone().expect_peer(id(ALICE)),
        get("http://other.example/"),
    )
    .await
    .unwrap();
    fails(
        wire.ping(&under_ca.expect_peer(id(CAROL))).await,
        "expected carol.example.com",
    );
}

#[tokio::test]
async fn replacing_trust_or_ending_tokens_counts_at_once() {
    let server = sealed_server();
    let client = sealed_client();
    let wire = Wire::to(server.clone());
    wire.ping(&client).await.unwrap();
    server.end_tokens(&id(BOB)).await.unwrap();
    fails(wire.ping(&client).await, "does not know the token");
    wire.ping(&client).await.unwrap();

    server.replace_trust(trusting(&carol()));
    fails(wire.ping(&client).await, "no longer trusts this identity");
    server.replace_trust(trusting(&PEERS[1]));
    wire.ping(&client).await.unwrap();

    client.replace_trust(trusting(&carol()));
    assert!(!fails(wire.ping(&client).await, "is not a trusted peer").may_have_run());
    assert!(is_offer(wire.last().request.headers()));
}

#[tokio::test]
async fn a_token_works_only_under_the_identity_that_the_sealed_url_chooses() {
    let other = ed25519(CAROL);
    let client = sealed_client();
    client.replace_trust(trusting(&PEERS[0]).or(trusting(&other)));
    let is_carols = |head: &http::request::Parts| head.uri.to_string().contains("carol");
    let wire =
        Wire::to(sealed_server().identity_for(move |head| is_carols(head).then(|| other.clone())));
    for host in [ALICE, CAROL] {
        let response = wire
            .send(&client, get(format!("http://{host}/")))
            .await
            .unwrap();
        assert_eq!(response.extensions().get::<Peer>().unwrap().id(), host);
    }
    wire.send(&client, post(format!("http://{ALICE}/?carol"), "x"))
        .await
        .unwrap_err();
    assert_has(wire.last().reason(), "made under another identity");
}

#[tokio::test]
async fn an_identity_is_replaced_while_running_and_never_changes_the_protocol() {
    let who = || Router::new().fallback(async |peer: Peer| peer.fingerprint().to_string());
    for (new_alice, new_bob, is_sealed) in [
        (impostor(ALICE), impostor(BOB), false),
        (ed25519(ALICE), p256(BOB), true),
    ] {
        let mut server = server();
        let mut client = client();
        if is_sealed {
            server = sealed_server();
            client = sealed_client();
        }
        let wire = Wire::new(who().layer(server.clone()));
        let keys = async || {
            let response = wire.send(&client, post(URL, "x")).await.unwrap();
            (
                response.extensions().get::<Peer>().unwrap().fingerprint(),
                text(response).await,
            )
        };
        let before = keys().await;
        server.replace_identity(new_alice.clone()).unwrap();
        assert_eq!(keys().await, before);

        server.replace_trust(trusting(&new_bob));
        client.replace_trust(trusting(&new_alice));
        client.replace_identity(new_bob.clone()).unwrap();
        assert_eq!(
            keys().await,
            (new_alice.fingerprint(), new_bob.fingerprint().to_string())
        );
    }
    let migrating = HttpsecServerLayer::sealed(alice(), trusting(&bob())).allow_standard(true);
    fails(
        server().replace_identity(ed25519(ALICE)),
        "HTTPsec/1.0 needs RSA",
    );
    fails(
        migrating.replace_identity(ed25519(ALICE)),
        "HTTPsec/1.0 needs RSA",
    );
    fails(
        client().replace_identity(ed25519(BOB)),
        "HTTPsec/1.0 needs RSA",
    );
    let sealed = sealed_client();
    sealed.replace_identity(bob()).unwrap();
    assert_eq!(sealed.protocol(), Protocol::Sealed);
}

#[tokio::test]
async fn a_request_can_bring_its_own_identity() {
    let other = ed25519(CAROL);
    let server = sealed_server();
    server.replace_trust(trusting(&other));
    let wire = Wire::new(
        Router::new()
            .fallback(async |peer: Peer| peer.id().to_string())
            .layer(server),
    );
    let request = || with_extension(get(URL), other.clone());
    assert_eq!(
        text(wire.send(&sealed_client(), request()).await.unwrap()).await,
        CAROL
    );
    assert_eq!(
        fails(
            wire.send(&client(), request()).await,
            "HTTPsec/1.0 needs RSA"
        )
        .kind(),
        ErrorKind::InvalidRequest
    );
}
