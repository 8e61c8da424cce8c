//! `fetch --sealed`, whose bodies stream.

use std::fs;
use std::io::{Read, Write};
use std::time::Duration;

use axum::Router;
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use tower_httpsec::pki::{Credentials, KeyAlgorithm};
use tower_httpsec::{HttpsecServerLayer, Identity};

use super::*;

pub(super) fn sealed_server() -> HttpsecServerLayer {
    HttpsecServerLayer::sealed(alice(), trusting(&bob()))
}

pub(super) fn fetch_sealed(url: &str, options: &[&str]) -> Command {
    fetch(url, &[&["--sealed"], options].concat())
}

/// Answers with each piece of the body as it comes.
pub(super) fn duplex() -> Router {
    Router::new().fallback(async |body: axum::body::Body| body)
}

/// Starts a command with pipes for its input and output. It has nowhere to put a temporary file, so
/// it fails if it spools a body.
pub(super) fn piped(command: &mut Command) -> Process {
    Process::spawn(
        command
            .env("TMPDIR", "/no/such")
            .stdin(Stdio::piped())
            .stdout(Stdio::piped()),
    )
}

#[tokio::test(flavor = "multi_thread")]
async fn each_line_comes_back_while_both_bodies_are_open() {
    let url = serve(duplex().layer(sealed_server())).await;
    let mut fetch = piped(&mut fetch_sealed(
        &url,
        &["-T", "-", "-m", "20", "--stall-timeout", "0.2"],
    ));
    let mut lines = BufReader::new(fetch.0.stdout.take().unwrap()).lines();
    for line in ["one", "two"] {
        writeln!(fetch.0.stdin.as_ref().unwrap(), "{line}").unwrap();
        assert_eq!(lines.next().unwrap().unwrap(), line);
        // Silence between records is no stall.
        tokio::time::sleep(Duration::from_millis(400)).await;
    }
    assert!(fetch.0.wait().unwrap().success());
    assert!(lines.next().is_none());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_quiet_pipe_is_not_a_silent_server() {
    let started = Counter::default();
    let counter = started.clone();
    let answer = async move |body: axum::body::Body| {
        counter.add();
        bytes(http::Response::new(body)).await
    };
    let url = serve(Router::new().fallback(answer).layer(sealed_server())).await;
    let mut fetch = piped(&mut fetch_sealed(
        &url,
        &["-T", "-", "--response-timeout", "1"],
    ));
    eventually(async || started.get() == 1).await;
    tokio::time::sleep(Duration::from_millis(2200)).await;
    fetch.0.stdin.take().unwrap().write_all(b"late").unwrap();
    assert_eq!(
        std::io::read_to_string(fetch.0.stdout.take().unwrap()).unwrap(),
        "late"
    );

    let url = serve(
        Router::new()
            .fallback(std::future::pending::<()>)
            .layer(sealed_server()),
    )
    .await;
    assert_has(
        failure(&mut fetch_sealed(
            &url,
            &["-T", "-", "--response-timeout", "0.3"],
        ))
        .await,
        "silent for",
    );
}

#[tokio::test]
async fn a_stream_that_is_cut_fails_and_leaves_no_file() {
    let answer = async || {
        let end =
            stream::once(tokio::time::sleep(Duration::from_millis(200))).map(|()| Err("it broke"));
        axum::body::Body::from_stream(stream::iter([Ok(Bytes::from("start"))]).chain(end))
    };
    let url = serve(Router::new().fallback(answer).layer(sealed_server())).await;
    let dir = Scratch::new();
    let target = dir.write("target", "as it was");
    for options in [&["-o", "target"][..], &["-o", "new"], &["-O"]] {
        let error =
            failure(fetch_sealed(&format!("{url}/a"), options).current_dir(dir.root())).await;
        assert_has(error, "the body was cut");
    }
    assert_eq!(fs::read_to_string(target).unwrap(), "as it was");
    assert_eq!(fs::read_dir(dir.root()).unwrap().count(), 1);

    let mut fetch = piped(fetch_sealed(&url, &[]).stderr(Stdio::null()));
    let mut stdout = fetch.0.stdout.take().unwrap();
    let mut written = String::new();
    let written =
        tokio::task::spawn_blocking(move || stdout.read_to_string(&mut written).map(|_| written));
    assert_eq!(written.await.unwrap().unwrap(), "start");
    assert_eq!(fetch.0.wait().unwrap().code(), Some(1));
}

#[tokio::test]
async fn a_size_limit_that_is_given_holds_for_streams_too() {
    let answer = async || http::Response::new(chunked(&noise(9000), 1000));
    let url = serve(Router::new().fallback(answer).layer(sealed_server())).await;
    let dir = Scratch::new();
    let mut limited = fetch_sealed(&url, &["--max-body-size", "8K", "-o", &dir.path("a")]);
    assert_has(failure(&mut limited).await, "limit of 8192");
}

#[tokio::test]
async fn a_file_of_any_size_is_sent_with_its_length() {
    let dir = Scratch::new();
    let seen = Counter::default();
    fs::File::create(dir.path("sparse"))
        .unwrap()
        .set_len(5 << 30)
        .unwrap();
    let counter = seen.clone();
    let answer = async move |request: axum::extract::Request| {
        assert_eq!(request.headers()["content-length"], "5368709120");
        let mut pieces = request.into_body().into_data_stream();
        let first_piece = pieces.next().await.unwrap().unwrap();
        assert!(first_piece.iter().all(|byte| *byte == 0));
        counter.add();
        std::future::pending::<()>().await;
    };
    let layer =
        sealed_server().body_limits(tower_httpsec::httpsec::BodyLimits::new().max_size(5 << 30));
    let url = serve(Router::new().fallback(answer).layer(layer)).await;
    let _fetch = piped(&mut fetch_sealed(&url, &["-T", &dir.path("sparse")]));
    eventually(async || seen.get() == 1).await;
}

#[tokio::test]
async fn a_key_that_is_not_rsa_implies_sealed() {
    let dir = Scratch::new();
    for algorithm in [KeyAlgorithm::EcdsaP256, KeyAlgorithm::Ed25519] {
        let own = Credentials::generate(BOB, algorithm).unwrap();
        let (key, certificate) = dir.save("own", &own);
        let layer = HttpsecServerLayer::sealed(alice(), trusting(&Identity::new(own).unwrap()));
        let url = serve(super::curl::app().layer(layer)).await;
        let mut fetch = httpsec(&[
            "fetch",
            &url,
            "-u",
            "a:b",
            "--key",
            &key,
            "--cert",
            &certificate,
        ]);
        assert_has(
            run(fetch.args(["--trust", &vector("alice.crt")])).await,
            "authorization=Basic YTpi",
        );
    }
}

#[tokio::test]
async fn neither_protocol_falls_back_to_the_other() {
    let runs = Counter::default();
    let standard = serve(counting_echo(&runs).layer(server())).await;
    assert_has(
        failure(&mut fetch_sealed(&standard, &[])).await,
        "HTTPsec/1.0",
    );
    let sealed = serve(counting_echo(&runs).layer(sealed_server())).await;
    assert_has(failure(&mut fetch(&sealed, &[])).await, "sealed");
    assert_eq!(runs.get(), 0);
}
