//! The responder's token table.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use tower_httpsec::httpsec::tokens::{
    Advance, Arrangement, Count, MemoryTokenStore, SealingKey, Token, TokenLimits, TokenStore,
};
use tower_httpsec::httpsec::{ErrorKind, PeerId};
use tower_httpsec::{BoxError, HttpsecClientLayer, HttpsecServerLayer, Identity};

use crate::support::*;

const YEAR: Duration = Duration::from_secs(365 * 24 * 3600);

/// A client that never gives an arrangement up by itself.
fn stubborn() -> HttpsecClientLayer {
    client().pool_idle_timeout(YEAR).pool_max_age(YEAR)
}

async fn wait(minutes: u64) {
    tokio::time::advance(Duration::from_secs(minutes * 60)).await;
}

#[tokio::test(start_paused = true)]
async fn a_token_expires_after_ten_idle_minutes_which_forgeries_do_not_extend() {
    let wire = Wire::to(server());
    let client = stubborn();
    for _ in 0..3 {
        wait(9).await;
        wire.ping(&client).await.unwrap();
    }
    wait(9).await;
    assert_eq!(
        wire.deliver(wire.last().request).await.rejection(),
        Some(ErrorKind::BadCount)
    );
    wait(1).await;
    fails(wire.ping(&client).await, "does not know the token");
}

#[tokio::test(start_paused = true)]
async fn a_busy_token_expires_after_twelve_hours() {
    let wire = Wire::to(server());
    let client = stubborn();
    for _ in 0..80 {
        wire.ping(&client).await.unwrap();
        wait(9).await;
    }
    fails(wire.ping(&client).await, "does not know the token");
}

#[tokio::test(start_paused = true)]
async fn an_unused_token_lasts_a_minute() {
    let wire = Wire::to(server());
    let request = wire.intercept(&client(), get(URL)).await;
    wait(1).await;
    assert_eq!(
        wire.deliver(request).await.rejection(),
        Some(ErrorKind::UnknownToken)
    );
}

#[tokio::test]
async fn a_flood_of_initializations_evicts_only_unused_tokens() {
    let store = MemoryTokenStore::new(TokenLimits::new().capacity(2).unused_capacity(3));
    let wire = Wire::to(server().token_store(store.clone()));
    let working = client();
    wire.ping(&working).await.unwrap();
    let mut unused = Vec::new();
    for _ in 0..20 {
        unused.push(wire.intercept(&client(), get(URL)).await);
    }
    assert_has(format!("{store:?}"), "tokens: 4,");
    wire.ping(&working).await.unwrap();
    assert_eq!(
        wire.deliver(unused.remove(16)).await.rejection(),
        Some(ErrorKind::UnknownToken)
    );
    assert_eq!(wire.deliver(unused.remove(16)).await.rejection(), None);
}

#[tokio::test(start_paused = true)]
async fn past_its_capacity_the_table_evicts_an_idle_token() {
    let wire = Wire::to(server().token_limits(TokenLimits::new().capacity(2)));
    let [busy, idle, new] = [stubborn(), stubborn(), stubborn()];
    for client in [&busy, &idle, &busy, &new, &busy, &new] {
        wire.ping(client).await.unwrap();
        wait(1).await;
    }
    fails(wire.ping(&idle).await, "does not know the token");
}

#[tokio::test]
async fn one_peers_tokens_can_be_ended() {
    let layer = HttpsecServerLayer::new(alice(), trusting(&bob()).or(trusting(&carol())));
    let wire = Wire::to(layer.clone());
    let bobs = client();
    let carols = HttpsecClientLayer::new(carol(), trusting(&alice()));
    wire.ping(&bobs)
        .await
        .and(wire.ping(&carols).await)
        .unwrap();
    layer.end_tokens(&id(BOB)).await.unwrap();
    fails(wire.ping(&bobs).await, "does not know the token");
    wire.ping(&carols).await.unwrap();
}

/// A token store that keeps the token it is given, and then fails.
#[derive(Clone, Default)]
struct Broken {
    kept: Arc<Mutex<Option<(Token, Arrangement)>>>,
    hangs: bool,
}

impl TokenStore for Broken {
    async fn insert(&self, token: Token, arrangement: Arrangement) -> Result<(), BoxError> {
        *self.kept.lock().unwrap() = Some((token, arrangement));
        Ok(())
    }

    async fn get(&self, _: Token) -> Result<Option<Arrangement>, BoxError> {
        Ok(self
            .kept
            .lock()
            .unwrap()
            .clone()
            .map(|(_, arrangement)| arrangement))
    }

    async fn advance(&self, _: Token, _: Count) -> Result<Advance, BoxError> {
        if self.hangs {
            std::future::pending().await
        } else {
            Err("on fire".into())
        }
    }

    async fn remove(&self, _: Token) -> Result<(), BoxError> {
        Err("on fire".into())
    }

    async fn remove_peer(&self, _: &PeerId) -> Result<(), BoxError> {
        Err("on fire".into())
    }
}

#[tokio::test(start_paused = true)]
async fn a_failed_store_lets_nobody_in() {
    for (hangs, cause) in [(false, "on fire"), (true, "no answer in 10s")] {
        let runs = Counter::default();
        let wire = Wire::new(counting_echo(&runs).layer(server().token_store(Broken {
            hangs,
            ..Broken::default()
        })));
        assert_eq!(
            fails(wire.ping(&client()).await, "out of service").kind(),
            ErrorKind::Unavailable
        );
        let seen = wire.last();
        assert_eq!(seen.response.status(), 503);
        assert!(seen.response.headers().contains_key("retry-after"));
        assert_eq!(runs.get(), 0);
        assert_has(seen.reason(), cause);
    }
}

#[tokio::test]
async fn a_record_opens_only_whole_and_with_its_key_and_token() {
    let store = Broken::default();
    Wire::to(server().token_store(store.clone()))
        .intercept(&client(), get(URL))
        .await;
    let (token, arrangement) = store.kept.lock().unwrap().take().unwrap();
    let key = SealingKey::from_identity(&alice()).unwrap();
    let record = key.seal(token, &arrangement);

    assert_eq!(key.open(token, &record).unwrap().peer(), arrangement.peer());
    assert!(key.open(Token::generate(), &record).is_none());
    assert!(
        SealingKey::from_identity(&bob())
            .unwrap()
            .open(token, &record)
            .is_none()
    );
    for at in 0..record.len() {
        let mut changed = record.clone();
        changed[at] ^= 1;
        assert!(key.open(token, &changed).is_none());
        assert!(key.open(token, &record[..at]).is_none());
    }
    fails(SealingKey::from_secret(&[0; 31]), "needs 32 or more");

    // The `Debug` text of an identity, a layer or an arrangement shows no key.
    let identity: Identity = alice();
    let shown = format!(
        "{key:?} {arrangement:?} {identity:?} {:?} {:?} {:?}",
        identity.credentials(),
        server(),
        client()
    );
    assert!(!shown.contains("MII"), "{shown}");
    assert!(
        !shown.split(", ").any(|item| item.parse::<u8>().is_ok()),
        "{shown}"
    );
}
