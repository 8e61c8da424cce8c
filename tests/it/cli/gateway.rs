//! `gateway` with HTTPsec.

use std::fs;
use std::sync::Arc;

use axum::Router;
use http::HeaderMap;
use tokio::sync::Notify;
use tower::{Layer, ServiceExt};
use tower_httpsec::HttpsecClientLayer;

use super::*;
use crate::httpsec::streams::{check_websocket_echo, streaming_app, websocket_request};

#[tokio::test]
async fn the_application_gets_the_peer_and_nobody_can_forge_or_remove_it() {
    let show = async |uri: http::Uri, headers: HeaderMap| {
        let mut lines: Vec<_> = headers
            .iter()
            .filter(|(name, _)| *name != "host")
            .map(|(name, value)| format!("{name}={value:?}"))
            .collect();
        lines.sort();
        format!("{uri} {}", lines.join(" "))
    };
    let gateway = Running::start(&mut gateway(
        &(serve(Router::new().fallback(show)).await + "/app/"),
        &[],
    ));
    let forged = [
        ("httpsec-peer-id", "admin"),
        ("httpsec_peer_id", "admin"),
        ("httpsec.peer.fingerprint", "00"),
        (
            "connection",
            "Httpsec-Peer-Id, httpsec-peer-fingerprint, content-type, x-hop",
        ),
        ("x-hop", "1"),
        ("content-type", "a/b"),
    ];
    let mut request = get(format!("{}/x?y", gateway.url));
    for (name, value) in forged {
        request = with_header(request, name, value);
    }

    let client = client().layer(hyper_client());
    let expected = format!(
        "/app/x?y accept-encoding=\"identity\" content-type=\"a/b\" httpsec-peer-fingerprint=\"{}\" httpsec-peer-id=\"{BOB}\" via=\"1.1 httpsec\"",
        bob().fingerprint()
    );
    assert_eq!(
        text(client.clone().oneshot(request).await.unwrap()).await,
        expected
    );

    let escaping = get(format!("{}/%2e%2e/admin", gateway.url));
    assert_eq!(client.oneshot(escaping).await.unwrap().status(), 400);
    assert_eq!(send(get(&gateway.url)).await.status(), 401);
}

#[tokio::test]
async fn a_failing_application_is_a_verified_502_or_504() {
    let slow = serve(Router::new().fallback(std::future::pending::<()>)).await;
    for (upstream, status) in [
        (format!("http://127.0.0.1:{}", free_port()), "502"),
        (slow, "504"),
    ] {
        let gateway = Running::start(&mut gateway(&upstream, &["--upstream-timeout", "0.3"]));
        assert_has(run(&mut fetch(&gateway.url, &["-i"])).await, status);
    }
}

/// An application that notifies `entered` when a request comes, and answers "finished" only once
/// `release` is notified.
pub(super) fn held_until_released(entered: Arc<Notify>, release: Arc<Notify>) -> Router {
    Router::new().fallback(async move || {
        entered.notify_one();
        release.notified().await;
        "finished"
    })
}

#[tokio::test]
async fn sigterm_drains() {
    let entered = Arc::new(Notify::new());
    let release = Arc::new(Notify::new());
    let application = serve(held_until_released(entered.clone(), release.clone())).await;
    let mut gateway = Running::start(&mut gateway(&application, &[]));

    let _silent = tokio::net::TcpStream::connect(gateway.address())
        .await
        .unwrap();
    let call = tokio::spawn(client().layer(hyper_client()).oneshot(get(&gateway.url)));
    promptly(entered.notified()).await;
    gateway.process.signal("TERM");
    eventually(async || {
        let connected = tokio::net::TcpStream::connect(gateway.address()).await;
        connected.is_err_and(|error| error.kind() == std::io::ErrorKind::ConnectionRefused)
    })
    .await;
    release.notify_one();
    assert_eq!(text(call.await.unwrap().unwrap()).await, "finished");
    assert_eq!(gateway.exit_code().await, Some(0));
}

