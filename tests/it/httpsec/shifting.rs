//! Other messages that have the same transcript, and so the same MAC or signature.

use axum::Router;
use base64::prelude::{BASE64_STANDARD, Engine};
use http::{HeaderMap, Method, StatusCode};
use tower_httpsec::httpsec::{Dialect, ErrorKind as Kind};

use crate::support::*;

const DATE: &str = "Sun, 06 Nov 1994 08:49:37 GMT";

#[tokio::test]
async fn a_url_cannot_carry_the_fields_of_another_request() {
    let digest = BASE64_STANDARD.encode([7; 32]);
    let wire = Wire::to(
        server()
            .allow_secarta(true)
            .dangerous_allow_unauthenticated_streams(true),
    );
    for dialect in [Dialect::Standard, Dialect::Secarta] {
        let result = wire
            .send(
                &client().dialect(dialect),
                get(format!("{URL}:{digest}:POST")),
            )
            .await;
        assert_eq!(
            fails(result, "could pass for a digest").kind(),
            Kind::InvalidRequest
        );
    }

    // If the forged request has no digest, the rule for URLs finds nothing. The fields of the
    // honest request must then go into Content-Type, whose own rule refuses them.
    for start in ["a/b;c=", "a/b;c=%22"] {
        let mut request = wire
            .intercept(&client(), get(format!("{URL}::POST::::{start}")))
            .await;
        let honest = directive(request.headers(), "digest").unwrap();
        *request.method_mut() = Method::POST;
        *request.uri_mut() = URL.parse().unwrap();
        set_directive(request.headers_mut(), "url", Some(URL));
        set_directive(request.headers_mut(), "digest", None);
        let content_type = format!("{}:{honest}:GET::::", start.replace("%22", "\""));
        let seen = wire
            .deliver(with_header(request, "content-type", &content_type))
            .await;
        assert_has(seen.reason(), "quotes must come in pairs, around any colon");
    }
}

#[tokio::test]
async fn a_stranger_cannot_write_the_responders_half_of_a_handshake() {
    let half = format!(":x25519:{0}:{ALICE}:{0}:x", BASE64_STANDARD.encode([7; 32]));
    for is_request in [true, false] {
        let wire = Wire::to(server());
        let url = format!("http://a/{half}");
        let write =
            move |headers: &mut HeaderMap| set_directive(headers, "certificate", Some(&url));
        match is_request {
            true => wire.on_request(move |request| write(request.headers_mut())),
            false => wire.on_response(move |response| write(response.headers_mut())),
        }
        let error = wire.ping(&client()).await.unwrap_err();
        let reason = if is_request {
            wire.last().reason()
        } else {
            causes(&error)
        };
        assert_has(reason, "could pass for the group and the nonce");
    }
}

fn wire_answering(headers: &'static [(&str, &str)]) -> Wire {
    let handler = async move || axum::response::AppendHeaders(headers.iter().copied());
    Wire::new(Router::new().fallback(handler).layer(server()))
}

#[tokio::test]
async fn text_cannot_move_between_the_headers_of_a_response() {
    let wire = wire_answering(&[("etag", "\"v1\""), ("last-modified", DATE)]);
    for [location, md5, etag, modified] in [
        ["", "", "\"v1\":Sun,06Nov199408:49", "37GMT"],
        ["::\"v1\"", "Sun,06Nov199408", "49", "37GMT"],
        ["", "", "", "\"v1\":Sun,06Nov199408:49:37GMT"],
    ] {
        wire.on_response(move |response| {
            let names = ["content-location", "content-md5", "etag", "last-modified"];
            for (name, value) in names.into_iter().zip([location, md5, etag, modified]) {
                response.headers_mut().insert(name, value.parse().unwrap());
            }
        });
        fails(wire.send(&client(), get(URL)).await, "belongs to another");
    }
}

#[tokio::test]
async fn real_values_with_colons_pass() {
    const HEADERS: [(&str, &str); 4] = [
        ("content-location", "http://[::1]:80/a"),
        ("etag", "sha256:unquoted"),
        ("last-modified", "1994-11-06T08:49:37Z"),
        (
            "content-type",
            "application/ld+json; profile=\"https://www.w3.org/ns/activitystreams\"",
        ),
    ];
    let request = get(format!("{URL}/sha256:{}", BASE64_STANDARD.encode([7; 32])));
    let response = wire_answering(&HEADERS)
        .send(&client(), with_header(request, HEADERS[3].0, HEADERS[3].1))
        .await;
    let response = response.unwrap();
    assert_eq!(response.status(), 200);
    assert!(
        HEADERS
            .iter()
            .all(|(name, value)| response.headers()[*name] == *value)
    );
}

#[tokio::test]
async fn a_validator_that_the_mac_cannot_cover_is_left_out_and_the_status_stays() {
    const UNFIT: [(&str, &str); 3] = [
        ("last-modified", "1700000000"),
        ("etag", "\"A::B\""),
        ("content-md5", "d41d8cd98f00b204e9800998ecf8427e"),
    ];
    for (name, value) in UNFIT {
        let app = axum::Router::new().fallback(move || async move {
            (
                StatusCode::CREATED,
                [("etag", "\"v1\""), (name, value)],
                "made",
            )
        });
        let response = Wire::new(app.layer(server()))
            .send(&client(), post(URL, "x"))
            .await
            .unwrap();
        assert_eq!(
            (response.status(), response.headers().get(name)),
            (StatusCode::CREATED, None)
        );
        assert_eq!(response.headers().contains_key("etag"), name != "etag");
        assert_eq!(text(response).await, "made");
    }
    // A header such as Content-Range says how to read the body, so it cannot just be left out.
    let response = wire_answering(&[("content-range", "a:b")])
        .send(&client(), get(URL))
        .await
        .unwrap();
    assert_eq!(response.status(), StatusCode::INTERNAL_SERVER_ERROR);
    assert_has(text(response).await, "it may have no colon");
}

#[tokio::test]
async fn an_empty_line_hides_no_header_and_adds_none() {
    let wire = wire_answering(&[("etag", "\"v1\"")]);
    wire.on_response(|response| {
        let headers = response.headers_mut();
        if let Some(real) = headers.insert("etag", " ".parse().unwrap()) {
            headers.append("etag", real);
            headers.insert("content-range", ";".parse().unwrap());
        }
    });
    let response = wire.send(&client(), get(URL)).await.unwrap();
    assert_eq!(
        Vec::from_iter(response.headers().get_all("etag")),
        ["\"v1\""]
    );
    assert!(!response.headers().contains_key("content-range"));
}
