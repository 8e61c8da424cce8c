//! Tokens that are saved at a stop, and restored once.

use std::fs;
use std::time::Duration;

use tower_httpsec::httpsec::tokens::{MemoryTokenStore, SealingKey, TokenLimits};
use tower_httpsec::httpsec::{Error, ErrorKind};
use tower_httpsec::{HttpsecClientLayer, HttpsecServerLayer};

use crate::support::*;

fn key() -> SealingKey {
    SealingKey::from_identity(&alice()).unwrap()
}

fn start(path: &str) -> Result<(MemoryTokenStore, Wire), Error> {
    let store = MemoryTokenStore::restore(path, &key(), TokenLimits::new())?;
    let layer = HttpsecServerLayer::sealed(alice(), trusting(&bob())).allow_standard(true);
    Ok((store.clone(), Wire::to(layer.token_store(store))))
}

fn clients() -> [HttpsecClientLayer; 2] {
    [
        client(),
        HttpsecClientLayer::sealed(bob(), trusting(&alice())),
    ]
}

/// A file with one token of `client`'s, and the last request under it.
async fn saved(path: &str, client: &HttpsecClientLayer) -> Seen {
    let (store, wire) = start(path).unwrap();
    wire.ping(client).await.unwrap();
    store.save(path, &key()).unwrap();
    wire.last()
}

#[tokio::test]
async fn a_post_works_after_a_restart_and_nothing_can_be_replayed() {
    for client in clients() {
        let dir = Scratch::new();
        let path = dir.path("tokens");
        let (store, old) = start(&path).unwrap();
        futures_util::future::try_join_all((0..3).map(|_| old.ping(&client)))
            .await
            .unwrap();
        let held = old.intercept(&client, post(URL, "late")).await;
        store.save(&path, &key()).unwrap();
        #[cfg(unix)]
        assert_eq!(
            std::os::unix::fs::MetadataExt::mode(&fs::metadata(&path).unwrap()) & 0o777,
            0o600
        );
        let contents = fs::read(&path).unwrap();
        assert!(contents.starts_with(b"tower-httpsec tokens, format 1\n"));
        assert!(!contents.windows(3).any(|at| at == b"bob"));

        let ran = old.log();
        let new = start(&path).unwrap().1;
        assert_eq!(fs::read_dir(dir.root()).unwrap().count(), 0);
        assert_eq!(old.deliver(held.clone()).await.response.status(), 503);
        assert_eq!(new.deliver(held).await.rejection(), None);
        for seen in ran
            .into_iter()
            .filter(|seen| is_continuation(seen.request.headers()))
        {
            assert_eq!(
                new.deliver(seen.request).await.rejection(),
                Some(ErrorKind::BadCount)
            );
        }
        new.ping(&client).await.unwrap();
        assert!(
            new.log()
                .iter()
                .all(|seen| is_continuation(seen.request.headers()))
        );

        // Saving the closed store again gives the next start nothing.
        store.save(&path, &key()).unwrap();
        fails(
            start(&path).unwrap().1.ping(&client).await,
            "does not know the token",
        );
    }
}

#[tokio::test]
async fn of_starts_that_race_one_gets_the_tokens() {
    let dir = Scratch::new();
    let path = dir.path("tokens");
    for _ in 0..10 {
        let seen = saved(&path, &client()).await;
        let wires = std::thread::scope(|scope| {
            [(); 4]
                .map(|()| scope.spawn(|| start(&path).unwrap().1))
                .map(|start| start.join().unwrap())
        });
        let mut knowing = 0;
        for wire in wires {
            knowing += usize::from(
                wire.deliver(seen.request.clone()).await.rejection() == Some(ErrorKind::BadCount),
            );
        }
        assert_eq!(knowing, 1);
    }
}

#[tokio::test(start_paused = true)]
async fn a_restart_does_not_lengthen_a_tokens_life() {
    let dir = Scratch::new();
    let client = client();
    let (store, wire) = start(&dir.path("tokens")).unwrap();
    wire.ping(&client).await.unwrap();
    tokio::time::sleep(Duration::from_secs(500)).await;
    store.save(dir.path("tokens"), &key()).unwrap();
    let new = start(&dir.path("tokens")).unwrap().1;
    for (pause, expected) in [(50, ErrorKind::BadCount), (51, ErrorKind::UnknownToken)] {
        tokio::time::sleep(Duration::from_secs(pause)).await;
        assert_eq!(
            new.deliver(wire.last().request).await.rejection(),
            Some(expected)
        );
    }
}

#[tokio::test]
async fn a_damaged_file_or_one_under_another_key_is_an_empty_table() {
    let dir = Scratch::new();
    let path = dir.path("tokens");
    let seen = saved(&path, &client()).await;
    let good = fs::read(&path).unwrap();
    let mut flipped = good.clone();
    flipped[100] ^= 1;
    MemoryTokenStore::default()
        .save(&path, &SealingKey::from_secret(&[7; 32]).unwrap())
        .unwrap();
    for contents in [
        &fs::read(&path).unwrap(),
        &flipped,
        &good[..good.len() - 1],
        &good[..30],
    ] {
        fs::write(&path, contents).unwrap();
        assert_eq!(
            start(&path)
                .unwrap()
                .1
                .deliver(seen.request.clone())
                .await
                .rejection(),
            Some(ErrorKind::UnknownToken)
        );
        assert!(!fs::exists(&path).unwrap());
    }
}

#[tokio::test]
async fn a_file_that_is_not_ours_is_never_removed_or_overwritten() {
    let dir = Scratch::new();
    let refused = |path: &str, cause| {
        fails(start(path).map(drop), cause);
        fails(MemoryTokenStore::default().save(path, &key()), cause);
    };
    for (contents, cause) in [
        ("", "not a token file"),
        ("my notes", "not a token file"),
        ("tower-httpsec tokens, format 2\n", "later version"),
    ] {
        refused(&dir.write("tokens", contents), cause);
        assert_eq!(
            (
                fs::read_to_string(dir.path("tokens")).unwrap(),
                fs::read_dir(dir.root()).unwrap().count()
            ),
            (contents.into(), 1)
        );
    }
    refused(&dir.path("no-folder/tokens"), "no-folder");
    #[cfg(unix)]
    {
        saved(&dir.path("real"), &client()).await;
        std::os::unix::fs::symlink(dir.path("real"), dir.path("link")).unwrap();
        refused(&dir.path("link"), "it is a link");
        fs::hard_link(dir.path("real"), dir.path("twin")).unwrap();
        refused(&dir.path("real"), "it is a link");
    }
}
