//! `gateway --httpsy`, `redirectory`, and `fetch` with their URLs.

use axum::Router;
use tower_httpsec::httpsy::KeyId;

use super::*;

/// Starts an application that answers with the `Httpsec-Peer-Id` that it was given.
async fn upstream() -> String {
    let who = async |headers: http::HeaderMap| format!("{:?}", headers.get("httpsec-peer-id"));
    serve(Router::new().fallback(who)).await
}

/// A gateway with HTTPSY alone, which trusts nobody and so has no HTTPsec.
fn alone(upstream: &str, key: &str, certificate: &str) -> Command {
    let mut command = on_a_free_port("gateway", upstream);
    command.args(["--httpsy", "--key", key, "--cert", certificate]);
    command
}

#[tokio::test]
async fn alone_it_prints_both_urls_and_serves_both_forms() {
    let upstream = upstream().await;
    let [key, certificate] = ["links/self.key", "links/self.crt"].map(fixture);
    let mut gateway = Running::start(&mut alone(&upstream, &key, &certificate));
    let shown = run(&mut httpsec(&["inspect", &certificate])).await;
    for kind in ["key-id-sha256", "key-id-sha1"] {
        let url = gateway.line();
        let id = hash_of(kind, "self.crt").to_lowercase();
        assert_eq!(
            url,
            gateway.url.replace("http://", &format!("httpsy://+{id}@")) + "/"
        );
        assert_has(&shown, &id);
        for url in [url.replace("httpsy:", "https:"), url] {
            assert_eq!(
                run(&mut httpsec(&[
                    "fetch",
                    &url,
                    "-H",
                    "Httpsec-Peer-Id: forged"
                ]))
                .await,
                "None"
            );
        }
    }
    let wrong = gateway
        .url
        .replace("http://", &format!("httpsy://+{}@", "a".repeat(32)));
    assert_has(
        failure(&mut httpsec(&["fetch", &wrong])).await,
        "was not found",
    );
    assert_has(
        failure(alone(&upstream, &key, &certificate).arg("--require-cipher")).await,
        "add --trust",
    );
    gateway.process.signal("TERM");
    assert!(gateway.process.0.wait().unwrap().success());
}

#[tokio::test]
async fn stacked_with_httpsec() {
    let mut gateway = Running::start(&mut gateway(&upstream().await, &["--httpsy"]));
    let url = gateway.line();
    assert_has(run(&mut fetch(&url, &["--cipher"])).await, BOB);
    assert_has(
        failure(&mut httpsec(&["fetch", &url, "--fail"])).await,
        "401",
    );
    assert_has(failure(&mut fetch(&gateway.url, &[])).await, "426");
}

#[tokio::test]
async fn sighup_renews_the_leaf_and_the_map() {
    let dir = Scratch::new();
    let issuer = authority("issuer");
    let (key, certificate) = dir.save("web", &issue(&issuer, "web", expired));
    let gateway = Running::start(&mut alone(&upstream().await, &key, &certificate));
    let map = dir.write("map", "");
    let directory = Running::start(&mut httpsec(&[
        "redirectory",
        "--listen",
        "127.0.0.1:0",
        "--map",
        &map,
    ]));
    let id = KeyId::sha256(issuer.certificate().public_key());
    let fetch = || {
        httpsec(&[
            "fetch",
            &format!("httpsy://+{id}/"),
            "--redirectory",
            directory.address(),
        ])
    };
    assert_has(failure(&mut fetch()).await, "404");

    dir.write(
        "map",
        format!("{id} 127.0.0.1:{},{}\n", free_port(), gateway.address()),
    );
    directory.process.signal("HUP");
    eventually(async || failure(&mut fetch()).await.contains("expired")).await;
    dir.save("web", &issue(&issuer, "web", as_is));
    gateway.process.signal("HUP");
    eventually(async || {
        let output = tokio::process::Command::from(fetch()).output().await;
        output.unwrap().status.success()
    })
    .await;
}
