//! What a token keeps, and who loses tokens when the table is full.

use std::time::Duration;

use futures_util::future::join_all;
use tower_httpsec::Trust;
use tower_httpsec::httpsec::tokens::{
    Advance, Arrangement, LaneCount, MemoryTokenStore, SealingKey, Token, TokenLimits, TokenStore,
};
use tower_httpsec::httpsec::{Claim, TrustSource};
use tower_httpsec::pki::{Certificate, PublicKey};

use super::*;

/// A certificate of 14 KB, which says that `issuer` issued it to `name`.
fn junk(issuer: &Credentials, name: &str) -> Certificate {
    let filler = rcgen::CustomExtension::from_oid_content(&[1, 3, 9999, 1], noise(14_000));
    issue(issuer, name, |params| params.custom_extensions.push(filler))
        .certificate()
        .clone()
}

fn presenting(identity: &Identity, issuers: &[Certificate]) -> Identity {
    Identity::with_id(
        identity.id().clone(),
        with_chain(identity.credentials().unwrap(), issuers),
    )
    .unwrap()
}

/// A responder with `trust`, after one call of `requester`.
struct Visited {
    layer: HttpsecServerLayer,
    wire: Wire,
    client: HttpsecClientLayer,
    arrangement: Arrangement,
}

impl Visited {
    async fn by(requester: Identity, trust: Trust) -> Self {
        let store = MemoryTokenStore::default();
        let layer = HttpsecServerLayer::sealed(PEERS[0].clone(), trust).token_store(store.clone());
        let wire = Wire::to(layer.clone());
        let client = HttpsecClientLayer::sealed(requester, trusting(&PEERS[0]));
        wire.ping(&client).await.unwrap();
        let token =
            Token::from_bytes(&sealed_message(wire.last().request.headers()).unwrap()[1..17])
                .unwrap();
        let arrangement = store.get(token).await.unwrap().unwrap();
        Self {
            layer,
            wire,
            client,
            arrangement,
        }
    }

    fn record_len(&self) -> usize {
        SealingKey::from_secret(&[7; 32])
            .unwrap()
            .seal(Token::generate(), &self.arrangement)
            .len()
    }

    /// A POST is not sent again, so this fails unless the token passes the new trust.
    async fn assert_token_passes(&self, trust: Trust) {
        self.layer.replace_trust(trust);
        self.wire.ping(&self.client).await.unwrap();
    }
}

/// Accepts any peer that presents two certificates.
struct ChainReader;

impl TrustSource for ChainReader {
    async fn keys(&self, claim: &Claim) -> Result<Vec<PublicKey>, BoxError> {
        Ok(match claim.certificates() {
            [leaf, _] => vec![leaf.public_key().clone()],
            _ => Vec::new(),
        })
    }
}

#[tokio::test]
async fn a_token_keeps_no_certificate_that_its_trust_does_not_read() {
    let dir = Scratch::new();
    let bob = &PEERS[1];
    let key = bob.certificate().public_key().clone();
    let lookup = Trust::lookup(move |_| std::future::ready(Ok(vec![key.clone()])));
    let padded = presenting(bob, &[junk(&authority("nobody"), "junk")]);
    let leaf_len = bob.certificate().as_der().len();
    for (trust, kept) in [
        (trusting(bob), 0),
        (lookup, 0),
        (Trust::on_first_use(dir.path("known")).unwrap(), leaf_len),
    ] {
        let visited = Visited::by(padded.clone(), trust.clone()).await;
        assert!(
            (kept..kept + 300).contains(&visited.record_len()),
            "{trust:?}"
        );
        visited.assert_token_passes(trust).await;
    }

    let visited = Visited::by(padded, Trust::source(ChainReader)).await;
    assert!(visited.record_len() > 14_000);
    visited
        .assert_token_passes(Trust::source(ChainReader))
        .await;
}

