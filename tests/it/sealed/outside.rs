//! What travels outside the seal, and what becomes of it.

use http::{HeaderName, StatusCode};
use tower_httpsec::httpsec::OuterHeaders;

use super::*;

fn lines(headers: &HeaderMap) -> Vec<String> {
    let line = |(name, value): (&HeaderName, &http::HeaderValue)| match name.as_str() {
        "httpsec" | "httpsec-route" => name.to_string(),
        _ => format!("{name}: {}", value.to_str().unwrap()),
    };
    let mut lines: Vec<_> = headers.iter().map(line).collect();
    lines.sort();
    lines
}

/// A server whose handler answers with the headers that it saw.
fn reporter(layer: HttpsecServerLayer) -> Wire {
    let handler = async |headers: HeaderMap| {
        (
            StatusCode::SEE_OTHER,
            [("location", "/next"), ("x-id", "sealed")],
            lines(&headers).join("\n"),
        )
    };
    Wire::new(Router::new().fallback(handler).layer(layer))
}

fn with_headers(request: Request<Body>, headers: &[(&'static str, &str)]) -> Request<Body> {
    headers.iter().fold(request, |request, (name, value)| {
        with_header(request, name, value)
    })
}

#[tokio::test]
async fn a_proxy_sees_only_what_it_routes_by() {
    let wire = reporter(sealed_server());
    let client = sealed_client();
    let headers = [
        ("x-tenant", "a"),
        ("cookie", "a=1"),
        ("user-agent", "ua"),
        ("traceparent", "p"),
        ("tracestate", "s"),
        ("grpc-timeout", "1S"),
        ("expect", "100-continue"),
        ("proxy-authorization", "Basic eA=="),
        ("connection", "close"),
        ("host", "alice.example.com"),
    ];
    let response = wire
        .send(
            &client,
            with_headers(post(format!("{URL}?q=1"), "x"), &headers),
        )
        .await
        .unwrap();
    let sealed = "content-length: 1\ncookie: a=1\ngrpc-timeout: 1S\nhost: alice.example.com\ntraceparent: p\ntracestate: s\nuser-agent: ua\nx-tenant: a";
    assert_eq!(text(response).await, sealed);

    let [offer, call] = &wire.log()[..] else {
        panic!()
    };
    let shared = [
        "grpc-timeout: 1S",
        "host: alice.example.com",
        "httpsec",
        "httpsec-route",
        "proxy-authorization: Basic eA==",
        "traceparent: p",
        "tracestate: s",
        "user-agent: ua",
    ];
    assert_eq!(
        (
            offer.request.method().as_str(),
            lines(offer.request.headers())
        ),
        ("GET", shared.map(String::from).into())
    );
    assert_eq!(
        lines(call.request.headers()),
        [
            &["content-type: application/httpsec", "expect: 100-continue"][..],
            &shared
        ]
        .concat()
    );
    assert!(offer.request.body().is_empty());
    assert_eq!(offer.response.headers()["httpsec"], "Ag");
    for seen in [offer, call] {
        assert_eq!(
            (seen.request.uri().to_string(), seen.response.status()),
            (URL.into(), StatusCode::OK)
        );
        let length = format!("content-length: {}", seen.response.body().len());
        let expected = [
            "cache-control: no-store, no-transform",
            &length,
            "content-type: application/httpsec",
            "httpsec",
        ];
        assert_eq!(lines(seen.response.headers()), expected);
    }

    let route = |seen: &Seen| seen.request.headers()["httpsec-route"].clone();
    assert_eq!(route(offer), route(call));
    assert_eq!(route(call).len(), 16);
    wire.send(&sealed_client(), get(URL)).await.unwrap();
    assert_ne!(route(&wire.last()), route(call));
}

#[tokio::test]
async fn outer_headers_reach_only_their_extension() {
    let wire = reporter(sealed_server());
    wire.on_request(|request| {
        request.headers_mut().extend(
            [("x-tenant", "b"), ("x-admin", "1")]
                .map(|(name, value)| (HeaderName::from_static(name), value.parse().unwrap())),
        );
        request
            .headers_mut()
            .insert("httpsec-route", "other".parse().unwrap());
    });
    wire.on_response(|response| {
        response
            .headers_mut()
            .insert("location", "http://evil.example/".parse().unwrap());
        if is_continuation(response.headers()) {
            *response.status_mut() = StatusCode::UNAUTHORIZED;
        }
    });
    let response = wire
        .send(&sealed_client(), with_header(get(URL), "x-tenant", "a"))
        .await
        .unwrap();
    assert_eq!(
        (
            response.status().as_u16(),
            response.headers()["location"].as_bytes()
        ),
        (303, &b"/next"[..])
    );
    let outer = response
        .extensions()
        .get::<OuterHeaders>()
        .unwrap()
        .unauthenticated();
    assert_eq!(outer["location"], "http://evil.example/");
    assert_eq!(text(response).await, "host: alice.example.com\nx-tenant: a");

    let app = Router::new().fallback(async |outer: axum::Extension<OuterHeaders>| {
        lines(outer.unauthenticated()).join(" ")
    });
    assert_eq!(
        text(call(app, get(URL)).await.unwrap()).await,
        "httpsec httpsec-route"
    );
}

#[tokio::test]
async fn named_headers_cross_the_seal_and_reserved_ones_never_do() {
    let names = |names: &[&'static str]| {
        Vec::from_iter(names.iter().map(|name| HeaderName::from_static(name)))
    };
    let reserved = [
        "host",
        "content-type",
        "content-length",
        "httpsec",
        "cache-control",
    ];
    let taken = names(&[&reserved[..], &["x-forwarded-for", "x-real-ip"]].concat());
    let wire = reporter(
        sealed_server()
            .take_from_outside(taken)
            .copy_outside(names(&["location", "content-type"])),
    );
    wire.on_request(|request| {
        request
            .headers_mut()
            .insert("x-forwarded-for", "192.0.2.1".parse().unwrap());
    });
    let client = sealed_client()
        .copy_outside(names(&[&reserved[..], &["x-tenant"]].concat()))
        .take_from_outside(names(&["x-id"]));
    let headers = [
        ("x-tenant", "a"),
        ("user-agent", "ua"),
        ("x-forwarded-for", "forged"),
        ("x-real-ip", "forged"),
        ("content-type", "a/b"),
    ];
    let response = wire
        .send(&client, with_headers(post(URL, "x"), &headers))
        .await
        .unwrap();
    assert!(!response.headers().contains_key("x-id"));
    let sealed = "content-length: 1\ncontent-type: a/b\nhost: alice.example.com\nuser-agent: ua\nx-forwarded-for: 192.0.2.1\nx-tenant: a";
    assert_eq!(text(response).await, sealed);

    let Seen { request, response } = wire.last();
    let outer = [
        "content-type: application/httpsec",
        "httpsec",
        "httpsec-route",
        "x-forwarded-for: 192.0.2.1",
        "x-tenant: a",
    ];
    assert_eq!(lines(request.headers()), outer);
    assert_eq!(
        [
            &response.headers()["location"],
            &response.headers()["content-type"]
        ],
        ["/next", "application/httpsec"]
    );
}

#[tokio::test]
async fn the_outer_method_and_url_must_be_the_sealed_ones() {
    let runs = Counter::default();
    let client = sealed_client();
    let wire = Wire::new(counting_echo(&runs).layer(sealed_server()));
    let request = wire.intercept(&client, get(format!("{URL}?a=1"))).await;
    for (method, url, kind) in [
        ("DELETE", URL, ErrorKind::MethodMismatch),
        (
            "GET",
            "http://alice.example.com/other",
            ErrorKind::UrlMismatch,
        ),
        (
            "GET",
            "http://alice.example.com/a/../echo",
            ErrorKind::UrlMismatch,
        ),
        (
            "GET",
            "http://alice.example.com/echo?a=1",
            ErrorKind::UrlMismatch,
        ),
        (
            "GET",
            "http://alice.example.com/echo?",
            ErrorKind::UrlMismatch,
        ),
        (
            "GET",
            "http://other.example.com/echo",
            ErrorKind::UrlMismatch,
        ),
    ] {
        let mut changed = request.clone();
        (*changed.method_mut(), *changed.uri_mut()) =
            (method.parse().unwrap(), url.parse().unwrap());
        let seen = wire.deliver(changed).await;
        assert_eq!(
            (seen.response.status().as_u16(), seen.rejection()),
            (401, Some(kind)),
            "{method} {url}"
        );
    }
    assert_eq!(
        (
            runs.get(),
            wire.deliver(request).await.rejection(),
            runs.get()
        ),
        (0, None, 1)
    );

    let offer = wire.log()[0].request.clone();
    for (method, url) in [("POST", URL), ("GET", "http://alice.example.com/echo?a")] {
        let mut changed = offer.clone();
        (*changed.method_mut(), *changed.uri_mut()) =
            (method.parse().unwrap(), url.parse().unwrap());
        assert_eq!(wire.deliver(changed).await.response.status(), 400);
    }
    wire.on_request(|request| *request.method_mut() = http::Method::GET);
    fails(
        wire.send(&client, Request::head(URL).body(Body::empty()).unwrap())
            .await,
        "turns a HEAD into a GET",
    );
}

#[tokio::test]
async fn behind_a_proxy_that_moves_it_the_application_still_sees_the_sealed_host() {
    let app = Router::new().fallback(async |head: http::request::Parts| {
        format!("{:?} {}", head.headers["host"], head.uri)
    });
    let told = sealed_server().public_url("https://pub.example/api".parse().unwrap());
    for (layer, expected) in [
        (told, Some("\"pub.example\" /x?q")),
        (sealed_server(), None),
    ] {
        let wire = Wire::new(app.clone().layer(layer));
        wire.on_request(|request| {
            *request.uri_mut() = "/x".parse().unwrap();
            request
                .headers_mut()
                .insert("host", "inner:3000".parse().unwrap());
        });
        let response = wire
            .send(&sealed_client(), get("https://pub.example/api/x?q"))
            .await;
        match expected {
            Some(expected) => assert_eq!(text(response.unwrap()).await, expected),
            None => drop(fails(response, "`public_url`")),
        }
    }
}
