//! Content hashes over HTTP.

use std::time::Duration;

use http::{HeaderMap, StatusCode};
use http_body_util::BodyExt;
use tokio::io::AsyncWriteExt;

use super::*;

/// The archive with one bit changed.
fn corrupt() -> Vec<u8> {
    let mut content = link_file(ARCHIVE);
    content[100] ^= 1;
    content
}

#[tokio::test]
async fn every_algorithm_accepts_the_content_and_no_other() {
    let good = serving(link_file(ARCHIVE)).await;
    let bad = serving(corrupt()).await;
    let layer = download().profile(Profile::download().dangerous_allow_md5(true));
    for algorithm in ["md5", "sha1", "sha256", "sha512"] {
        let data = datum("content", algorithm, ARCHIVE);
        assert_eq!(
            read(&layer, &link(&good, &data)).await.unwrap(),
            link_file(ARCHIVE)
        );
        let url = link(&bad, &data);
        let error = fails(
            read(&layer, &url).await,
            &format!("expected {}", url.data()[0].value()),
        );
        assert_eq!(error.kind(), ErrorKind::Mismatch);
    }
    let one_wrong = format!(
        "{},{}",
        archive_hash(),
        datum("content", "sha1", "unix.txt")
    );
    fails(
        read(&layer, &link(good, one_wrong)).await,
        "the content has content_sha1=",
    );
}

#[tokio::test]
async fn the_last_bytes_of_a_corrupt_body_never_come() {
    let url = link("http://mirror.example/", archive_hash());
    let len = corrupt().len();
    for size in [1, 1000, len] {
        let mirror = Router::new().fallback(async move || {
            (
                [("content-length", len)],
                axum::body::Body::new(chunked(&corrupt(), size)),
            )
        });
        let client = download().layer(mirror);
        let mut body = client
            .clone()
            .oneshot(url.request().body(String::new()).unwrap())
            .await
            .unwrap()
            .into_body();
        let mut released = 0;
        while let Ok(frame) = body.frame().await.expect("it ended cleanly") {
            released += frame.into_data().unwrap().len();
        }
        assert!(released < len);
        assert!(released + size >= len);

        // A server that relays the body must not deliver it whole either. It may hang up before its
        // head has gone out, or inside the body.
        let url = url.clone();
        let relay = async move || {
            client
                .oneshot(url.request().body(String::new()).unwrap())
                .await
                .unwrap()
        };
        let relayed = hyper_client()
            .request(get(serve(Router::new().fallback(relay)).await))
            .await;
        match relayed {
            Ok(response) => {
                fails(response.into_body().collect().await, "error reading a body");
            }
            Err(error) => assert_has(causes(&error), "SendRequest"),
        }
    }
}

#[tokio::test]
async fn the_second_mode_releases_nothing_before_the_verdict() {
    let layer = download().verify_before_release(true);
    fails(
        send(&layer, &link(serving(corrupt()).await, archive_hash())).await,
        "the content has",
    );

    let mut hasher = crypto_url::ContentHasher::new(None);
    hasher.update(&noise(5 << 20));
    let large = CryptoUrl::new(&serving(noise(5 << 20)).await, hasher.finish()).unwrap();
    assert!(read(&layer, &large).await.unwrap() == noise(5 << 20));
    let error = fails(
        send(&layer.clone().max_size(99), &large).await,
        "limit of 99",
    );
    assert_eq!(error.kind(), ErrorKind::TooLarge);
    let error = fails(
        send(&layer.clone().spool_dir("/no/such"), &large).await,
        "/no/such",
    );
    assert_eq!(error.kind(), ErrorKind::Io);

    let stalled = link(
        serve(Router::new().fallback(async || Response::new(stalling("a")))).await,
        archive_hash(),
    );
    let error = send(&layer.stall_timeout(Duration::from_millis(50)), &stalled)
        .await
        .unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Timeout);
}

#[tokio::test]
async fn held_content_does_not_keep_the_transports_buffer_alive() {
    let read_buffer = Bytes::from(noise(400 << 10));
    let content = read_buffer.slice(..8 << 10);
    let mut hasher = crypto_url::ContentHasher::new(None);
    hasher.update(&content);
    let url = CryptoUrl::new("http://mirror.example/a", hasher.finish()).unwrap();

    let transport = tower::service_fn(move |_: http::Request<http_body_util::Empty<Bytes>>| {
        let body = http_body_util::Full::new(content.clone());
        std::future::ready(Ok::<_, std::convert::Infallible>(Response::new(body)))
    });
    let client = download().verify_before_release(true).layer(transport);
    let request = url.request().body(Default::default()).unwrap();
    let held = client.oneshot(request).await.unwrap().into_body();

    assert!(read_buffer.is_unique());
    assert_eq!(held.bytes().await.unwrap(), read_buffer[..8 << 10]);
}

