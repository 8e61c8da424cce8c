//! No shared cache gives a protected response to a stranger.

use axum::Router;
use axum::extract::Path;
use http::{HeaderMap, HeaderName};
use tower::{Layer, ServiceExt};

use crate::support::*;

/// The headers that the application sets, and what the layer keeps of them in `Cache-Control`,
/// after its own `private, no-transform`.
const CASES: [(&[(&str, &str)], &str); 10] = [
    (&[], ""),
    (&[("cache-control", "public, max-age=600")], ", max-age=600"),
    (
        &[("cache-control", "max-age=600, must-revalidate")],
        ", max-age=600, must-revalidate",
    ),
    (
        &[
            ("cache-control", "S-MaxAge = 600,,PUBLIC"),
            ("cache-control", "immutable"),
        ],
        ", immutable",
    ),
    (
        &[("cache-control", r#"private="set-cookie, x-a", max-age=600"#)],
        ", max-age=600",
    ),
    (
        &[(
            "cache-control",
            r#"no-cache="a\", b", no-transform, no-store"#,
        )],
        r#", no-cache="a\", b", no-store"#,
    ),
    (
        &[("cache-control", r#"max-age=600, x="open, public"#)],
        ", max-age=600",
    ),
    (&[("x-accel-expires", "600")], ""),
    (
        &[
            ("surrogate-control", "max-age=600"),
            ("edge-control", "cache-maxage=600s"),
        ],
        "",
    ),
    (
        &[
            ("cdn-cache-control", "max-age=600"),
            ("cloudflare-cdn-cache-control", "max-age=600"),
        ],
        "",
    ),
];

/// Serves each of `CASES` by its index, behind the layer, and a cacheable `/open` outside it.
fn app() -> Router {
    let handler = async |Path(case): Path<usize>| {
        let (written, _) = CASES[case];
        let headers = written
            .iter()
            .map(|(name, value)| (HeaderName::from_static(name), value.parse().unwrap()));
        (headers.collect::<HeaderMap>(), "the secret")
    };
    let open = async || {
        (
            [("cache-control", "public, max-age=600")],
            format!("{:?}", std::time::Instant::now()),
        )
    };
    Router::new()
        .route("/{case}", axum::routing::get(handler))
        .layer(server())
        .route("/open", axum::routing::get(open))
}

#[tokio::test]
async fn a_response_is_private_whatever_the_application_says() {
    let wire = Wire::new(app());
    let client = client();
    for (case, (written, kept)) in CASES.into_iter().enumerate() {
        let response = wire
            .send(&client, get(format!("http://{ALICE}/{case}")))
            .await
            .unwrap();
        let lines: Vec<_> = response.headers().get_all("cache-control").iter().collect();
        assert_eq!(lines, [&format!("private, no-transform{kept}")]);
        for (name, _) in written.iter().filter(|(name, _)| *name != "cache-control") {
            assert!(!response.headers().contains_key(*name), "{name}");
        }
    }
    assert_eq!(
        wire.log()[0].response.headers()["cache-control"],
        "no-store, no-transform"
    );
    let refusal = app()
        .oneshot(get(format!("http://{ALICE}/0")))
        .await
        .unwrap();
    assert_eq!(refusal.headers()["cache-control"], "no-store");
}

async fn keeps_nothing_protected(proxy: Proxy) {
    let plain = async |path: &str| {
        hyper_client()
            .request(get(format!("{}/{path}", proxy.url)))
            .await
            .unwrap()
    };
    assert_eq!(
        text(plain("open").await).await,
        text(plain("open").await).await,
        "the cache is off"
    );
    for case in 0..CASES.len() {
        // A new client, so that its initialization goes to this URL too.
        let peer = client().layer(hyper_client());
        for _ in 0..2 {
            let response = peer
                .clone()
                .oneshot(get(format!("{}/{case}", proxy.url)))
                .await
                .unwrap();
            assert_eq!(text(response).await, "the secret");
            let stranger = plain(&case.to_string()).await;
            assert_eq!(stranger.status(), 401, "case {case}");
            assert_eq!(text(stranger).await, "", "case {case}");
        }
    }
}

#[tokio::test]
#[ignore = "needs squid"]
async fn squid_keeps_nothing_protected() {
    keeps_nothing_protected(Proxy::squid(&serve(app()).await, "").await).await;
}

#[tokio::test]
#[ignore = "needs nginx"]
async fn nginx_keeps_nothing_protected() {
    let by_method = "proxy_cache_key $request_method$request_uri; proxy_cache_convert_head off;";
    for settings in ["", by_method] {
        let location = format!("proxy_cache cache; {settings}");
        keeps_nothing_protected(Proxy::nginx(&serve(app()).await, &location).await).await;
    }
}

#[tokio::test]
#[ignore = "needs nginx"]
async fn a_cache_that_ignores_cache_control_gets_only_ciphertext_from_a_ciphering_server() {
    let location =
        "proxy_cache cache; proxy_ignore_headers Cache-Control Expires; proxy_cache_valid 200 1m;";
    for is_ciphered in [false, true] {
        let app = Router::new()
            .fallback(async || "the secret")
            .layer(server().require_cipher(is_ciphered));
        let proxy = Proxy::nginx(&serve(app).await, location).await;
        let peer = client().layer(hyper_client());
        assert_eq!(
            text(peer.clone().oneshot(get(&proxy.url)).await.unwrap()).await,
            "the secret"
        );
        let stranger = hyper_client().request(get(&proxy.url)).await.unwrap();
        assert_eq!(stranger.status(), 200);
        assert_eq!(bytes(stranger).await != "the secret", is_ciphered);
        fails(
            peer.oneshot(get(&proxy.url)).await,
            "the response has count 2, expected 4",
        );
    }
}
