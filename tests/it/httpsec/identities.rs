//! Several identities at one end, and keys that live elsewhere.

use std::process::Command;
use std::time::Duration;

use axum::Router;
use tower_httpsec::httpsec::{ErrorKind, RemoteKey};
use tower_httpsec::{BoxError, HttpsecClientLayer, HttpsecServerLayer, Identity, Peer};

use crate::support::*;

#[tokio::test]
async fn a_server_chooses_its_identity_by_request() {
    let layer = server().identity_for(|head| (head.uri.host() == Some(CAROL)).then(carol));
    let wire = Wire::to(layer.clone());
    let client = HttpsecClientLayer::new(bob(), trusting(&alice()).or(trusting(&carol())));
    for host in [ALICE, CAROL, ALICE] {
        let response = wire
            .send(&client, get(format!("http://{host}/")))
            .await
            .unwrap();
        assert_eq!(response.extensions().get::<Peer>().unwrap().id(), host);
    }
    // A token that was issued as alice is unknown when the request chooses carol.
    wire.replace_server(echo().layer(layer.identity_for(|_| Some(carol()))));
    fails(wire.ping(&client).await, "does not know the token");
}

#[tokio::test]
async fn a_client_chooses_its_identity_by_request_with_a_pool_for_each() {
    let app = Router::new().fallback(async |peer: Peer| peer.id().to_string());
    let wire = Wire::new(app.layer(HttpsecServerLayer::new(
        alice(),
        trusting(&bob()).or(trusting(&carol())),
    )));
    let client = client();
    for _ in 0..2 {
        assert_eq!(text(wire.send(&client, get(URL)).await.unwrap()).await, BOB);
        assert_eq!(
            text(
                wire.send(&client, with_extension(get(URL), carol()))
                    .await
                    .unwrap()
            )
            .await,
            CAROL
        );
        assert_eq!(
            text(
                wire.send(&client, with_extension(get(URL), bob()))
                    .await
                    .unwrap()
            )
            .await,
            BOB
        );
    }
    assert_eq!(wire.initializations().len(), 2);
}

/// A key that only the `openssl` program reads.
struct Openssl(String);

impl Openssl {
    async fn run(&self, arguments: &str, input: &[u8]) -> Result<Vec<u8>, BoxError> {
        let dir = Scratch::new();
        dir.write("in", input);
        let arguments = format!("pkeyutl -in in -out out {arguments}");
        run(Command::new("openssl")
            .current_dir(dir.root())
            .args(arguments.split(' '))
            .args(["-inkey", &self.0]))
        .await;
        Ok(std::fs::read(dir.path("out"))?)
    }
}

impl RemoteKey for Openssl {
    async fn sign(&self, message: &[u8]) -> Result<Vec<u8>, BoxError> {
        self.run(
            "-sign -rawin -digest sha256 -pkeyopt rsa_padding_mode:pss -pkeyopt rsa_pss_saltlen:32",
            message,
        )
        .await
    }

    async fn decrypt(&self, ciphertext: &[u8]) -> Result<Vec<u8>, BoxError> {
        self.run("-decrypt -pkeyopt rsa_padding_mode:oaep", ciphertext)
            .await
    }
}

fn remote(identity: &Identity, key: impl RemoteKey) -> Identity {
    Identity::remote(identity.id().clone(), [identity.certificate().clone()], key).unwrap()
}

#[tokio::test]
#[ignore = "needs the openssl program"]
async fn both_keys_can_be_remote() {
    let wire = Wire::to(HttpsecServerLayer::new(
        remote(&alice(), Openssl(vector("alice.key"))),
        trusting(&bob()),
    ));
    wire.ping(&HttpsecClientLayer::new(
        remote(&bob(), Openssl(vector("bob.key"))),
        trusting(&alice()),
    ))
    .await
    .unwrap();
    assert_eq!(wire.log().len(), 2);
}

struct Unreachable;

impl RemoteKey for Unreachable {
    async fn sign(&self, _: &[u8]) -> Result<Vec<u8>, BoxError> {
        tokio::time::sleep(Duration::from_secs(11)).await;
        Ok(Vec::new())
    }

    async fn decrypt(&self, _: &[u8]) -> Result<Vec<u8>, BoxError> {
        Err("access denied".into())
    }
}

#[tokio::test(start_paused = true)]
async fn a_remote_key_that_fails_is_an_outage() {
    let wire = Wire::to(HttpsecServerLayer::new(
        remote(&alice(), Unreachable),
        trusting(&bob()),
    ));
    fails(wire.ping(&client()).await, "503");
    assert_has(
        wire.last().reason(),
        "the remote key could not sign: no answer in 10s",
    );

    let client = HttpsecClientLayer::new(remote(&bob(), Unreachable), trusting(&alice()));
    assert_eq!(
        fails(Wire::to(server()).ping(&client).await, "access denied").kind(),
        ErrorKind::Unavailable
    );
}
