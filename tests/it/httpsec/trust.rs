//! Who is let in.

use std::fs;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use rcgen::{ExtendedKeyUsagePurpose, GeneralSubtree, NameConstraints};
use tower_httpsec::httpsec::{CertificateDelivery, ErrorKind};
use tower_httpsec::pki::Roots;
use tower_httpsec::{HttpsecClientLayer, HttpsecServerLayer, Identity, Trust};

use crate::support::*;

fn calling_as(identity: &Identity) -> HttpsecClientLayer {
    HttpsecClientLayer::new(identity.clone(), trusting(&alice()))
}

/// Calls a server with `trust` as `identity`. The error is the server's reason for refusing.
async fn admits(trust: &Trust, identity: &Identity) -> Result<(), String> {
    let wire = Wire::to(HttpsecServerLayer::new(alice(), trust.clone()));
    wire.ping(&calling_as(identity))
        .await
        .map_err(|_| wire.last().reason())
}

async fn refuses(trust: &Trust, identity: &Identity, cause: &str) {
    assert_has(admits(trust, identity).await.expect_err(cause), cause);
}

#[tokio::test]
async fn a_certificate_a_bundle_or_a_folder_vouches_only_for_the_ids_it_names() {
    let dir = Scratch::new();
    let bobs = bob().certificate().to_pem();
    let carols = carol().certificate().to_pem();
    dir.write("peers/bob.crt", &bobs);
    dir.write("peers/carol.der", carol().certificate().as_der());
    for trust in [
        Trust::from_path(dir.path("peers")),
        Trust::from_bytes(bobs + &carols),
    ] {
        let trust = trust.unwrap();
        admits(&trust, &bob())
            .await
            .and(admits(&trust, &carol()).await)
            .unwrap();
        refuses(&trust, &impostor(BOB), "expected").await;
        refuses(&trust, &impostor("admin"), "is not a trusted peer").await;
    }
    admits(
        &Trust::key(id("admin"), carol().certificate().public_key()),
        &impostor("admin"),
    )
    .await
    .unwrap();
    refuses(&Trust::default(), &bob(), "is not a trusted peer").await;
}

#[tokio::test]
async fn a_pin_ignores_dates() {
    let stale = certified(&authority("ca"), &bob(), expired);
    admits(&Trust::certificate(stale.certificate()), &stale)
        .await
        .unwrap();
}

#[tokio::test]
async fn a_ca_vouches_for_valid_paths_and_their_names() {
    let root = authority("root");
    let trust = Trust::ca(roots(&root));
    let good = certified(&root, &bob(), as_is);
    admits(&trust, &good).await.unwrap();

    let renamed = Identity::with_id(id("admin"), good.credentials().unwrap().clone()).unwrap();
    let for_servers = certified(&root, &bob(), |params| {
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth]
    });
    let by_a_leaf = certified(&issue(&root, "leaf", as_is), &bob(), as_is)
        .certificate_delivery(CertificateDelivery::EntityBody);
    refuses(&trust, &renamed, "does not vouch for that id").await;
    refuses(&trust, &certified(&root, &bob(), expired), "has expired").await;
    refuses(&trust, &for_servers, "extended key usage").await;
    refuses(&trust, &by_a_leaf, "no CA").await;
    refuses(
        &trust,
        &certified(&authority("other"), &bob(), as_is),
        "no trusted root",
    )
    .await;
    refuses(
        &trust,
        &certified(&authority("root"), &bob(), as_is),
        "path is invalid",
    )
    .await;
}

