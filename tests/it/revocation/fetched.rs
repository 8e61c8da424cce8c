//! CRLs from a URL.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::Router;
use http::StatusCode;
use tower_httpsec::pki::{CrlFeed, ErrorKind};

use super::*;

const MINUTE: Duration = Duration::from_secs(60);

/// A CA's web server.
#[derive(Clone, Default)]
struct Publisher {
    /// What the server answers with. If this is `None`, it answers 502.
    reply: Arc<Mutex<Option<Vec<u8>>>>,
    fetches: Counter,
}

impl Publisher {
    fn feed(&self) -> CrlFeed {
        let Self { reply, fetches } = self.clone();
        let answer = async move || {
            fetches.add();
            reply.lock().unwrap().clone().ok_or(StatusCode::BAD_GATEWAY)
        };
        CrlFeed::new::<String>(Router::new().fallback(answer), "http://ca.example/ca.crl").unwrap()
    }

    fn publish(&self, crls: &[&Crl]) {
        let pem: String = crls.iter().map(|crl| crl.to_pem()).collect();
        *self.reply.lock().unwrap() = Some(pem.into());
    }

    fn quick_feed(&self) -> CrlFeed {
        self.feed().interval(Duration::from_millis(5))
    }

    /// Publishes `crls`, and waits until a feed has fetched them.
    async fn replace(&self, crls: &[&Crl]) {
        self.publish(crls);
        self.is_asked().await;
    }

    /// Waits until a fetch that began after now is over.
    async fn is_asked(&self) {
        let before = self.fetches.get();
        eventually(async || self.fetches.get() >= before + 2).await;
    }
}

#[tokio::test]
async fn a_newer_crl_takes_effect_and_nothing_else_replaces_it() {
    let (ca, bob, carol) = family("ca");
    let namesake = authority("ca");
    let other = authority("other");
    let publisher = Publisher::default();
    let old = Draft::new(&ca, 1).sign();
    let feed = publisher.quick_feed();
    let known = given(&[&ca, &namesake, &other], &[]);
    publisher.publish(&[&old]);
    let roots = known.clone().fetch_crls(&feed).await.unwrap();
    admits(&roots, &bob).await;

    let new = Draft::new(&ca, 2).listing(bob.certificate()).sign();
    publisher.publish(&[&new]);
    publisher.is_asked().await;
    refuses(&roots, &bob, "revoked").await;

    let forger = authority("ca");
    let drafts = [
        Draft::new(&ca, 2),
        Draft::new(&forger, 3),
        Draft::new(&namesake, 3).expired(),
        Draft::new(&other, 3).expired(),
        Draft::new(&ca, 1).issued("20200201000000Z"),
        Draft::new(&ca, 3).flawed(),
        Draft::new(&ca, 3).issued("29980101000000Z"),
    ];
    let crls = drafts
        .map(Draft::sign)
        .into_iter()
        .chain([old.clone()])
        .map(|crl| Some(crl.as_der().to_vec()));
    for reply in crls.chain([
        None,
        Some(b"<html>".into()),
        Some(ca.certificate().as_der().into()),
    ]) {
        *publisher.reply.lock().unwrap() = reply;
        publisher.is_asked().await;
        assert_eq!(roots.current_crls(), std::slice::from_ref(&new));
    }

    // A reload gives the same feed to new roots, which must not take the old CRL either.
    publisher.publish(&[&old]);
    let roots = known.fetch_crls(&feed).await.unwrap();
    publisher.is_asked().await;
    refuses(&roots, &bob, "revoked").await;
    admits(&roots, &carol).await;
    publisher.publish(&[
        &new,
        &Draft::new(&ca, 3)
            .delta_on(2)
            .listing(carol.certificate())
            .sign(),
    ]);
    publisher.is_asked().await;
    refuses(&roots, &carol, "revoked").await;
}

