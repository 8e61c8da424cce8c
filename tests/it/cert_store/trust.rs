//! A store as HTTPsec's trust.

use std::time::Duration;

use tower_httpsec::cert_store::StoreTrust;
use tower_httpsec::httpsec::{CertificateDelivery, ErrorKind};
use tower_httpsec::pki::Roots;
use tower_httpsec::{HttpsecClientLayer, HttpsecServerLayer, Identity, Trust};

use super::*;

/// Trusts the store behind `app`, and caches nothing, so that each call sees the store as it is.
fn trust(app: Router, roots: Roots) -> Trust {
    Trust::source(StoreTrust::new(client_of(app), roots).crl_cache_lifetime(Duration::ZERO))
        .recheck_after(Duration::ZERO)
}

fn calling_as(identity: &Identity) -> HttpsecClientLayer {
    HttpsecClientLayer::new(identity.clone(), trusting(&alice()))
}

/// Makes a call that must fail, and checks why the server rejected it.
async fn assert_rejected(wire: &Wire, client: &HttpsecClientLayer, kind: ErrorKind, reason: &str) {
    wire.ping(client).await.unwrap_err();
    let seen = wire.last();
    assert_eq!(seen.rejection(), Some(kind), "{}", seen.reason());
    assert_has(seen.reason(), reason);
}

async fn assert_untrusted(wire: &Wire, client: &HttpsecClientLayer) {
    assert_rejected(
        wire,
        client,
        ErrorKind::UntrustedPeer,
        "is not a trusted peer",
    )
    .await;
}

#[tokio::test]
async fn publishing_lets_a_peer_in_and_a_crl_shuts_it_out() {
    let root = authority("root");
    let middle = issue(&root, "middle", as_ca);
    let bob = certified(&middle, &bob(), as_is);
    let carol = certified(&middle, &carol(), as_is);
    let store = holding(&[&middle, carol.credentials().unwrap()]).await;
    let wire = Wire::to(HttpsecServerLayer::new(
        alice(),
        trust(router(store.clone()), roots(&root)),
    ));
    let bobs = calling_as(&bob);
    let carols = calling_as(&carol.certificate_delivery(CertificateDelivery::PriorKnowledge));

    assert_untrusted(&wire, &bobs).await;
    let published = bob.certificate().clone();
    store.insert(published.into()).await.unwrap();
    wire.ping(&bobs).await.unwrap();

    // The first call uses the token that bob has, and the second starts a new handshake.
    let revoking_bob = crl(&middle, 1, &[bob.certificate()]);
    store.insert(revoking_bob.into()).await.unwrap();
    assert_untrusted(&wire, &bobs).await;
    assert_untrusted(&wire, &bobs).await;
    wire.ping(&carols).await.unwrap();

    let revoking_middle = crl(&root, 1, &[middle.certificate()]);
    store.insert(revoking_middle.into()).await.unwrap();
    assert_untrusted(&wire, &carols).await;
}

#[tokio::test]
async fn the_store_cannot_add_a_peer() {
    let root = authority("root");
    let rogue = authority("root");
    let forged = certified(&rogue, &impostor(BOB), as_is);
    let real = certified(&root, &bob(), as_is);
    let store = holding(&[
        &rogue,
        forged.credentials().unwrap(),
        real.credentials().unwrap(),
    ])
    .await;
    let wire = Wire::to(HttpsecServerLayer::new(
        alice(),
        trust(router(store), roots(&root)),
    ));
    assert_untrusted(&wire, &calling_as(&forged)).await;
    wire.ping(&calling_as(&real)).await.unwrap();
}