#[tokio::test]
async fn intermediates_come_from_the_peer_or_from_the_roots() {
    let dir = Scratch::new();
    let root = authority("root");
    let middle = issue(&root, "middle", as_ca);
    let leaf = certified(&middle, &bob(), as_is);
    refuses(&Trust::ca(roots(&root)), &leaf, "intermediate is missing").await;
    admits(
        &Trust::ca(roots(&root)),
        &leaf
            .clone()
            .certificate_delivery(CertificateDelivery::EntityBody),
    )
    .await
    .unwrap();

    let from_file = Roots::from_path(dir.write("ca.pem", chain_pem(&middle))).unwrap();
    admits(&Trust::ca(from_file.clone()), &leaf).await.unwrap();
    refuses(
        &Trust::ca(
            from_file
                .crls([crl(&root, 1, &[middle.certificate()])])
                .unwrap(),
        ),
        &leaf,
        "revoked",
    )
    .await;
}

#[tokio::test]
async fn a_constrained_issuer_cannot_name_others_in_the_common_name() {
    let root = authority("root");
    let middle = issue(&root, "middle", |params| {
        as_ca(params);
        let permitted_subtrees = vec![GeneralSubtree::DnsName("team.test".into())];
        params.name_constraints = Some(NameConstraints {
            permitted_subtrees,
            excluded_subtrees: Vec::new(),
        });
    });
    let trust = Trust::ca(roots(&root).intermediates([middle.certificate().clone()]));
    admits(&trust, &certified(&middle, &impostor("a.team.test"), as_is))
        .await
        .unwrap();
    refuses(
        &trust,
        &certified(&middle, &bob(), |params| params.subject_alt_names.clear()),
        "does not vouch",
    )
    .await;
}

#[tokio::test]
async fn the_newest_crl_counts() {
    let root = authority("root");
    let revoked = certified(&root, &bob(), as_is);
    let good = certified(&root, &carol(), as_is);
    let trust = Trust::ca(
        roots(&root)
            .crls([crl(&root, 1, &[]), crl(&root, 2, &[revoked.certificate()])])
            .unwrap(),
    );
    refuses(&trust, &revoked, "revoked").await;
    admits(&trust, &good).await.unwrap();
    refuses(
        &Trust::ca(roots(&root).require_crls(true)),
        &good,
        "no CRL covers",
    )
    .await;
}

#[tokio::test]
async fn a_client_that_trusts_a_ca_must_know_whom_to_expect() {
    let root = authority("root");
    let wire = Wire::to(HttpsecServerLayer::new(
        certified(&root, &alice(), as_is),
        trusting(&bob()),
    ));
    let client = HttpsecClientLayer::new(bob(), Trust::ca(roots(&root)));
    let url = "http://127.0.0.1:8000/";
    let expecting = |origin: &str, name| {
        client
            .clone()
            .expect_peer_at(origin.parse().unwrap(), id(name))
    };

    wire.ping(&client).await.unwrap();
    fails(
        wire.send(&client, get(url)).await,
        "name it as the expected peer",
    );
    fails(
        wire.send(&expecting("http://127.0.0.1:9000", ALICE), get(url))
            .await,
        "name it as the expected peer",
    );
    fails(
        wire.send(&expecting(url, CAROL), get(url)).await,
        &format!("is {ALICE}, expected {CAROL}"),
    );
    wire.send(&expecting(url, ALICE).expect_peer(id(CAROL)), get(url))
        .await
        .unwrap();
    wire.send(&client.expect_peer(id(ALICE)), get(url))
        .await
        .unwrap();
}