#[tokio::test]
async fn failures_are_told_apart() {
    let (listener, address) = listen().await;
    tokio::spawn(async move {
        let (mut stream, _) = listener.accept().await.unwrap();
        read_head(&mut stream).await;
        stream
            .write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\nabc")
            .await
            .unwrap();
    });
    let partial = (
        StatusCode::PARTIAL_CONTENT,
        [("content-range", "bytes 0-2/9")],
        "abc",
    );
    for (target, kind, cause) in [
        (
            format!("http://{address}/"),
            ErrorKind::Truncated,
            "after 3 bytes, expected 9",
        ),
        (
            serving((StatusCode::NOT_FOUND, link_file(ARCHIVE))).await,
            ErrorKind::Status,
            "404 Not Found, expected 200",
        ),
        (serving(partial).await, ErrorKind::Partial, "bytes 0-2/9"),
        (
            serving(StatusCode::NO_CONTENT).await,
            ErrorKind::Mismatch,
            "e3b0.c442",
        ),
    ] {
        let error = fails(
            read(&download(), &link(target, archive_hash())).await,
            cause,
        );
        assert_eq!(error.kind(), kind);
    }
}

#[tokio::test]
async fn text_is_normalised_and_its_type_compared() {
    const DOS: &str = "one\r\ntwo\r\r\nthree\r";
    let layer = CryptoUrlVerifyLayer::new();
    let hash = datum("content", "sha256", "unix.txt");
    let typed = format!("{hash},content_type=text/plain;charset%3Dutf-8;a%3Db");
    let served =
        async |content_type: &'static str| serving(([("content-type", content_type)], DOS)).await;

    let good = served("TEXT/Plain ; A=\"b\";  charset=utf-8").await;
    assert_eq!(read(&layer, &link(&good, &typed)).await.unwrap(), DOS);
    for wrong in [
        "text/html;a=b;charset=utf-8",
        "text/plain;a=B;charset=utf-8",
        "text/plain",
        "nonsense",
    ] {
        let error = send(&layer, &link(served(wrong).await, &typed))
            .await
            .unwrap_err();
        assert_eq!(error.kind(), ErrorKind::WrongType);
    }
    fails(
        send(&layer, &link(&good, &hash)).await,
        "add content_type=text/plain;a%3Db;charset%3Dutf-8",
    );
    // With no type in the URL, the bytes count as they are.
    let untyped = send(&download(), &link(&good, &hash)).await.unwrap();
    assert!(!untyped.headers().contains_key("content-type"));
    assert_eq!(
        untyped.into_body().bytes().await.unwrap_err().kind(),
        ErrorKind::Mismatch
    );
}

/// A link that redirects to the archive, which is served with `Content-Encoding: gzip`.
async fn gzip_labelled() -> CryptoUrl {
    let app = Router::new().fallback(async |headers: HeaderMap| {
        assert_eq!(headers["accept-encoding"], "identity");
        ([("content-encoding", "gzip")], link_file(ARCHIVE))
    });
    link(
        serve(app.route("/moved", any(Redirect::to("/archive")))).await + "/moved",
        archive_hash(),
    )
}

#[tokio::test]
async fn an_archive_labelled_as_gzip_matches_sha256sum() {
    let response = send(&download(), &gzip_labelled().await).await.unwrap();
    assert!(!response.headers().contains_key("content-encoding"));
    assert_eq!(bytes(response).await, link_file(ARCHIVE));
}

#[cfg(feature = "reqwest")]
#[tokio::test]
async fn through_reqwest() {
    let client = download()
        .into_reqwest(reqwest::Client::builder().no_proxy().gzip(true))
        .unwrap();
    let response = gzip_labelled().await.reqwest(&client).send().await.unwrap();
    assert_eq!(response.url().path(), "/archive");
    assert_eq!(response.bytes().await.unwrap(), link_file(ARCHIVE));
    let bad = link(serving(corrupt()).await, archive_hash());
    fails(
        bad.reqwest(&client).send().await.unwrap().bytes().await,
        "the content has",
    );
    let response = client.get(bad.target()).send().await.unwrap();
    assert_eq!(response.bytes().await.unwrap(), corrupt());
    // Given to reqwest as text, it must not be fetched unchecked.
    fails(
        client.get(bad.to_string()).send().await,
        "URL scheme is not allowed",
    );
}

#[tokio::test]
async fn other_requests_pass_unless_they_are_refused() {
    let runs = Counter::default();
    let call = |layer: CryptoUrlVerifyLayer| {
        layer
            .layer(counting_echo(&runs))
            .oneshot(post(URL, "plain"))
    };
    assert_eq!(text(call(download()).await.unwrap()).await, "plain");
    let error = call(download().require_crypto_data(true))
        .await
        .unwrap_err();
    assert_eq!(error.kind(), ErrorKind::NothingToCheck);
    assert_eq!(runs.get(), 1);
}
