//! The CRLs of a certificate store.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::Router;
use http::{Request, StatusCode};
use tower::ServiceExt;
use tower_httpsec::CertStoreService;
use tower_httpsec::cert_store::{
    CertStore, CertStoreClient, CrlQuery, MemoryCertStore, StoreLocation, StoreTrust,
};
use tower_httpsec::pki::{Certificate, Item};

use super::*;

/// The server's reason when the store answered, and had no valid certificate for a peer. Why a
/// certificate is not valid is only logged.
const NOT_TRUSTED: &str = "is not a trusted peer";

async fn store_of(certificates: &[&Certificate], crls: &[&Crl]) -> CertStoreService {
    let store = MemoryCertStore::new();
    let certificates = certificates.iter().copied().cloned().map(Item::Certificate);
    let crls = crls.iter().copied().cloned().map(Item::Crl);
    store
        .insert(certificates.chain(crls).collect())
        .await
        .unwrap();
    CertStoreService::new(store)
}

fn location(path: &str) -> StoreLocation {
    StoreLocation::under(&format!("http://store.example{path}")).unwrap()
}

fn client(store: CertStoreService) -> CertStoreClient {
    CertStoreClient::new::<String>(store, location(""))
}

fn trust(client: CertStoreClient, roots: Roots) -> Trust {
    Trust::source(StoreTrust::new(client, roots))
}

/// Asserts that `peer` is refused on what the store said, and not because the store failed.
async fn assert_not_trusted(trust: &Trust, peer: &Identity) {
    assert_has(verdict(trust, peer).await.unwrap_err(), NOT_TRUSTED);
}

#[tokio::test]
async fn a_peer_that_only_a_delta_revokes_is_out() {
    let (ca, bob, carol) = family("ca");
    let base = Draft::new(&ca, 1).sign();
    let stale = Draft::new(&ca, 2).delta_on(1).sign();
    let delta = Draft::new(&ca, 3)
        .delta_on(1)
        .listing(bob.certificate())
        .sign();
    let client = client(
        store_of(
            &[bob.certificate(), carol.certificate()],
            &[&base, &delta, &stale],
        )
        .await,
    );
    for query in CrlQuery::all_for(&base) {
        assert_eq!(
            client.crls(&query).await.unwrap(),
            std::slice::from_ref(&base)
        );
        assert_eq!(
            client.delta_crls(&query).await.unwrap(),
            std::slice::from_ref(&delta)
        );
    }
    let trust = trust(client, roots(&ca).require_crls(true));
    assert_not_trusted(&trust, &bob).await;
    verdict(&trust, &carol).await.unwrap();
}

#[tokio::test]
async fn a_redirect_still_asks_for_the_delta() {
    let query = CrlQuery::all_for(&crl(&authority("ca"), 1, &[]))[0];
    let service = store_of(&[], &[]).await.redirect_to(location("/other"));
    let response = service
        .oneshot(get(format!("/crls/search.cgi?DELTA&{query}")))
        .await
        .unwrap();
    assert!(
        response.headers()["location"]
            .to_str()
            .unwrap()
            .ends_with("&delta=")
    );
}

#[tokio::test]
async fn having_no_delta_is_no_failure_but_failing_to_say_so_is() {
    let (ca, bob, _) = family("ca");
    let base = Draft::new(&ca, 1).sign();
    let store = store_of(&[bob.certificate()], &[&base]).await;
    for (status, is_admitted) in [(200, true), (204, true), (404, true), (503, false)] {
        let status = StatusCode::from_u16(status).unwrap();
        let complete = base.as_der().to_vec();
        let answer = async move |request: Request<axum::body::Body>| {
            let asks_for_delta = request.uri().query().unwrap().ends_with("&delta=");
            let status = if asks_for_delta {
                status
            } else {
                StatusCode::OK
            };
            (status, complete)
        };
        let app = Router::new()
            .route("/crls/search.cgi", axum::routing::get(answer))
            .route(
                "/down/crls/search.cgi",
                axum::routing::get(StatusCode::SERVICE_UNAVAILABLE),
            )
            .fallback_service(store.clone());
        let client = CertStoreClient::new::<String>(app, location("").or(location("/down")));
        let outcome = verdict(&trust(client, roots(&ca).require_crls(true)), &bob).await;
        assert_eq!(outcome.is_ok(), is_admitted, "{status}");
        if let Err(reason) = outcome {
            assert_has(&reason, "could not be looked up");
            assert_has(&reason, "answered 503");
        }
    }
}

