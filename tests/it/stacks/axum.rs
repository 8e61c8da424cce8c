//! Wherever axum lets a layer go.

use axum::Router;
use axum::routing::post as on_post;
use tower::{Layer, ServiceExt};
use tower_httpsec::Peer;

use crate::support::*;

async fn who(peer: Peer) -> String {
    peer.id().to_string()
}

#[tokio::test]
async fn under_two_levels_of_nest_on_post_only_routes_and_fallbacks() {
    let inner = || {
        Router::new()
            .route("/orders", on_post(who))
            .route("/", on_post(who))
    };
    let nested = |inner: Router| Router::new().nest("/api", Router::new().nest("/v1", inner));
    let apps = [
        (nested(inner().layer(server())), "/api/v1/orders?q=1"),
        (nested(inner().layer(server())), "/api/v1"),
        (nested(inner().route_layer(server())), "/api/v1/orders"),
        (nested(inner()).layer(server()), "/api/v1/orders"),
        (
            Router::new().nest("/api", Router::new().fallback(who).layer(server())),
            "/api/any/thing",
        ),
        (
            nested(Router::new().route("/orders", on_post(who).layer(server()))),
            "/api/v1/orders",
        ),
        (
            nested(Router::new().nest_service("/svc", server().layer(inner()))),
            "/api/v1/svc/orders",
        ),
        (
            Router::new().fallback(on_post(who)).layer(server()),
            "/nowhere",
        ),
    ];
    for (app, path) in apps {
        let url = serve(app).await + path;
        let response = client()
            .layer(hyper_client())
            .oneshot(post(&url, ""))
            .await
            .expect(path);
        assert_eq!(text(response).await, BOB);
        let response = hyper_client().request(post(&url, "")).await.unwrap();
        assert_eq!(response.status(), 401);
    }
}

#[tokio::test]
async fn axums_own_404_and_405_are_verified() {
    let url = serve(Router::new().route("/orders", on_post(who)).layer(server())).await;
    for (path, status) in [("/orders", 405), ("/nowhere", 404)] {
        let response = client()
            .layer(hyper_client())
            .oneshot(get(format!("{url}{path}")))
            .await
            .unwrap();
        assert_eq!(response.status(), status);
    }
}

#[tokio::test]
async fn a_layer_on_the_post_method_alone_is_explained() {
    let wire = Wire::new(Router::new().route(
        "/echo",
        on_post(async |body: String| body).route_layer(server()),
    ));
    fails(wire.ping(&client()).await, "put the layer on the Router");
    let by_post =
        bob().certificate_delivery(tower_httpsec::httpsec::CertificateDelivery::EntityBody);
    wire.ping(&tower_httpsec::HttpsecClientLayer::new(
        by_post,
        trusting(&alice()),
    ))
    .await
    .unwrap();
}