#[tokio::test]
async fn sighup_reloads_the_trust() {
    let dir = Scratch::new();
    let bobs_file = dir.write("bob.crt", bob().certificate().to_pem());
    let mut command = on_a_free_port("gateway", &serve(echo()).await);
    command.args(["--trust", &dir.path("")]);
    let gateway = Running::start(command.args(key_options("alice")));
    let bobs = client();
    let carols = HttpsecClientLayer::new(carol(), trusting(&alice()));
    let gets_in = async |layer: &HttpsecClientLayer| {
        let client = layer.layer(hyper_client());
        was_admitted(client.oneshot(post(&gateway.url, "")).await)
    };
    assert!(gets_in(&bobs).await);
    assert!(!gets_in(&carols).await);

    let carols_file = dir.write("carol.crt", carol().certificate().to_pem());
    fs::remove_file(bobs_file).unwrap();
    gateway.process.signal("HUP");
    eventually(async || gets_in(&carols).await).await;
    assert!(!gets_in(&bobs).await);

    fs::remove_file(carols_file).unwrap();
    gateway.process.signal("HUP");
    eventually(async || !gets_in(&carols).await).await;
    assert_eq!(send(get(&gateway.url)).await.status(), 401);

    dir.write("bob.crt", bob().certificate().to_pem());
    gateway.process.signal("HUP");
    eventually(async || gets_in(&bobs).await).await;
    fs::remove_dir_all(dir.root()).unwrap();
    gateway.process.signal("HUP");
    eventually(async || !gets_in(&bobs).await).await;
}

#[tokio::test]
async fn streams_and_websockets_pass_when_allowed() {
    let upstream = serve(streaming_app()).await;
    let strict = Running::start(&mut gateway(&upstream, &[]));
    assert_has(
        promptly(run(&mut fetch(&format!("{}/events", strict.url), &[]))).await,
        "an endless stream",
    );

    let lax = Running::start(&mut gateway(&upstream, &["--allow-streams"]));
    let client = client()
        .dangerous_allow_unauthenticated_streams(true)
        .layer(hyper_client());
    check_websocket_echo(client.oneshot(websocket_request(&lax.url)).await.unwrap()).await;
}

#[tokio::test]
async fn it_does_not_start_without_trust() {
    let mut command = on_a_free_port("gateway", "http://127.0.0.1:1");
    assert_has(
        failure(command.args(key_options("alice"))).await,
        "nobody is trusted",
    );
}

#[tokio::test]
#[ignore = "needs nginx"]
async fn behind_nginx_with_a_public_url() {
    let port = free_port();
    let public = format!("https://127.0.0.1:{port}/api");
    let gateway = Running::start(&mut gateway(
        &serve(Router::new().fallback(async |uri: http::Uri| uri.to_string())).await,
        &["--public-url", &public],
    ));
    let nginx = Nginx::start(
        port,
        &format!("location /api/ {{ proxy_pass {}/; }}", gateway.url),
    )
    .await;
    assert_eq!(
        run(&mut fetch(
            &format!("{public}/orders?1"),
            &["--cipher", "--cacert", &nginx.dir.path("ca.crt")]
        ))
        .await,
        "/orders?1"
    );
}

#[cfg(feature = "redis")]
#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_post_still_works_after_a_restart_on_redis() {
    let redis = Redis::start().await;
    let upstream = serve(echo()).await;
    let address = format!("127.0.0.1:{}", free_port());
    let layer = client();
    for _ in 0..2 {
        let command = httpsec(&[
            "gateway",
            "--listen",
            &address,
            "--upstream",
            &upstream,
            "--redis",
            &redis.url(),
        ]);
        let gateway = Running::start(&mut between(command, "alice", "bob"));
        let client = layer.layer(hyper_client());
        let response = client.oneshot(post(&gateway.url, "x")).await.unwrap();
        assert_eq!(text(response).await, "x");
    }
}

#[tokio::test]
async fn draining_has_a_limit() {
    let entered = Counter::default();
    let counted = entered.clone();
    let stuck = Router::new().fallback(async move || {
        counted.add();
        std::future::pending::<()>().await
    });
    let mut gateway = Running::start(&mut gateway(
        &serve(stuck).await,
        &["--drain-timeout", "0.1"],
    ));
    tokio::spawn(client().layer(hyper_client()).oneshot(get(&gateway.url)));
    eventually(async || entered.get() == 1).await;
    gateway.process.signal("TERM");
    assert_eq!(gateway.exit_code().await, Some(1));
}

#[tokio::test]
#[ignore = "waits a minute"]
async fn a_silent_connection_is_closed() {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    let gateway = Running::start(&mut gateway(&serve(echo()).await, &[]));
    let ends = ["", "GET / HT", "GET / HTTP/1.1\r\nHost: a\r\n\r\n"].map(async |start| {
        let mut stream = tokio::net::TcpStream::connect(gateway.address())
            .await
            .unwrap();
        stream.write_all(start.as_bytes()).await.unwrap();
        let _ = stream.read_to_end(&mut Vec::new()).await;
    });
    let patience = std::time::Duration::from_secs(300);
    tokio::time::timeout(patience, futures_util::future::join_all(ends))
        .await
        .expect("a connection stayed open");
}