#[tokio::test]
async fn version_1_and_partial_crls_in_a_store_are_read() {
    let (ca, bob, carol) = family("ca");
    let unusable = Draft::new(&ca, 9).scope(INDIRECT).sign();
    for draft in [Draft::bare(&ca), Draft::new(&ca, 1).scope(ONLY_COMPROMISE)] {
        let crl = draft.listing(bob.certificate()).sign();
        let store = store_of(
            &[bob.certificate(), carol.certificate()],
            &[&crl, &unusable],
        )
        .await;
        let trust = trust(client(store), roots(&ca));
        assert_not_trusted(&trust, &bob).await;
        verdict(&trust, &carol).await.unwrap();
    }
}

#[tokio::test]
async fn the_other_key_of_an_issuer_is_found_in_the_store() {
    let root = authority("root");
    let old = issue(&root, "middle", as_ca);
    let new = issue(&root, "middle", as_ca);
    let bob = certified(&old, &bob(), as_is);
    let carol = certified(&old, &carol(), as_is);
    let crls = [&crl(&old, 1, &[]), &crl(&new, 2, &[bob.certificate()])];
    let store = store_of(
        &[
            old.certificate(),
            new.certificate(),
            bob.certificate(),
            carol.certificate(),
        ],
        &crls,
    )
    .await;
    let trust = trust(client(store), roots(&root));
    assert_not_trusted(&trust, &bob).await;
    verdict(&trust, &carol).await.unwrap();
}

#[tokio::test]
async fn the_crls_of_every_issuer_are_asked_for() {
    let root = authority("root");
    let middle = issue(&root, "middle", as_ca);
    // With its issuer's name and no key identifier, this leaf looks like a root.
    let namesake = authority(BOB);
    let unlinked = certified(&namesake, &bob(), |params| {
        params.use_authority_key_identifier_extension = false
    });
    let below = certified(&middle, &bob(), as_is);
    for (peer, roots, revoking) in [
        (
            &unlinked,
            roots(&namesake),
            crl(&namesake, 1, &[unlinked.certificate()]),
        ),
        (
            &below,
            given(&[&root, &middle], &[]),
            crl(&root, 1, &[middle.certificate()]),
        ),
    ] {
        verdict(
            &trust(
                client(store_of(&[peer.certificate()], &[]).await),
                roots.clone(),
            ),
            peer,
        )
        .await
        .unwrap();
        let store = store_of(&[peer.certificate()], &[&revoking]).await;
        assert_not_trusted(&trust(client(store), roots), peer).await;
    }
}

#[tokio::test]
async fn another_cas_crl_is_not_asked_for() {
    let (ca, bob, _) = family("ca");
    let other = authority("other");
    let middle = issue(&other, "middle", as_ca);
    let carol = certified(&middle, &carol(), as_is);
    let large = Draft::new(&other, 1).padded(999);
    let store = store_of(&[bob.certificate(), carol.certificate()], &[&large.sign()]).await;
    let roots = given(&[&ca, &other], &[]).intermediates([middle.certificate().clone()]);
    let trust = trust(client(store).max_crl_size(999), roots);
    verdict(&trust, &bob).await.unwrap();
    let reason = verdict(&trust, &carol).await.unwrap_err();
    assert_has(&reason, "could not be looked up");
    assert_has(&reason, "limit of 999 bytes");
}

