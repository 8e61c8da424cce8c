//! Replicas with no shared store, behind a load balancer that hashes `Httpsec-Route`.

use futures_util::future::join_all;
use tower::{Layer, ServiceExt};
use tower_httpsec::{HttpsecClientLayer, HttpsecServerLayer};

use crate::support::*;

/// Starts a replica for each counter, and returns their URLs.
async fn replicas(runs: &[Counter; 3]) -> Vec<String> {
    let layer = || HttpsecServerLayer::sealed(alice(), trusting(&bob())).allow_standard(true);
    join_all(
        runs.iter()
            .map(|runs| serve(counting_echo(runs).layer(layer()))),
    )
    .await
}

/// A POST is never sent again, so it fails if it reaches a replica that lacks its token.
async fn no_post_fails(proxy: Proxy, runs: [Counter; 3]) {
    let makers: [fn(_, _) -> _; 2] = [HttpsecClientLayer::new, HttpsecClientLayer::sealed];
    for make in makers {
        let before = runs.each_ref().map(Counter::get);
        // Enough tokens for each replica to get one.
        for _ in 0..50 {
            let client = make(bob(), trusting(&alice())).layer(hyper_client());
            for _ in 0..2 {
                let calls = (0..2).map(|_| client.clone().oneshot(post(&proxy.url, "x")));
                for response in join_all(calls).await {
                    assert_eq!(text(response.unwrap()).await, "x");
                }
            }
        }
        for (runs, before) in runs.iter().zip(before) {
            assert!(runs.get() > before);
        }
    }
}

#[tokio::test]
#[ignore = "needs nginx"]
async fn nginx_keeps_each_token_on_one_replica() {
    let runs = Default::default();
    let servers: String = replicas(&runs)
        .await
        .iter()
        .map(|url| url.replace("http://", "server ") + ";")
        .collect();
    let upstream =
        format!("upstream replicas {{ hash $http_httpsec_route consistent; {servers} }}");
    let location = "proxy_pass http://replicas; proxy_set_header Host $http_host;";
    no_post_fails(Proxy::nginx_with(&upstream, location).await, runs).await;
}

#[tokio::test]
#[ignore = "needs HAProxy"]
async fn haproxy_keeps_each_token_on_one_replica() {
    let runs = Default::default();
    no_post_fails(
        Proxy::haproxy(&replicas(&runs).await, "balance hdr(httpsec-route)").await,
        runs,
    )
    .await;
}