#[tokio::test]
async fn a_first_fetch_that_fails_is_an_error() {
    let ca = authority("ca");
    let publisher = Publisher::default();
    let error = fails(
        roots(&ca).fetch_crls(&publisher.feed()).await,
        "answered 502",
    );
    assert_eq!(error.kind(), ErrorKind::Fetch);
    publisher.publish(&[&Draft::new(&authority("ca"), 1).sign()]);
    fails(
        roots(&ca).fetch_crls(&publisher.feed()).await,
        "no valid key of that name signed it",
    );
    publisher.publish(&[&Draft::new(&ca, 1).sign()]);
    fails(
        roots(&ca).fetch_crls(&publisher.feed().max_size(99)).await,
        "limit of 99 bytes",
    );
    let good = Draft::new(&ca, 1).sign();
    let feed = publisher.feed();
    publisher.publish(&[&good, &Draft::new(&ca, 2).issued("29980101000000Z").sign()]);
    for _ in 0..2 {
        fails(roots(&ca).fetch_crls(&feed).await, "dated in the future");
    }
    publisher.publish(&[&good; 257]);
    fails(roots(&ca).fetch_crls(&feed).await, "over 256 CRLs");
    publisher.publish(&[&good; 256]);
    assert_eq!(
        roots(&ca).fetch_crls(&feed).await.unwrap().current_crls(),
        [good]
    );
    let error = fails(
        CrlFeed::new(hyper_client(), "http://me:secret@ca.example/"),
        "user name or password",
    );
    assert!(!error.to_string().contains("secret"));

    let silent = CrlFeed::new::<String>(
        Router::new().fallback(std::future::pending::<()>),
        "http://ca.example/",
    );
    fails(
        roots(&ca)
            .fetch_crls(&silent.unwrap().timeout(Duration::from_millis(5)))
            .await,
        "took over",
    );
    fails(
        CrlFeed::new(hyper_client(), "ldap://ca.example/"),
        "expected an http or https URL",
    );
    fails(
        CrlFeed::new(hyper_client(), "http://me:se/cret@ca.example/"),
        "\"...@ca.example/\" is not",
    );
}

#[tokio::test]
async fn an_intermediates_crl_is_fetched_if_its_certificate_is_known() {
    let root = authority("root");
    let publisher = Publisher::default();
    let middle = issue(&root, "middle", as_ca);
    let bob = certified(&middle, &bob(), as_is);
    publisher.publish(&[&crl(&middle, 1, &[bob.certificate()])]);
    fails(
        roots(&root).fetch_crls(&publisher.feed()).await,
        "give that one's certificate",
    );
    let known = roots(&root).intermediates([middle.certificate().clone()]);
    refuses(
        &known.fetch_crls(&publisher.feed()).await.unwrap(),
        &bob,
        "revoked",
    )
    .await;
}

#[tokio::test]
async fn an_expired_crl_still_revokes_when_only_peers_bring_its_issuer() {
    let root = authority("root");
    let publisher = Publisher::default();
    let middle = issue(&root, "middle", as_ca);
    let bob = certified(&middle, &bob(), as_is)
        .certificate_delivery(tower_httpsec::httpsec::CertificateDelivery::EntityBody);
    let of_root = crl(&root, 1, &[]);
    let feed = publisher.quick_feed();
    publisher.publish(&[
        &of_root,
        &Draft::new(&middle, 1)
            .expired()
            .listing(bob.certificate())
            .sign(),
    ]);
    let _known = roots(&root)
        .intermediates([middle.certificate().clone()])
        .fetch_crls(&feed)
        .await
        .unwrap();
    let reloaded = roots(&root).fetch_crls(&feed).await.unwrap();
    publisher.replace(&[&of_root]).await;
    refuses(&reloaded, &bob, "revoked").await;
}

