//! What a sealed exchange carries.

use axum::extract::{Multipart, Path};
use axum::routing::any;
use http::{Method, StatusCode};
use tower_httpsec::Peer;
use tower_httpsec::httpsec::{Outcome, Protocol, Rejection, SignedUrl};

use super::*;

#[tokio::test]
async fn a_bearer_token_and_the_applications_own_401() {
    let app = Router::new().fallback(async |peer: Peer, headers: HeaderMap| {
        match headers.get("authorization") {
            Some(token) if token == "Bearer abc" => {
                Ok(format!("{} {:?}", peer.id(), peer.protocol()))
            }
            _ => Err((
                StatusCode::UNAUTHORIZED,
                [("www-authenticate", "Bearer")],
                "log in",
            )),
        }
    });
    let wire = Wire::new(app.layer(sealed_server()));
    let client = sealed_client();
    let response = wire
        .send(
            &client,
            with_header(get(URL), "authorization", "Bearer abc"),
        )
        .await
        .unwrap();
    let peer = response.extensions().get::<Peer>().unwrap();
    assert_eq!(
        (peer.id().as_str(), peer.protocol()),
        (ALICE, Protocol::Sealed)
    );
    assert_eq!(text(response).await, "bob.example.com Sealed");

    let response = wire.send(&client, get(URL)).await.unwrap();
    assert_eq!(
        (
            response.status().as_u16(),
            response.headers()["www-authenticate"].as_bytes()
        ),
        (401, &b"Bearer"[..])
    );
    assert_eq!(
        (text(response).await, wire.offers(), wire.log().len()),
        ("log in".into(), 1, 3)
    );
    let outcomes: Vec<_> = wire
        .log()
        .iter()
        .map(|seen| seen.response.extensions().get::<Outcome>().copied())
        .collect();
    assert_eq!(
        outcomes,
        [
            Some(Outcome::Handshake),
            None,
            Some(Outcome::Sealed(StatusCode::UNAUTHORIZED))
        ]
    );
}

#[tokio::test]
async fn a_multipart_form() {
    let app = Router::new().fallback(async |mut form: Multipart| {
        form.next_field()
            .await
            .unwrap()
            .unwrap()
            .bytes()
            .await
            .unwrap()
    });
    let form = [
        b"--x\r\ncontent-disposition: form-data; name=\"a\"\r\n\r\n",
        &noise(50_000)[..],
        b"\r\n--x--\r\n",
    ]
    .concat();
    let request = with_header(
        post(URL, form),
        "content-type",
        "multipart/form-data; boundary=x",
    );
    assert!(bytes(call(app, request).await.unwrap()).await == noise(50_000));
}

#[tokio::test]
async fn the_application_sees_the_sealed_url_and_its_credentials() {
    let app = Router::new().fallback(async |head: http::request::Parts| {
        let signed = head.extensions.get::<SignedUrl>().unwrap();
        assert!(!format!("{signed:?}").contains("q="));
        format!(
            "{} {} {:?}",
            signed.as_str(),
            head.uri,
            head.headers["authorization"]
        )
    });
    let wire = Wire::new(app.layer(sealed_server()));
    let response = wire
        .send(
            &sealed_client(),
            get("http://bob:p%40ss@a.example/x|y?q='|"),
        )
        .await
        .unwrap();
    assert_eq!(
        text(response).await,
        "http://a.example/x%7Cy?q='| http://a.example/x%7Cy?q='| \"Basic Ym9iOnBAc3M=\""
    );
    assert!(
        wire.log()
            .iter()
            .all(|seen| seen.request.uri() == "http://a.example/x%7Cy")
    );
}

#[tokio::test]
async fn head_204_and_304_have_no_body_and_head_has_its_length() {
    let app = Router::new()
        .route(
            "/{status}",
            any(async |Path(status): Path<u16>| (StatusCode::from_u16(status).unwrap(), "hello")),
        )
        .route("/stream", any(async || Response::new(chunked(b"hello", 2))));
    let url = serve(app.layer(sealed_server())).await;
    let client = sealed_client().layer(hyper_client());
    for (method, path, length) in [
        ("HEAD", "200", Some("5")),
        ("HEAD", "stream", None),
        ("HEAD", "304", None),
        ("GET", "204", None),
        ("GET", "304", None),
    ] {
        let request = Request::builder()
            .method(method)
            .uri(format!("{url}/{path}"))
            .body(Body::empty())
            .unwrap();
        let response = client.clone().oneshot(request).await.unwrap();
        assert_eq!(response.status(), path.parse().unwrap_or(200));
        assert_eq!(
            response
                .headers()
                .get("content-length")
                .map(|found| found.to_str().unwrap()),
            length
        );
        assert_eq!(text(response).await, "");
    }
}

