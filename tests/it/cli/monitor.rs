//! `--admin` and `--access-log`.

use std::fs;
use std::sync::Arc;

use axum::Router;
use http::StatusCode;
use serde_json::{Value, json};
use tokio::sync::Notify;
use tower::{Layer, ServiceExt};

use super::gateway::held_until_released;
use super::*;

const ADMIN: [&str; 2] = ["--admin", "127.0.0.1:0"];

/// A client of a server's admin port.
struct Admin {
    url: String,
}

impl Admin {
    fn of(server: &mut Running) -> Self {
        Self {
            url: server.admin_url(),
        }
    }

    async fn health(&self) -> (u16, String) {
        let response = send(get(format!("{}/healthz", self.url))).await;
        (response.status().as_u16(), text(response).await)
    }

    async fn metrics(&self) -> String {
        text(send(get(format!("{}/metrics", self.url))).await).await
    }
}

fn teapot() -> Router {
    Router::new().fallback(async || StatusCode::IM_A_TEAPOT)
}

#[tokio::test]
async fn metrics_count_real_statuses_and_hold_no_strangers_text() {
    let application = serve(teapot()).await;
    for protocol in PROTOCOLS {
        let (sidecar, mut gateway) = pair(&application, protocol, &ADMIN);
        let admin = Admin::of(&mut gateway);
        for _ in 0..2 {
            assert_eq!(send(get(&sidecar.url)).await.status(), 418);
        }
        let mut strangers_request = get(format!("{}/stranger", gateway.url));
        *strangers_request.method_mut() = "STRANGER".parse().unwrap();
        send(strangers_request).await;

        let metrics = admin.metrics().await;
        let expiry = unix_seconds(alice().certificate().not_after());
        for line in [
            "httpsec_requests_total{status=\"418\"} 2",
            "httpsec_refusals_total{kind=\"unprotected\"} 1",
            "httpsec_request_duration_seconds_count 3",
            "httpsec_handshakes_total 1",
            "httpsec_tokens 1",
            "httpsec_last_reload_successful 1",
            &format!("httpsec_certificate_expiry_timestamp_seconds {expiry}"),
        ] {
            assert_has(&metrics, &format!("\n{line}\n"));
        }
        assert!(!metrics.to_lowercase().contains("stranger"));
        assert_eq!(
            send(get(format!("{}/other", admin.url))).await.status(),
            404
        );
    }
}

#[tokio::test]
#[ignore = "needs promtool"]
async fn promtool_accepts_the_metrics() {
    let dir = Scratch::new();
    let application = serve(teapot()).await;
    let ca = authority("a \"quoted\" CA");
    let list = crl(&ca, 7, &[]);
    let authorities = dir.write("ca.pem", chain_pem(&ca) + &list.to_pem());
    let mut gateway = Running::start(gateway(&application, &ADMIN).args(["--ca", &authorities]));
    let mut sidecar = Running::start(&mut connect(&gateway.url, &ADMIN));
    let admins = [Admin::of(&mut gateway), Admin::of(&mut sidecar)];
    for _ in ["before any request", "after some"] {
        for admin in &admins {
            let file = fs::File::open(dir.write("metrics", admin.metrics().await)).unwrap();
            run(Command::new("promtool")
                .args(["check", "metrics"])
                .stdin(file))
            .await;
        }
        send(get(&sidecar.url)).await;
        send(get(&gateway.url)).await;
    }
    let expiry = unix_seconds(list.next_update().unwrap());
    assert_has(
        admins[0].metrics().await,
        &format!(" CA\",number=\"7\"}} {expiry}\n"),
    );
}

#[cfg(feature = "redis")]
#[tokio::test]
#[ignore = "needs redis-server"]
async fn health_fails_while_the_token_store_is_down() {
    let redis = Redis::start().await;
    let port = redis.port;
    let url = redis.url();
    let options = ["--redis", &url, ADMIN[0], ADMIN[1]];
    let (sidecar, mut gateway) = pair(&serve(echo()).await, &["--sealed"], &options);
    let admin = Admin::of(&mut gateway);
    assert_eq!(send(get(&sidecar.url)).await.status(), 200);
    assert_eq!(admin.health().await.0, 200);
    assert_has(admin.metrics().await, "\nhttpsec_tokens 1\n");

    redis.process.signal("KILL");
    eventually(async || admin.health().await == (503, "the token store is down\n".into())).await;
    assert_has(admin.metrics().await, "\nhttpsec_handshakes_total 1\n");
    let _redis = Redis::start_on(port, &[]).await;
    eventually(async || admin.health().await.0 == 200).await;
}