#[tokio::test]
async fn under_a_ca_a_token_keeps_its_path_and_nothing_that_its_peer_made() {
    let root = authority("root");
    let intermediate = issue(&root, "intermediate", as_ca);
    let bob = certified(&intermediate, &PEERS[1], as_is);
    let path_len = bob.certificate().as_der().len() + intermediate.certificate().as_der().len();
    let by_ca = || Trust::ca(roots(&root));
    for junk in [
        junk(&authority("nobody"), "junk"),
        junk(&authority("root"), "intermediate"),
    ] {
        let issuer = intermediate.certificate().clone();
        let padded = presenting(&bob, &[junk, issuer.clone(), issuer]);
        // A peer that is both pinned and certified stays trusted when its pin is removed.
        for trust in [by_ca(), trusting(&bob).or(by_ca())] {
            let visited = Visited::by(padded.clone(), trust).await;
            assert!((path_len..path_len + 300).contains(&visited.record_len()));
            visited.assert_token_passes(by_ca()).await;
        }
    }
}

#[tokio::test]
async fn a_token_keeps_another_key_of_its_issuer_which_may_sign_the_crl() {
    let root = authority("root");
    let [issuer, crl_signer] = [(); 2].map(|()| issue(&root, "intermediate", as_ca));
    let bob = certified(&issuer, &PEERS[1], as_is);
    let presented = presenting(
        &bob,
        &[
            issuer.certificate().clone(),
            crl_signer.certificate().clone(),
        ],
    );
    let with_crl = |revoked: &[&Certificate]| {
        Trust::ca(roots(&root).crls([crl(&crl_signer, 1, revoked)]).unwrap())
    };
    let visited = Visited::by(presented, with_crl(&[])).await;
    visited.assert_token_passes(with_crl(&[])).await;
    visited.layer.replace_trust(with_crl(&[bob.certificate()]));
    visited.wire.ping(&visited.client).await.unwrap_err();
    assert_has(visited.wire.last().reason(), "is revoked");
}

#[tokio::test]
async fn what_a_token_does_not_keep_never_makes_a_revoked_peer_a_stranger() {
    let root = authority("root");
    let issuer = issue(&root, "intermediate", as_ca);
    let bob = presenting(
        &certified(&issuer, &PEERS[1], as_is),
        &[issuer.certificate().clone()],
    );
    let revoking = || {
        Trust::ca(
            roots(&root)
                .crls([crl(&root, 1, &[issuer.certificate()])])
                .unwrap(),
        )
    };
    let key = bob.certificate().public_key().clone();
    let lookup = Trust::lookup(move |_| std::future::ready(Ok(vec![key.clone()])));
    for at_first in [
        Some(trusting(&bob).or(revoking())),
        Some(lookup.or(revoking())),
        None,
    ] {
        let dir = Scratch::new();
        let first_use = Trust::on_first_use(dir.path("known")).unwrap();
        let is_recorded = at_first.is_none();
        let visited = Visited::by(
            bob.clone(),
            at_first.unwrap_or_default().or(first_use.clone()),
        )
        .await;
        visited.layer.replace_trust(revoking().or(first_use));
        visited.wire.ping(&visited.client).await.unwrap_err();
        assert_eq!(
            visited.wire.last().rejection(),
            Some(ErrorKind::UntrustedPeer)
        );
        assert_eq!(std::fs::exists(dir.path("known")).unwrap(), is_recorded);
    }
}

async fn arrangement_of(name: &str) -> Arrangement {
    let peer = ed25519(name);
    Visited::by(peer.clone(), trusting(&peer)).await.arrangement
}

/// Makes a working token that has used this many lanes. On Redis, all such tokens are in one shard.
async fn add(store: &impl TokenStore, arrangement: &Arrangement, lanes: u16) -> Token {
    let token = Token::from_bytes(&[&[0], &Token::generate().as_bytes()[1..]].concat()).unwrap();
    store.insert(token, arrangement.clone()).await.unwrap();
    let advances =
        (0..lanes).map(|lane| store.advance_lane(token, LaneCount::new(lane, 1).unwrap(), None));
    assert!(
        join_all(advances)
            .await
            .into_iter()
            .all(|advance| advance.unwrap() == Advance::Advanced)
    );
    token
}

