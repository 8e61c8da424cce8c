//! `gateway --allow`.

use super::*;

#[tokio::test]
async fn only_matching_peers_get_in_also_after_a_reload() {
    let runs = Counter::default();
    let dir = Scratch::new();
    let application = serve(counting_echo(&runs)).await;
    for protocol in PROTOCOLS {
        let (sidecar, _gateway) = pair(
            &application,
            protocol,
            &["--allow", "spiffe://prod/*", "--allow", "*.example.com"],
        );
        assert_eq!(send(get(&sidecar.url)).await.status(), 200);

        let log = dir.write("log", "");
        let (sidecar, mut gateway) = pair(
            &application,
            protocol,
            &["--allow", "*.com", "--access-log", &log],
        );
        for _ in 0..2 {
            let response = send(post(&sidecar.url, "x")).await;
            assert_eq!(response.status(), 403);
            assert_eq!(response.headers()["httpsec-peer-id"], ALICE);
            gateway.process.signal("HUP");
        }
        gateway.stop().await;
        let refused = format!(r#""peer":"{BOB}","refusal":"not-allowed""#);
        let log = std::fs::read_to_string(log).unwrap();
        assert_eq!(log.matches(&refused).count(), 2);
    }
    assert_eq!(runs.get(), PROTOCOLS.len());
}

#[tokio::test]
async fn it_is_an_error_where_it_would_mean_nothing() {
    let dir = Scratch::new();
    let upstream = serve(echo()).await;
    assert_has(
        failure(&mut gateway(&upstream, &["--allow", "bob*"])).await,
        "a * may only start a DNS name",
    );
    let known = dir.path("known");
    let bare = fixture("keys/spki.pub");
    for (options, cause) in [
        (&["--known-peers", &known][..], "strangers choose their ids"),
        (&["--trust", &bare], "chooses its id"),
        (&["--httpsy"], "nobody is trusted"),
    ] {
        let mut command = on_a_free_port("gateway", &upstream);
        command.args(["--allow", BOB]);
        command.args(key_options("alice")).args(options);
        assert_has(failure(&mut command).await, cause);
    }
}