#[tokio::test]
async fn metrics_follow_a_reload() {
    let dir = Scratch::new();
    let (key, certificate) = dir.save("own", alice().credentials().unwrap());
    let mut command = on_a_free_port("gateway", &serve(echo()).await);
    command
        .args([
            "--key",
            &key,
            "--cert",
            &certificate,
            "--trust",
            &vector("bob.crt"),
        ])
        .args(ADMIN);
    let mut gateway = Running::start(&mut command);
    let admin = Admin::of(&mut gateway);

    dir.write("own.key", "damaged");
    gateway.process.signal("HUP");
    eventually(async || {
        admin
            .metrics()
            .await
            .contains("httpsec_last_reload_successful 0\n")
    })
    .await;

    dir.save("own", carol().credentials().unwrap());
    gateway.process.signal("HUP");
    eventually(async || {
        admin
            .metrics()
            .await
            .contains("httpsec_last_reload_successful 1\n")
    })
    .await;
    let expiry = unix_seconds(carol().certificate().not_after());
    assert_has(
        admin.metrics().await,
        &format!("httpsec_certificate_expiry_timestamp_seconds {expiry}\n"),
    );
}

#[tokio::test]
async fn health_fails_while_draining() {
    let entered = Arc::new(Notify::new());
    let release = Arc::new(Notify::new());
    let application = serve(held_until_released(entered.clone(), release.clone())).await;
    let mut gateway = Running::start(&mut gateway(&application, &ADMIN));
    let admin = Admin::of(&mut gateway);
    assert_eq!(admin.health().await.0, 200);
    let call = tokio::spawn(client().layer(hyper_client()).oneshot(get(&gateway.url)));
    promptly(entered.notified()).await;
    gateway.process.signal("TERM");
    eventually(async || admin.health().await == (503, "draining\n".into())).await;
    release.notify_one();
    assert_eq!(call.await.unwrap().unwrap().status(), 200);
}

/// The method, path, status, peer and refusal of each line of a log. The other fields change from
/// run to run, so only their form is checked.
fn entries(log: &str) -> Vec<Value> {
    let entry = |line| {
        let entry: Value = serde_json::from_str(line).unwrap();
        assert!(entry["time"].as_str().unwrap().ends_with('Z'));
        assert!(entry["duration_ms"].is_number());
        assert!(entry["remote"].as_str().unwrap().starts_with("127.0.0.1:"));
        json!([
            entry["method"],
            entry["path"],
            entry["status"],
            entry["peer"],
            entry["refusal"]
        ])
    };
    log.lines().map(entry).collect()
}

#[tokio::test]
async fn the_access_log_has_the_peer_and_the_real_status_and_no_secret() {
    let application = serve(teapot()).await;
    for protocol in PROTOCOLS {
        let (sidecar, mut gateway) = pair(&application, protocol, &["--access-log"]);
        send(with_header(
            post(format!("{}/pot?key=secret", sidecar.url), "secret"),
            "cookie",
            "secret",
        ))
        .await;
        send(get(format!("{}/\"quoted\\?secret", gateway.url))).await;
        gateway.stop().await;
        let log: String = gateway
            .lines
            .by_ref()
            .map(|line| line.unwrap() + "\n")
            .collect();
        assert!(!log.contains("secret"), "{log}");
        let expected = [
            json!(["POST", "/pot", 418, BOB, null]),
            json!(["GET", "/\"quoted\\", 401, null, "unprotected"]),
        ];
        assert_eq!(entries(&log), expected);
    }
}

#[tokio::test]
async fn the_access_log_follows_rotation_and_has_abandoned_requests() {
    let dir = Scratch::new();
    let entered = Arc::new(Notify::new());
    let log = dir.path("access.log");
    let notify = entered.clone();
    let stuck = Router::new().fallback(async move || {
        notify.notify_one();
        std::future::pending::<()>().await
    });
    let mut gateway =
        Running::start(gateway(&serve(stuck).await, &ADMIN).args(["--access-log", &log]));
    let call = tokio::spawn(client().layer(hyper_client()).oneshot(get(&gateway.url)));
    promptly(entered.notified()).await;
    call.abort();
    eventually(async || fs::read_to_string(&log).unwrap().contains("\"status\":499")).await;
    assert_eq!(
        entries(&fs::read_to_string(&log).unwrap()).last(),
        Some(&json!(["GET", "/", 499, BOB, null]))
    );

    fs::rename(&log, dir.path("access.log.1")).unwrap();
    gateway.process.signal("HUP");
    eventually(async || send(get(&gateway.url)).await.status() == 401 && fs::exists(&log).unwrap())
        .await;
    gateway.stop().await;
    assert_has(fs::read_to_string(&log).unwrap(), "unprotected");

    let unwritable = dir.path("no/such/folder");
    assert_has(
        failure(&mut super::gateway(
            "unix:none",
            &["--access-log", &unwritable],
        ))
        .await,
        "cannot open the access log",
    );
}