async fn count_alive(store: &impl TokenStore, tokens: &[Token], count: u64) -> usize {
    let advances = tokens
        .iter()
        .map(|token| store.advance_lane(*token, LaneCount::new(0, count).unwrap(), None));
    join_all(advances)
        .await
        .into_iter()
        .filter(|advance| matches!(advance, Ok(Advance::Advanced)))
        .count()
}

/// Checks who loses tokens as `store` fills. It must be empty and have `capacity` places, of which
/// a token that uses every lane takes `places_of_widest`.
pub(super) async fn check_fairness(
    store: &impl TokenStore,
    capacity: usize,
    places_of_widest: usize,
) {
    let mut modest = Vec::new();
    for (name, tokens) in [(BOB, 20), ("dave", 1), ("erin", 1)] {
        let arrangement = arrangement_of(name).await;
        for _ in 0..tokens {
            modest.push(add(store, &arrangement, 1).await);
        }
    }
    let room = capacity - modest.len();
    let greedy = arrangement_of(CAROL).await;
    for (lanes, places, count) in [(1, 1, 2), (1024, places_of_widest, 3)] {
        store.remove_peer(&id(CAROL)).await.unwrap();
        let mut flood = Vec::new();
        for _ in 0..3 * capacity / places {
            flood.push(add(store, &greedy, lanes).await);
        }
        assert_eq!(count_alive(store, &modest, count).await, modest.len());
        let held = count_alive(store, &flood, count).await * places;
        assert!(
            (room - places - 4..=room).contains(&held),
            "{held} of {room}"
        );
    }
}

#[tokio::test]
async fn whoever_holds_most_loses_first_and_lanes_count_as_bytes() {
    check_fairness(
        &MemoryTokenStore::new(TokenLimits::new().capacity(200)),
        200,
        3,
    )
    .await;
}

#[tokio::test]
async fn certificates_that_must_be_kept_count_as_bytes() {
    let padded = presenting(&PEERS[1], &[junk(&authority("nobody"), "junk")]);
    let large = Visited::by(padded, Trust::source(ChainReader))
        .await
        .arrangement;
    for (capacity, expected) in [(100, 25), (1, 1)] {
        let store = MemoryTokenStore::new(TokenLimits::new().capacity(capacity));
        for _ in 0..100 {
            add(&store, &large, 1).await;
        }
        assert_eq!(store.count_working().await.unwrap(), Some(expected));
    }
}

#[tokio::test(start_paused = true)]
async fn among_peers_that_hold_equally_much_an_idle_one_loses() {
    let store = MemoryTokenStore::new(TokenLimits::new().capacity(4));
    let mut tokens = Vec::new();
    for name in ["a", "b", "c", "d"] {
        tokens.push(add(&store, &arrangement_of(name).await, 1).await);
    }
    tokio::time::advance(Duration::from_secs(1)).await;
    let idle = tokens.remove(2);
    assert_eq!(count_alive(&store, &tokens, 2).await, 3);
    add(&store, &arrangement_of("e").await, 1).await;
    assert_eq!(count_alive(&store, &[idle], 3).await, 0);
    assert_eq!(count_alive(&store, &tokens, 3).await, 3);
}

#[tokio::test(start_paused = true)]
async fn tokens_that_have_ended_give_their_room_back() {
    let store = MemoryTokenStore::new(TokenLimits::new().capacity(100));
    let [gone, present] = [arrangement_of(BOB).await, arrangement_of(CAROL).await];
    for round in 0..300 {
        let token = add(&store, &gone, 1).await;
        if round % 3 != 0 {
            store.remove(token).await.unwrap();
        }
    }
    tokio::time::advance(Duration::from_secs(601)).await;
    for _ in 0..100 {
        add(&store, &present, 1).await;
    }
    assert_eq!(store.count_working().await.unwrap(), Some(100));
    assert_has(format!("{store:?}"), "tokens: 100,");
}