#[tokio::test]
async fn first_use_records_a_proven_key_and_refuses_another() {
    let dir = Scratch::new();
    let path = dir.path("known");
    let trust = || Trust::on_first_use(&path).unwrap();

    // An initialization alone does not prove the requester's key, so nothing is pinned.
    Wire::to(HttpsecServerLayer::new(alice(), trust()))
        .intercept(&calling_as(&impostor(BOB)), get(URL))
        .await;
    assert!(!fs::exists(&path).unwrap());

    admits(&trust(), &bob()).await.unwrap();
    let recorded = format!(
        "# tower-httpsec known peers, format 1\n{BOB} {}\n",
        bob().fingerprint()
    );
    assert_eq!(fs::read_to_string(&path).unwrap(), recorded);
    refuses(
        &trust(),
        &impostor(BOB),
        &format!("expected {}", bob().fingerprint()),
    )
    .await;
    refuses(&trust(), &impostor("BOB.example.com"), "expected").await;
    refuses(
        &trust().or(trusting(&alice())),
        &impostor(ALICE),
        "expected",
    )
    .await;
    assert_eq!(fs::read_to_string(&path).unwrap(), recorded);

    let client = || HttpsecClientLayer::new(bob(), trust());
    Wire::to(server()).ping(&client()).await.unwrap();
    fails(
        Wire::to(HttpsecServerLayer::new(impostor(ALICE), trusting(&bob())))
            .ping(&client())
            .await,
        "presented key",
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn racing_first_uses_lose_no_entry_and_admit_one_key_for_an_id() {
    let dir = Scratch::new();
    let callers = (0..12)
        .map(|n| impostor(&format!("peer{n}")))
        .chain([bob(), impostor(BOB)]);
    let calls = callers.map(|caller| {
        let trust = Trust::on_first_use(dir.path("known")).unwrap();
        tokio::spawn(async move { admits(&trust, &caller).await.is_ok() })
    });
    let admitted = futures_util::future::join_all(calls)
        .await
        .into_iter()
        .filter(|call| *call.as_ref().unwrap())
        .count();
    assert_eq!(
        (
            admitted,
            fs::read_to_string(dir.path("known"))
                .unwrap()
                .lines()
                .count()
        ),
        (13, 14)
    );
}

#[tokio::test]
async fn a_known_peers_file_that_is_damaged_newer_or_full_is_refused() {
    let dir = Scratch::new();
    fails(
        Trust::on_first_use(dir.write("bad", "# mine\nbob 12\n")),
        "line 2",
    );
    fails(
        Trust::on_first_use(dir.write("new", "# tower-httpsec known peers, format 2\n")),
        "upgrade tower-httpsec",
    );
    let full: String = (0..10_000)
        .map(|n| format!("peer{n} {}\n", carol().fingerprint()))
        .collect();
    refuses(
        &Trust::on_first_use(dir.write("full", full)).unwrap(),
        &bob(),
        "limit of 10000 peers",
    )
    .await;
}

#[tokio::test(start_paused = true)]
async fn a_lookup_is_asked_again_after_a_minute() {
    let answer = Arc::new(Mutex::new(Ok(vec![
        bob().certificate().public_key().clone(),
    ])));
    let shared = answer.clone();
    let trust = Trust::lookup(move |asked| {
        assert_eq!(asked, BOB);
        std::future::ready(
            shared
                .lock()
                .unwrap()
                .clone()
                .map_err(|cause: &str| cause.into()),
        )
    });
    let wire = Wire::to(HttpsecServerLayer::new(alice(), trust));
    let client = client();
    wire.ping(&client).await.unwrap();
    *answer.lock().unwrap() = Ok(Vec::new());
    wire.ping(&client).await.unwrap();
    tokio::time::advance(Duration::from_secs(60)).await;
    fails(wire.ping(&client).await, "no longer trusts");

    *answer.lock().unwrap() = Err("database down");
    assert_eq!(
        wire.ping(&client).await.unwrap_err().kind(),
        ErrorKind::Unavailable
    );
    refuses(
        &Trust::lookup(|_| std::future::pending()),
        &bob(),
        "no answer in 10s",
    )
    .await;
}

#[tokio::test]
async fn a_peer_has_two_keys_during_a_rotation_and_the_removed_one_stops_at_once() {
    let layer = server();
    let wire = Wire::to(layer.clone());
    let old = client();
    let new = calling_as(&impostor(BOB));
    wire.ping(&old).await.unwrap();
    layer.replace_trust(trusting(&bob()).or(trusting(&impostor(BOB))));
    wire.ping(&old).await.and(wire.ping(&new).await).unwrap();
    layer.replace_trust(trusting(&impostor(BOB)));
    fails(wire.ping(&old).await, "no longer trusts");
    wire.ping(&new).await.unwrap();
    assert_eq!(wire.initializations().len(), 2);

    new.replace_trust(Trust::default());
    assert_eq!(
        wire.ping(&new).await.unwrap_err().kind(),
        ErrorKind::UntrustedPeer
    );
    assert!(!is_continuation(wire.last().request.headers()));
}

#[tokio::test]
async fn a_client_finds_which_of_two_keys_signed() {
    let wire = Wire::to(HttpsecServerLayer::new(
        alice().certificate_delivery(CertificateDelivery::PriorKnowledge),
        trusting(&bob()),
    ));
    let client = HttpsecClientLayer::new(bob(), trusting(&impostor(ALICE)).or(trusting(&alice())));
    let response = wire.send(&client, get(URL)).await.unwrap();
    assert_eq!(
        response
            .extensions()
            .get::<tower_httpsec::Peer>()
            .unwrap()
            .fingerprint(),
        alice().fingerprint()
    );
}

#[tokio::test(start_paused = true)]
async fn a_lookup_that_hangs_lets_nobody_in() {
    refuses(
        &Trust::lookup(|_| std::future::pending()),
        &bob(),
        "could not be looked up: no answer in 10s",
    )
    .await;
}

#[tokio::test]
async fn a_pinned_peer_cannot_answer_at_a_host_that_is_another_pinned_id() {
    let shop = impostor("shop");
    let pinning_host = |host: &str, holder: &Identity| {
        trusting(&shop).or(Trust::key(id(host), holder.certificate().public_key()))
    };
    let wire =
        Wire::to(HttpsecServerLayer::sealed(shop.clone(), trusting(&bob())).allow_standard(true));
    for new_client in [HttpsecClientLayer::new, HttpsecClientLayer::sealed] {
        let call = async |client: &HttpsecClientLayer, host: &str| {
            wire.send(client, get(format!("http://{host}/"))).await
        };
        for (pinned, host) in [
            ("localhost", "localhost"),
            ("localhost", "LOCALHOST.:81"),
            ("LocalHost", "localhost"),
            ("::1", "[::1]"),
        ] {
            let client = new_client(bob(), pinning_host(pinned, &alice()));
            let error = fails(call(&client, host).await, "for which another key is pinned");
            assert_eq!(error.kind(), ErrorKind::UntrustedPeer);
            assert!(!error.may_have_run());
            call(&client, "elsewhere").await.unwrap();
            call(&client.expect_peer(id("shop")), host).await.unwrap();
            call(&new_client(bob(), pinning_host(pinned, &shop)), host)
                .await
                .unwrap();
        }

        // An arrangement that was made before the host was pinned does not outlive that.
        let client = new_client(bob(), trusting(&shop));
        call(&client, "localhost").await.unwrap();
        client.replace_trust(pinning_host("localhost", &alice()));
        call(&client, "elsewhere").await.unwrap();
        fails(
            call(&client, "localhost").await,
            "for which another key is pinned",
        );
    }
}

#[tokio::test]
async fn a_ca_does_not_overrule_the_pin_of_a_host_unless_its_peer_is_expected() {
    let root = authority("root");
    let responder = certified(&root, &alice(), as_is);
    let wire =
        Wire::to(HttpsecServerLayer::sealed(responder, trusting(&bob())).allow_standard(true));
    for new_client in [HttpsecClientLayer::new, HttpsecClientLayer::sealed] {
        wire.ping(&new_client(bob(), Trust::ca(roots(&root))))
            .await
            .unwrap();
        let client = new_client(
            bob(),
            trusting(&impostor(ALICE)).or(Trust::ca(roots(&root))),
        );
        assert_eq!(
            fails(wire.ping(&client).await, "expected").kind(),
            ErrorKind::UntrustedPeer
        );
        wire.ping(&client.expect_peer(id(ALICE))).await.unwrap();
    }
}
