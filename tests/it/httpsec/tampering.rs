//! Alters each field under the MAC in turn, in both directions.

use axum::Router;
use bytes::Bytes;
use http::{HeaderMap, Method, Request, Response, StatusCode};
use tower_httpsec::httpsec::{Dialect, ErrorKind as Kind};

use crate::support::*;

const REQUEST_HEADERS: [&str; 4] = [
    "content-md5",
    "content-encoding",
    "content-range",
    "content-type",
];
const RESPONSE_HEADERS: [&str; 7] = [
    "content-location",
    "content-md5",
    "etag",
    "last-modified",
    "content-encoding",
    "content-range",
    "content-type",
];
const DIALECTS: [Dialect; 2] = [Dialect::Standard, Dialect::Secarta];

type Change<T> = Box<dyn Fn(&mut T) + Send + Sync>;

/// Makes `text` into a value that passes the rule for colons of the header `name`.
fn valid(name: &str, text: &str) -> String {
    if name == "last-modified" {
        format!("{text} 00:00:00")
    } else {
        format!("{text}=")
    }
}

/// Three alterations of each header: changing it, adding a line to it, and removing it.
fn header_changes(names: &[&'static str]) -> Vec<Change<HeaderMap>> {
    let changes = |&name: &&'static str| -> [Change<HeaderMap>; 3] {
        [
            Box::new(move |headers| {
                drop(headers.insert(name, valid(name, "other").parse().unwrap()))
            }),
            Box::new(move |headers| assert!(headers.append(name, "more=".parse().unwrap()))),
            Box::new(move |headers| drop(headers.remove(name).unwrap())),
        ]
    };
    names.iter().flat_map(changes).collect()
}

fn flip(body: &mut Bytes) {
    *body = [&[body[0] ^ 1], &body[1..]].concat().into();
}

#[tokio::test]
async fn an_altered_request_never_reaches_the_handler() {
    let mut changes: Vec<(Kind, Change<Request<Bytes>>)> = vec![
        (
            Kind::BadMac,
            Box::new(|request| *request.method_mut() = Method::PUT),
        ),
        (
            Kind::UrlMismatch,
            Box::new(|request| *request.uri_mut() = format!("{URL}?admin").parse().unwrap()),
        ),
        (
            Kind::UrlMismatch,
            Box::new(|request| *request.uri_mut() = "http://other/echo".parse().unwrap()),
        ),
        (
            Kind::BadMac,
            Box::new(|request| {
                *request.uri_mut() = "http://other/".parse().unwrap();
                set_directive(request.headers_mut(), "url", Some("http://other/"));
            }),
        ),
        (
            Kind::UnknownToken,
            Box::new(|request| damage_directive(request.headers_mut(), "token")),
        ),
        (
            Kind::BadMac,
            Box::new(|request| set_directive(request.headers_mut(), "count", Some("99"))),
        ),
        (
            Kind::BadMac,
            Box::new(|request| set_directive(request.headers_mut(), "count", Some("01"))),
        ),
        (
            Kind::BadCount,
            Box::new(|request| set_directive(request.headers_mut(), "count", Some("0"))),
        ),
        (
            Kind::BadMac,
            Box::new(|request| damage_directive(request.headers_mut(), "digest")),
        ),
        (
            Kind::BadMac,
            Box::new(|request| damage_directive(request.headers_mut(), "mac")),
        ),
        (
            Kind::Malformed,
            Box::new(|request| set_directive(request.headers_mut(), "mac", None)),
        ),
        (
            Kind::BadDigest,
            Box::new(|request| flip(request.body_mut())),
        ),
        (
            Kind::BadDigest,
            Box::new(|request| request.body_mut().clear()),
        ),
    ];
    for change in header_changes(&REQUEST_HEADERS) {
        changes.push((
            Kind::BadMac,
            Box::new(move |request| change(request.headers_mut())),
        ));
    }
    let runs = Counter::default();
    let wire = Wire::new(counting_echo(&runs).layer(server().allow_secarta(true)));
    let request = || {
        REQUEST_HEADERS
            .into_iter()
            .fold(post(URL, "ping"), |request, name| {
                with_header(request, name, &valid(name, name))
            })
    };
    for (dialect, cipher) in DIALECTS
        .into_iter()
        .flat_map(|dialect| [(dialect, false), (dialect, true)])
    {
        let client = client().dialect(dialect).cipher(cipher);
        for (index, (kind, change)) in changes.iter().enumerate() {
            let mut request = wire.intercept(&client, request()).await;
            change(&mut request);
            let seen = wire.deliver(request).await;
            assert_eq!(
                (seen.response.status().as_u16(), seen.rejection()),
                (401, Some(*kind)),
                "change {index}"
            );
        }
    }
    assert_eq!(runs.get(), 0);
    assert_eq!(
        wire.deliver(wire.intercept(&client(), request()).await)
            .await
            .response
            .body(),
        "ping"
    );
}