#[tokio::test]
async fn a_newer_crl_is_found_though_it_respells_its_issuer() {
    let (ca, bob, carol) = family("ca");
    let mut respelt = Draft::new(&ca, 2).listing(bob.certificate());
    respelt.issuer = printable_name("CA");
    let crls = [&Draft::new(&ca, 1).sign(), &respelt.sign()];
    let trust = trust(
        client(store_of(&[bob.certificate(), carol.certificate()], &crls).await),
        roots(&ca),
    );
    assert_not_trusted(&trust, &bob).await;
    verdict(&trust, &carol).await.unwrap();
}

#[tokio::test]
async fn a_chain_has_at_most_a_thousand_crls() {
    let root = authority("root");
    let middle = issue(&root, "middle", as_ca);
    let part = |ca, at| {
        Draft::new(ca, 1)
            .at(&format!("http://ca.example/{at}"))
            .sign()
    };
    let crls: Vec<_> = (0..1001)
        .map(|at| part(if at < 500 { &root } else { &middle }, at))
        .collect();
    let client = client(store_of(&[], &Vec::from_iter(&crls)).await);
    let leaf = issue(&middle, "leaf", as_is);
    assert_eq!(
        client.crls_for(&leaf.chain()[..1]).await.unwrap().len(),
        501
    );
    fails(client.crls_for(leaf.chain()).await, "over 1000 CRLs");
}

#[tokio::test]
async fn a_store_cannot_take_a_crl_back() {
    let (ca, bob, carol) = family("ca");
    let old = Draft::new(&ca, 1).sign();
    let held = |draft: Draft<'_>| draft.listing_for(HOLD, bob.certificate()).sign();
    let later_delta = Draft::new(&ca, 4).delta_on(3).sign();
    let release = Draft::new(&ca, 5).sign();
    // When the store has this certificate too, the chain gains another issuer.
    let cross = certify(&authority("stray"), &ca.private_key().to_pem(), "ca", as_ca);
    let certificates = [bob.certificate(), carol.certificate(), cross.certificate()];
    for listing in [
        held(Draft::new(&ca, 2)),
        held(Draft::new(&ca, 2).delta_on(1)),
    ] {
        let current = Arc::new(Mutex::new(store_of(&[], &[]).await));
        let shared = current.clone();
        let service = tower::service_fn(move |request: Request<String>| {
            shared.lock().unwrap().clone().oneshot(request)
        });
        let source = StoreTrust::new(CertStoreClient::new(service, location("")), roots(&ca));
        let source = source.crl_cache_lifetime(Duration::ZERO);
        for (count, crls, is_admitted) in [
            (2, &[&old, &listing][..], false),
            (2, &[&old], false),
            (2, &[&old, &later_delta], false),
            (3, &[], false),
            (2, &[&release], true),
        ] {
            let store = store_of(&certificates[..count], crls).await;
            *current.lock().unwrap() = store;
            let trust = Trust::source(source.clone());
            if is_admitted {
                verdict(&trust, &bob).await.unwrap();
            } else {
                assert_not_trusted(&trust, &bob).await;
            }
            verdict(&trust, &carol).await.unwrap();
        }
    }
}

#[tokio::test]
async fn a_store_cannot_take_back_a_crl_with_a_flaw_either() {
    let (ca, bob, _) = family("ca");
    let flawed = Draft::new(&ca, 2)
        .flawed()
        .listing(bob.certificate())
        .sign();
    let old = Draft::new(&ca, 1).sign();
    let current = Arc::new(Mutex::new(store_of(&[], &[]).await));
    let shared = current.clone();
    let service = tower::service_fn(move |request: Request<String>| {
        shared.lock().unwrap().clone().oneshot(request)
    });
    let source = StoreTrust::new(CertStoreClient::new(service, location("")), roots(&ca))
        .crl_cache_lifetime(Duration::ZERO);
    for crl in [&flawed, &old] {
        let store = store_of(&[bob.certificate()], &[crl]).await;
        *current.lock().unwrap() = store;
        assert_not_trusted(&Trust::source(source.clone()), &bob).await;
    }
}
