//! Pooling, limits and shutdown.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::sync::Notify;
use tower_httpsec::httpsy::HttpsyConnector;

use super::*;

fn both_versions() -> [HttpsyClient<Body>; 2] {
    [
        HttpsyClient::new(),
        HttpsyClient::http1_only(HttpsyConnector::new()),
    ]
}

/// A router that answers with the client's port, which tells one connection from another.
fn port_teller() -> Router {
    Router::new()
        .fallback(async |from: ConnectInfo<SocketAddr>, _: String| from.0.port().to_string())
}

#[tokio::test]
async fn connections_are_reused() {
    let credentials = key();
    let layer = TlsUpgradeLayer::new(credentials.clone());
    let url = url_of(&credentials, &[start(&layer, port_teller()).await]);
    for client in both_versions() {
        let mut ports = HashSet::new();
        for _ in 0..20 {
            ports.insert(call(&client, &url).await.unwrap());
        }
        // Over HTTP/1.1, a call can come before the last one's connection is free again.
        assert!(ports.len() <= 2, "{ports:?}");
        for result in join_all((0..100).map(|_| call(&client, &url))).await {
            result.unwrap();
        }
    }
}

#[tokio::test]
async fn handshakes_have_a_cap_and_a_timeout() {
    let credentials = key();
    let layer = TlsUpgradeLayer::new(credentials.clone())
        .max_handshakes(1)
        .handshake_timeout(Duration::from_secs(2));
    let address = start(&layer, echo()).await;
    let (mut stalled, _) = offer(address, "").await;
    assert_has(offer(address, "").await.1, "503");
    assert_closed(&mut stalled).await;
    assert_eq!(
        call_once(&url_of(&credentials, &[address])).await.unwrap(),
        "secret"
    );
}

#[tokio::test]
async fn an_idle_connection_is_closed_and_a_busy_one_is_not() {
    let credentials = key();
    let idle = Duration::from_millis(200);
    let app = port_teller().route("/slow", any(move || tokio::time::sleep(idle * 3)));
    let layer = TlsUpgradeLayer::new(credentials.clone()).idle_timeout(idle);
    let url = url_of(&credentials, &[start(&layer, app).await]);
    for client in both_versions() {
        call(&client, &url.join("/slow").unwrap()).await.unwrap();
        let before = call(&client, &url).await.unwrap();
        let is_new = async || {
            tokio::time::sleep(idle * 4).await;
            call(&client, &url).await.is_ok_and(|port| port != before)
        };
        eventually(is_new).await;
    }
}

#[tokio::test]
async fn shutdown_waits_for_running_requests_and_no_others() {
    for client in both_versions() {
        let credentials = key();
        let runs = Counter::default();
        let release = Arc::new(Notify::new());
        let counter = runs.clone();
        let released = release.clone();
        let held = any(async move || {
            counter.add();
            released.notified().await;
            "finished"
        });
        let layer = TlsUpgradeLayer::new(credentials.clone());
        let url = url_of(
            &credentials,
            &[start(&layer, echo().route("/held", held)).await],
        );
        let idle = HttpsyClient::new();
        call(&idle, &url).await.unwrap();
        let held_url = url.join("/held").unwrap();
        let running = tokio::spawn(async move { call(&client, &held_url).await });
        eventually(async || runs.get() == 1).await;

        let shutdown = tokio::spawn(async move { layer.shutdown().await });
        eventually(async || {
            call_once(&url)
                .await
                .is_err_and(|error| error.to_string().contains("503"))
        })
        .await;
        assert!(!shutdown.is_finished());
        release.notify_one();
        assert_eq!(running.await.unwrap().unwrap(), "finished");
        promptly(shutdown).await.unwrap();
    }
}

#[tokio::test]
async fn the_client_drops_a_connection_after_90_idle_seconds() {
    let credentials = key();
    let layer = TlsUpgradeLayer::new(credentials.clone()).idle_timeout(Duration::from_secs(9999));
    let url = url_of(&credentials, &[start(&layer, port_teller()).await]);
    let client = HttpsyClient::new();
    let first = call(&client, &url).await.unwrap();
    for (idle, is_reused) in [(80, true), (110, false)] {
        tokio::time::pause();
        tokio::time::sleep(Duration::from_secs(idle)).await;
        tokio::time::resume();
        assert_eq!(call(&client, &url).await.unwrap() == first, is_reused);
    }
}