#[tokio::test]
async fn a_token_cannot_be_swapped_nor_a_digest_removed() {
    let wire = Wire::to(server().dangerous_allow_unauthenticated_streams(true));
    let other = directive(wire.intercept(&client(), get(URL)).await.headers(), "token");
    for (name, value) in [("token", other.as_deref()), ("digest", None)] {
        let mut request = wire.intercept(&client(), post(URL, "x")).await;
        set_directive(request.headers_mut(), name, value);
        assert_eq!(wire.deliver(request).await.rejection(), Some(Kind::BadMac));
    }
}

fn response_changes(dialect: Dialect) -> Vec<(Kind, Change<Response<Bytes>>)> {
    let no_digest = if dialect == Dialect::Secarta {
        Kind::MissingDigest
    } else {
        Kind::BadMac
    };
    let mut changes: Vec<(Kind, Change<Response<Bytes>>)> = vec![
        (
            Kind::BadMac,
            Box::new(|response| *response.status_mut() = StatusCode::CREATED),
        ),
        (
            Kind::Malformed,
            Box::new(|response| *response.status_mut() = StatusCode::UNAUTHORIZED),
        ),
        (
            Kind::BadCount,
            Box::new(|response| set_directive(response.headers_mut(), "count", Some("4"))),
        ),
        (
            Kind::BadMac,
            Box::new(|response| damage_directive(response.headers_mut(), "digest")),
        ),
        (
            no_digest,
            Box::new(|response| set_directive(response.headers_mut(), "digest", None)),
        ),
        (
            Kind::BadMac,
            Box::new(|response| damage_directive(response.headers_mut(), "mac")),
        ),
        (
            Kind::Unprotected,
            Box::new(|response| drop(response.headers_mut().remove("www-authenticate"))),
        ),
        (
            Kind::Malformed,
            Box::new(|response| drop(response.headers_mut().remove("expires"))),
        ),
        (
            Kind::BadDigest,
            Box::new(|response| flip(response.body_mut())),
        ),
        (
            Kind::BadDigest,
            Box::new(|response| response.body_mut().truncate(1)),
        ),
    ];
    if dialect == Dialect::Standard {
        let date = "Thu, 01 Jan 2026 00:00:00 GMT";
        changes.push((
            Kind::BadMac,
            Box::new(|response| {
                drop(
                    response
                        .headers_mut()
                        .insert("expires", date.parse().unwrap()),
                )
            }),
        ));
    }
    for change in header_changes(&RESPONSE_HEADERS) {
        changes.push((
            Kind::BadMac,
            Box::new(move |response| change(response.headers_mut())),
        ));
    }
    changes
}

#[tokio::test]
async fn an_altered_response_never_reaches_the_caller_and_ends_the_arrangement() {
    let app = Router::new().fallback(async || {
        (
            RESPONSE_HEADERS.map(|name| (name, valid(name, name))),
            "pong",
        )
    });
    for (dialect, cipher) in DIALECTS
        .into_iter()
        .flat_map(|dialect| [(dialect, false), (dialect, true)])
    {
        let wire = Wire::new(app.clone().layer(server().allow_secarta(true)));
        let client = client().dialect(dialect).cipher(cipher);
        for (index, (kind, change)) in response_changes(dialect).into_iter().enumerate() {
            wire.on_response(move |response| {
                if is_continuation(response.headers()) {
                    change(response);
                }
            });
            assert_eq!(
                wire.send(&client, get(URL)).await.unwrap_err().kind(),
                kind,
                "change {index}"
            );
            assert_eq!(wire.initializations().len(), index + 1);
        }
        wire.on_response(|_| {});
        assert_eq!(
            text(wire.send(&client, get(URL)).await.unwrap()).await,
            "pong"
        );
    }
}