#[tokio::test]
async fn crls_that_are_down_or_required_and_hidden_let_nobody_in() {
    let root = authority("root");
    let bob = certified(&root, &bob(), as_is);
    let app = router(holding(&[bob.credentials().unwrap()]).await);
    let down = app.clone().route(
        "/crls/search.cgi",
        axum::routing::any(http::StatusCode::SERVICE_UNAVAILABLE),
    );
    let wire = Wire::to(HttpsecServerLayer::new(alice(), trust(down, roots(&root))));
    assert_rejected(
        &wire,
        &calling_as(&bob),
        ErrorKind::Unavailable,
        "the store refused the query",
    )
    .await;
    assert_eq!(wire.last().response.status(), 503);

    let strict = roots(&root).require_crls(true);
    let wire = Wire::to(HttpsecServerLayer::new(alice(), trust(app, strict)));
    assert_untrusted(&wire, &calling_as(&bob)).await;
    assert_eq!(wire.last().response.status(), 400);
}

#[tokio::test]
async fn crls_are_not_fetched_for_each_initialization() {
    let root = authority("root");
    let fetches = Counter::default();
    let bob = certified(&root, &bob(), as_is);
    let counter = fetches.clone();
    let empty = crl(&root, 1, &[]).as_der().to_vec();
    let crls = axum::routing::any(async move || {
        counter.add();
        empty
    });
    let app = router(holding(&[bob.credentials().unwrap()]).await).route("/crls/search.cgi", crls);
    let source =
        StoreTrust::new(client_of(app), roots(&root)).crl_cache_lifetime(Duration::from_secs(999));
    let wire = Wire::to(HttpsecServerLayer::new(alice(), Trust::source(source)));
    for _ in 0..3 {
        wire.ping(&calling_as(&bob)).await.unwrap();
    }
    // The first handshake asks by name and by key, each time for the complete CRL and for a delta.
    // The others ask for nothing.
    assert_eq!(fetches.get(), 4);
}

#[tokio::test]
async fn only_the_eight_newest_certificates_of_an_id_are_tried() {
    let root = authority("root");
    let rogue = authority("rogue");
    let real = certified(&root, &bob(), as_is);
    let store = holding(&[real.credentials().unwrap()]).await;
    let wire = Wire::to(HttpsecServerLayer::new(
        alice(),
        trust(router(store.clone()), roots(&root)),
    ));
    for newer in 1..=8 {
        let other = certified(&rogue, &real, |params| {
            params.not_before = rcgen::date_time_ymd(2020, 1, newer)
        });
        store
            .insert(other.certificate().clone().into())
            .await
            .unwrap();
        assert_eq!(wire.ping(&calling_as(&real)).await.is_ok(), newer < 8);
    }
    assert_has(wire.last().reason(), "is not a trusted peer");
}

#[tokio::test]
async fn past_64_issuers_the_cached_crls_are_fetched_again() {
    let root = authority("root");
    let fetches = Counter::default();
    let store = MemoryCertStore::new();
    let counter = fetches.clone();
    let crls = axum::routing::any(async move || {
        counter.add();
        http::StatusCode::NOT_FOUND
    });
    let app = router(store.clone()).route("/crls/search.cgi", crls);
    let source =
        StoreTrust::new(client_of(app), roots(&root)).crl_cache_lifetime(Duration::from_secs(999));
    let wire = Wire::to(HttpsecServerLayer::new(alice(), Trust::source(source)));
    let peer = |n| {
        certified(
            &issue(&root, &format!("ca{n}"), as_ca),
            &impostor(&format!("peer{n}")),
            as_is,
        )
    };
    let peers: Vec<_> = (0..65).map(peer).collect();
    // The cache holds the first 64 chains, so the first peer costs no second fetch. The 65th takes
    // it over the limit, and the next lookup empties it.
    let filling = (0..64).map(|at| (at, true));
    for (at, is_fetched) in filling.chain([(0, false), (64, true), (0, true)]) {
        let before = fetches.get();
        let chain = peers[at].credentials().unwrap().chain();
        let items = chain.iter().cloned().map(Item::Certificate);
        store.insert(items.collect()).await.unwrap();
        wire.ping(&calling_as(&peers[at])).await.unwrap();
        assert_eq!(fetches.get() > before, is_fetched, "{at}");
    }
}