#[tokio::test(start_paused = true)]
async fn it_is_fetched_again_well_before_it_expires_and_soon_after_a_failure() {
    let ca = authority("ca");
    let publisher = Publisher::default();
    let hour = ca.issue_crl(None, &[], 60 * MINUTE).unwrap();
    publisher.publish(&[&hour]);
    let roots = roots(&ca)
        .fetch_crls(&publisher.feed().interval(999 * MINUTE))
        .await
        .unwrap();
    let fetches_after = async |time| {
        tokio::time::sleep(time).await;
        publisher.fetches.get()
    };
    assert_eq!(fetches_after(20 * MINUTE).await, 1);
    assert_eq!(fetches_after(11 * MINUTE).await, 2);

    *publisher.reply.lock().unwrap() = None;
    assert!(fetches_after(31 * MINUTE).await >= 6);
    assert_eq!(roots.current_crls(), [hour]);
    drop(roots);
    let before = publisher.fetches.get();
    assert_eq!(fetches_after(99 * MINUTE).await, before);
}

#[tokio::test]
async fn a_delta_stays_until_the_base_that_absorbs_it_has_come() {
    let (ca, bob, carol) = family("ca");
    let bases = Publisher::default();
    let deltas = Publisher::default();
    bases.publish(&[&Draft::new(&ca, 10).sign()]);
    deltas.publish(&[&Draft::new(&ca, 11)
        .delta_on(10)
        .listing_for(HOLD, bob.certificate())
        .sign()]);
    let roots = roots(&ca).fetch_crls(&bases.quick_feed()).await.unwrap();
    let roots = roots.fetch_crls(&deltas.quick_feed()).await.unwrap();
    deltas
        .replace(&[&Draft::new(&ca, 13).delta_on(12).sign()])
        .await;
    refuses(&roots, &bob, "revoked").await;
    bases.replace(&[&Draft::new(&ca, 12).sign()]).await;
    admits(&roots, &bob).await;

    deltas
        .replace(&[&Draft::new(&ca, 14)
            .delta_on(13)
            .listing(carol.certificate())
            .sign()])
        .await;
    for number in 15..=22 {
        refuses(&roots, &carol, "revoked").await;
        deltas
            .replace(&[&Draft::new(&ca, number).delta_on(number - 1).sign()])
            .await;
    }
    admits(&roots, &carol).await;
}

#[tokio::test]
async fn a_wrong_first_crl_does_not_keep_the_right_one_out() {
    let (ca, bob, carol) = family("ca");
    let namesake = authority("ca");
    let other = authority("other");
    let right = Draft::new(&ca, 2).listing(bob.certificate()).sign();
    for wrong in [
        Draft::new(&other, 3),
        Draft::new(&namesake, 3),
        Draft::new(&ca, 3).at("http://ca.example/2.crl"),
        Draft::new(&ca, 3).delta_on(2),
    ] {
        let publisher = Publisher::default();
        let wrong = wrong.sign();
        publisher.publish(&[&wrong]);
        let roots = given(&[&ca, &namesake, &other], &[])
            .fetch_crls(&publisher.quick_feed())
            .await
            .unwrap();
        for reply in [&right, &wrong] {
            publisher.replace(&[reply]).await;
            assert_eq!(roots.current_crls(), [wrong.clone(), right.clone()]);
        }
        refuses(&roots, &bob, "revoked").await;
        admits(&roots, &carol).await;
    }
}

#[tokio::test]
async fn a_bad_crl_does_not_hold_up_the_rest_of_its_bundle() {
    let ca = authority("ca");
    let other = authority("other");
    let publisher = Publisher::default();
    let others = Draft::new(&other, 2).sign();
    publisher.publish(&[&others, &Draft::new(&ca, 1).sign()]);
    let roots = given(&[&ca, &other], &[])
        .fetch_crls(&publisher.quick_feed())
        .await
        .unwrap();
    let bad = [
        Draft::new(&other, 3).flawed(),
        Draft::new(&other, 1),
        Draft::new(&other, 2),
    ];
    let damaged = "-----BEGIN X509 CRL-----\nMIIB\n-----END X509 CRL-----\n".to_owned();
    for (number, bad) in (2..).zip(
        bad.map(|draft| draft.sign().to_pem())
            .into_iter()
            .chain([damaged]),
    ) {
        let new = Draft::new(&ca, number).sign();
        *publisher.reply.lock().unwrap() = Some((bad + &new.to_pem()).into());
        publisher.is_asked().await;
        assert_eq!(roots.current_crls(), [others.clone(), new]);
    }
}