#[tokio::test]
async fn ciphertext_cannot_pass_as_the_body() {
    let wire = Wire::new(
        Router::new()
            .fallback(async || "pong")
            .layer(server().require_cipher(true).allow_secarta(true)),
    );
    let set = |response: &mut Response<Bytes>, name: &'static str, value: &str| {
        drop(response.headers_mut().insert(name, value.parse().unwrap()))
    };

    // The forged headers give the same transcript, split at the colons of the date.
    wire.on_response(move |response| {
        if is_continuation(response.headers()) {
            let date = response.headers()["expires"].to_str().unwrap().to_owned();
            let names = ["expires", "content-encoding", "content-range"];
            names
                .into_iter()
                .zip(date.split(':'))
                .for_each(|(name, part)| set(response, name, part));
            set(
                response,
                "content-type",
                "x-httpsec/1.0-cipher::text/plain; charset=utf-8",
            );
        }
    });
    assert_eq!(
        wire.send(&client(), get(URL)).await.unwrap_err().kind(),
        Kind::Malformed
    );

    // Secarta's transcript is the same with the coding in any other header.
    wire.on_response(move |response| {
        if let Some(coding) = response.headers_mut().remove("content-encoding") {
            response.headers_mut().insert("etag", coding);
        }
    });
    fails(
        wire.send(&client().dialect(Dialect::Secarta), get(URL))
            .await,
        "belongs to another",
    );

    // Whitespace is not under the MAC.
    wire.on_response(move |response| set(response, "content-encoding", "x-httpsec/1.0- cipher"));
    assert_eq!(
        text(wire.send(&client(), get(URL)).await.unwrap()).await,
        "pong"
    );
}

#[tokio::test]
async fn replays_and_late_requests_are_refused_and_end_nothing() {
    let runs = Counter::default();
    let wire = Wire::new(counting_echo(&runs).layer(server()));
    let client = client();
    wire.ping(&client).await.unwrap();
    let first = wire.last();
    let late = wire.intercept(&client, post(URL, "late")).await;
    wire.ping(&client).await.unwrap();
    for request in [first.request, late] {
        assert_eq!(
            wire.deliver(request).await.rejection(),
            Some(Kind::BadCount)
        );
    }
    wire.ping(&client).await.unwrap();
    assert_eq!((runs.get(), wire.initializations().len()), (3, 1));

    wire.on_response(move |response| *response = first.response.clone());
    assert_eq!(wire.ping(&client).await.unwrap_err().kind(), Kind::BadCount);
}

#[tokio::test]
async fn a_forged_request_ends_the_token_only_if_flushing_is_on() {
    for flush in [false, true] {
        let wire = Wire::to(server().flush_on_failure(flush));
        let client = client();
        wire.ping(&client).await.unwrap();
        let mut forged = wire.last().request;
        set_directive(forged.headers_mut(), "count", Some("1001"));
        assert_eq!(wire.deliver(forged).await.rejection(), Some(Kind::BadMac));

        let next = wire.ping(&client).await;
        if flush {
            fails(next, "does not know the token");
        } else {
            next.unwrap();
        }
    }
}

#[tokio::test]
async fn a_count_has_bounds() {
    let wire = Wire::to(server());
    let mut request = wire.intercept(&client(), get(URL)).await;
    for count in [
        "0".into(),
        "-1".into(),
        "+1".into(),
        u128::MAX.to_string(),
        "9".repeat(40),
    ] {
        set_directive(request.headers_mut(), "count", Some(&count));
        let seen = wire.deliver(request.clone()).await;
        assert_eq!(seen.response.status(), 401);
        assert_has(seen.reason(), "count");
    }
}
