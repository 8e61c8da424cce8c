//! Admitting only some of the trusted peers.

use tower::{Layer, ServiceExt};
use tower_httpsec::httpsec::ErrorKind;
use tower_httpsec::{HttpsecClientLayer, HttpsecServerLayer, Trust};

use crate::support::*;

#[tokio::test]
async fn a_trusted_peer_that_does_not_match_gets_a_protected_403() {
    let dir = Scratch::new();
    let both = || trusting(&bob()).or(trusting(&carol()));
    for new_client in [HttpsecClientLayer::new, HttpsecClientLayer::sealed] {
        let runs = Counter::default();
        let open = HttpsecServerLayer::sealed(alice(), both()).allow_standard(true);
        let narrow = open.clone().allow_only([BOB.parse().unwrap()]).unwrap();
        let bobs = new_client(bob(), trusting(&alice()));
        let carols = new_client(carol(), trusting(&alice()));
        let call = async |client: &HttpsecClientLayer, server: &HttpsecServerLayer| {
            client
                .layer(server.layer(counting_echo(&runs)))
                .oneshot(post(URL, "x"))
                .await
                .unwrap()
        };
        // The two layers share tokens, so carol already has one.
        assert_eq!(call(&carols, &open).await.status(), 200);
        for _ in 0..2 {
            let refused = call(&carols, &narrow).await;
            assert_eq!(refused.status(), 403);
            assert_has(
                text(refused).await,
                "carol.example.com is trusted, but not allowed",
            );
            assert_eq!(call(&bobs, &narrow).await.status(), 200);
            narrow.replace_trust(both());
        }
        assert_eq!(
            call(&bobs, &open.clone().allow_only([]).unwrap())
                .await
                .status(),
            403
        );

        narrow.replace_trust(Trust::on_first_use(dir.path("known")).unwrap());
        assert_eq!(call(&bobs, &narrow).await.status(), 403);
        assert_eq!(
            fails(open.allow_only([]), "strangers choose their ids").kind(),
            ErrorKind::NotAllowed
        );
        assert_eq!(runs.get(), 3);
    }
}
