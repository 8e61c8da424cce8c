//! The store in an SQLite file.

use std::fs;

use tower_httpsec::cert_store::SqliteCertStore;

use super::*;

#[tokio::test]
async fn behaves() {
    let dir = Scratch::new();
    suite::behaves(SqliteCertStore::open(dir.path("db")).unwrap()).await;
    assert_eq!(
        fs::read_dir(dir.root()).unwrap().count(),
        1,
        "the log was left behind"
    );
}

#[tokio::test]
#[ignore = "needs ca-certificates, and Python's asn1crypto and cryptography_vectors"]
async fn real_pkis() {
    let dir = Scratch::new();
    suite::serves_real_pkis(SqliteCertStore::open(dir.path("db")).unwrap()).await;
}

#[tokio::test]
async fn version_1_opens_whole() {
    let dir = Scratch::new();
    let path = dir.write("db", fs::read(fixture("stored/store-v1.sqlite")).unwrap());
    suite::finds_the_oddities(router(SqliteCertStore::open_read_only(&path).unwrap())).await;
    let report = Import::new([fixture("store/odd")])
        .run(&SqliteCertStore::open(&path).unwrap())
        .await
        .unwrap();
    assert_eq!(report.added(), 0);
    assert_eq!(report.already_present(), 9);
}

#[tokio::test(flavor = "multi_thread")]
async fn it_is_served_read_only_while_others_import() {
    let dir = Scratch::new();
    let ca = authority("ca");
    SqliteCertStore::open(dir.path("db"))
        .unwrap()
        .insert(bundle([&ca]))
        .await
        .unwrap();
    let served = SqliteCertStore::open_read_only(dir.path("db")).unwrap();
    assert_has(
        served.insert(bundle([&ca])).await.unwrap_err().to_string(),
        "read-only",
    );
    let client = client_of(router(served.clone()));
    // This task ends only if a lookup fails, or gives a wrong answer.
    let busy = tokio::spawn(async move {
        loop {
            let found = client.certificates(&name("ca")).await.unwrap();
            assert_eq!(found.len(), 1);
        }
    });
    for count in 1..=5 {
        let importer = SqliteCertStore::open(dir.path("db")).unwrap();
        importer
            .insert(bundle([&issue(&ca, "new", as_is)]))
            .await
            .unwrap();
        drop(importer);
        assert_eq!(
            served.certificates(&name("new"), 9).await.unwrap().len(),
            count
        );
    }
    assert!(!busy.is_finished());
}

#[test]
fn what_is_not_a_store_of_this_version_is_refused_and_left_alone() {
    let dir = Scratch::new();
    let newer = dir.write(
        "newer",
        fs::read(fixture("stored/store-v1.sqlite")).unwrap(),
    );
    rusqlite::Connection::open(&newer)
        .unwrap()
        .execute_batch("PRAGMA user_version = 2")
        .unwrap();
    rusqlite::Connection::open(dir.path("foreign"))
        .unwrap()
        .execute_batch("CREATE TABLE orders (id)")
        .unwrap();
    for (path, cause) in [
        (newer, "has schema version 2"),
        (dir.path("foreign"), "is not a certificate store"),
        (dir.write("text", "words ".repeat(99)), "not a database"),
    ] {
        let before = fs::read(&path).unwrap();
        fails(SqliteCertStore::open(&path), cause);
        fails(SqliteCertStore::open_read_only(&path), cause);
        assert_eq!(fs::read(&path).unwrap(), before);
    }
    fails(
        SqliteCertStore::open_read_only(dir.path("missing")),
        "No such file",
    );
}

#[tokio::test]
async fn lookups_beyond_the_queue_wait() {
    let dir = Scratch::new();
    let ca = authority("ca");
    let query = name("ca");
    let store = SqliteCertStore::open(dir.path("db")).unwrap();
    store.insert(bundle([&ca])).await.unwrap();
    let lookups = (0..3000).map(|_| store.certificates(&query, 9));
    let answers = promptly(futures_util::future::try_join_all(lookups)).await;
    for found in answers.unwrap() {
        assert_eq!(found, [ca.certificate().as_der()]);
    }
}

#[tokio::test]
#[ignore = "waits a minute"]
async fn a_writer_gives_up_on_a_locked_file() {
    let dir = Scratch::new();
    let store = SqliteCertStore::open(dir.path("db")).unwrap();
    let other = rusqlite::Connection::open(dir.path("db")).unwrap();
    other.execute_batch("BEGIN IMMEDIATE").unwrap();
    fails(
        Import::new([vector("bob.crt")]).run(&store).await,
        "database is locked",
    );
}