#[tokio::test]
async fn a_head_that_is_too_large_is_an_error_or_a_sealed_500() {
    let app = echo().route(
        "/{len}",
        any(async |Path(len): Path<usize>| [("x-long", "a".repeat(len))]),
    );
    let wire = Wire::new(app.layer(sealed_server()));
    let client = sealed_client();
    let long = |len| {
        with_header(
            get(format!("http://{ALICE}/20000")),
            "cookie",
            &"b".repeat(len),
        )
    };
    assert_eq!(
        wire.send(&client, long(20_000)).await.unwrap().headers()["x-long"].len(),
        20_000
    );

    let error = fails(wire.send(&client, long(25_000)).await, "the limit is 32768");
    assert_eq!(
        (error.kind(), error.may_have_run(), wire.log().len()),
        (ErrorKind::TooLarge, false, 2)
    );
    let response = wire
        .send(&client, get(format!("http://{ALICE}/25000")))
        .await
        .unwrap();
    assert_eq!(
        (
            response.status().as_u16(),
            wire.last().response.status().as_u16()
        ),
        (500, 200)
    );
    assert_has(text(response).await, "the limit is 32768");

    for status in [
        StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE,
        StatusCode::BAD_GATEWAY,
    ] {
        wire.replace_server(Router::new().fallback(move || async move { status }));
        fails(wire.send(&client, get(URL)).await, "limit on their size");
        fails(
            wire.send(&sealed_client(), get(URL)).await,
            "limit on their size",
        );
    }
}

#[tokio::test]
async fn upgrades_and_connect_are_refused_with_the_reason() {
    let wire = Wire::new(
        Router::new()
            .fallback(async || StatusCode::SWITCHING_PROTOCOLS)
            .layer(sealed_server()),
    );
    let client = sealed_client().dangerous_allow_unauthenticated_streams(true);
    let connect = Request::builder()
        .method(Method::CONNECT)
        .uri("a.example:443")
        .body(Body::empty())
        .unwrap();
    for request in [with_header(get(URL), "upgrade", "websocket"), connect] {
        assert_eq!(
            fails(wire.send(&client, request).await, "no protocol upgrade").kind(),
            ErrorKind::Streaming
        );
    }
    assert!(wire.log().is_empty());
    let response = wire.send(&client, get(URL)).await.unwrap();
    assert_eq!(response.status(), 500);
    assert_has(text(response).await, "it is a protocol upgrade");
}

#[tokio::test]
async fn a_request_with_the_header_is_never_anonymous() {
    let app = Router::new()
        .route("/who", any(async |peer: Peer| peer.id().to_string()))
        .fallback(async |peer: Option<Peer>| {
            format!("{:?}", peer.map(|peer| peer.id().to_string()))
        });
    let open = app.clone().layer(sealed_server().optional(true));
    let closed = app.layer(sealed_server());
    assert_eq!(
        text(open.clone().oneshot(get(URL)).await.unwrap()).await,
        "None"
    );
    assert_eq!(
        text(
            sealed_client()
                .layer(open.clone())
                .oneshot(get(URL))
                .await
                .unwrap()
        )
        .await,
        "Some(\"bob.example.com\")"
    );
    for (app, request, kind) in [
        (&closed, get(URL), ErrorKind::Unprotected),
        (&open, get("http://a/who"), ErrorKind::Unprotected),
        (
            &open,
            with_header(get(URL), "httpsec", ""),
            ErrorKind::Malformed,
        ),
        (
            &open,
            with_header(get(URL), "httpsec", "Ag"),
            ErrorKind::Malformed,
        ),
        (
            &open,
            with_header(get(URL), "httpsec", "BQ"),
            ErrorKind::Unsupported,
        ),
        (
            &open,
            with_header(get(URL), "authorization", "httpsec/1.0 continue"),
            ErrorKind::Unsupported,
        ),
    ] {
        let response = app.clone().oneshot(request).await.unwrap();
        assert_eq!(
            (
                response.status().as_u16(),
                response.extensions().get().map(Rejection::kind)
            ),
            (401, Some(kind))
        );
        let headers = response.headers();
        assert!(!headers.contains_key("httpsec"));
        assert!(headers.contains_key("httpsec-rejection"));
        assert_eq!(
            [&headers["www-authenticate"], &headers["cache-control"]],
            ["httpsec-sealed", "no-store"]
        );
    }
}

#[tokio::test]
async fn settings_of_the_other_protocol_weaken_nothing() {
    let server = sealed_server()
        .require_cipher(false)
        .allow_secarta(true)
        .groups([])
        .flush_on_failure(true);
    let wire = Wire::to(server.dangerous_allow_unauthenticated_streams(true));
    let client = sealed_client()
        .cipher(false)
        .pool_size(1)
        .dangerous_allow_unauthenticated_streams(true);
    let request = with_extension(
        post(URL, chunked(b"the secret", 20)),
        tower_httpsec::httpsec::EndlessBody,
    );
    assert_eq!(
        text(wire.send(&client, request).await.unwrap()).await,
        "the secret"
    );
    assert!(!format!("{:?}", (wire.last().request, wire.last().response)).contains("secret"));
    assert_eq!(
        wire.deliver(wire.last().request).await.rejection(),
        Some(ErrorKind::BadCount)
    );
    wire.ping(&client).await.unwrap();
}
