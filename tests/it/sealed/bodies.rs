//! Bodies stream, and keep to their lengths and limits.

use std::time::Duration;

use futures_util::{FutureExt, StreamExt, stream};
use http_body::Body as _;
use tower_httpsec::httpsec::{BodyLimits, Rejection};

use super::*;

#[tokio::test]
async fn a_known_length_fills_every_record_but_the_last() {
    let wire = Wire::new(mirror().layer(sealed_server()));
    let client = sealed_client();
    for (len, records) in [
        (0, 0),
        (1, 1),
        (16383, 1),
        (16384, 1),
        (16385, 2),
        (65536, 4),
        (65537, 5),
        (300_000, 19),
    ] {
        let declared = with_header(
            post(URL, chunked(&noise(len), 999)),
            "content-length",
            &len.to_string(),
        );
        for request in [post(URL, noise(len)), declared]
            .into_iter()
            .take(if len == 0 { 1 } else { 2 })
        {
            let response = wire.send(&client, request).await.unwrap();
            assert_eq!(response.body().size_hint().exact(), Some(len as u64));
            assert!(bytes(response).await == noise(len));
            let Seen { request, response } = wire.last();
            assert_eq!(
                [request.body().len(), response.body().len()],
                [len + 19 * records; 2]
            );
            assert_eq!(
                response.headers()["content-length"],
                (len + 19 * records).to_string()
            );
        }
    }
}

#[tokio::test]
async fn a_source_that_pauses_leaves_no_short_record_in_a_known_length() {
    let wire = Wire::to(sealed_server());
    let (feed, body) = Feed::new();
    noise(40_000)
        .chunks(4096)
        .for_each(|piece| _ = feed.data(piece.to_vec()).data(""));
    drop(feed);
    let response = wire
        .send(
            &sealed_client(),
            with_header(post(URL, body), "content-length", "40000"),
        )
        .await
        .unwrap();
    assert_eq!(bytes(response).await, noise(40_000));
    assert_eq!(wire.last().request.body().len(), 40_000 + 3 * 19);
}

#[tokio::test(start_paused = true)]
async fn a_stream_flows_both_ways_at_once_and_may_be_silent_for_hours() {
    let (feed, body) = Feed::new();
    let mut response = call(mirror(), post(URL, body)).await.unwrap();
    let outer = response
        .extensions()
        .get::<tower_httpsec::httpsec::OuterHeaders>()
        .unwrap();
    assert_eq!(outer.unauthenticated()["x-accel-buffering"], "no");
    for line in ["{\"a\":1}\n", "{\"a\":2}\n"] {
        tokio::time::timeout(Duration::from_secs(36_000), response.body_mut().frame())
            .await
            .expect_err("the silent stream did not stay open");
        feed.data(line);
        assert_eq!(next(response.body_mut()).await, line);
    }
    feed.data("end").trailers("grpc-status", "0");
    let rest = response.into_body().collect().await.unwrap();
    assert_eq!(rest.trailers().unwrap()["grpc-status"], "0");
    assert_eq!(rest.to_bytes(), "end");
}

#[tokio::test]
async fn trailers_of_a_known_length_must_be_announced() {
    for is_announced in [true, false] {
        let (feed, body) = Feed::new();
        feed.data("abc").trailers("x-sum", "1");
        let request = with_header(post(URL, body), "content-length", "3");
        let request = if is_announced {
            with_header(request, "trailer", "x-sum")
        } else {
            request
        };
        let app = Router::new().fallback(async |body: axum::body::Body| {
            format!("{:?}", body.collect().await.unwrap().trailers())
        });
        let expected = if is_announced {
            "Some({\"x-sum\": \"1\"})"
        } else {
            "None"
        };
        assert_eq!(text(call(app, request).await.unwrap()).await, expected);
    }
}

#[tokio::test]
async fn a_source_that_fails_or_misses_its_length_sends_no_last_record() {
    let answering = async |length: Option<&'static str>, fails: bool| {
        let app = Router::new().fallback(move || async move {
            let (feed, body) = Feed::new();
            feed.data("abc");
            fails.then(|| feed.fail());
            length
                .into_iter()
                .fold(Response::builder(), |head, length| {
                    head.header("content-length", length)
                })
                .body(body)
                .unwrap()
        });
        until_error(call(app, get(URL)).await.unwrap().into_body()).await
    };
    assert!(matches!(answering(Some("3"), false).await, (data, None) if data == b"abc"));
    for (length, is_failing, given, cause) in [
        (None, true, "abc", "the source broke"),
        (Some("3"), true, "", "the source broke"),
        (Some("4"), false, "", "shorter than its Content-Length"),
        (Some("2"), false, "", "longer than its Content-Length"),
    ] {
        let (data, error) = answering(length, is_failing).await;
        let error = fails(error.map_or(Ok(()), Err), cause);
        assert_eq!(data, given.as_bytes());
        assert!(std::error::Error::source(&error).is_none());
    }
    let error = fails(
        call(echo(), with_header(post(URL, "abc"), "content-length", "4")).await,
        "Content-Length is 4",
    );
    assert!(!error.may_have_run());
}

#[tokio::test]
async fn a_request_that_fails_under_its_response_leaves_that_without_its_end() {
    // The application takes the failure of the request's body for its end, and goes on answering.
    let app = Router::new().fallback(async |body: axum::body::Body| {
        let rest = stream::once(async { Ok::<_, BoxError>(until_error(Body::new(body)).await.0) });
        axum::body::Body::from_stream(stream::iter([Ok(b"start".to_vec())]).chain(rest))
    });
    let (feed, body) = Feed::new();
    let mut response = call(app, post(URL, body)).await.unwrap().into_body();
    assert_eq!(next(&mut response).await, "start");
    feed.data("abc").fail();
    let (data, error) = until_error(response).await;
    assert!(data.is_empty());
    assert_has(
        error.unwrap().to_string(),
        "the request failed under its response",
    );
}

#[tokio::test]
async fn the_size_limit_holds_a_known_length_and_collecting_but_no_stream() {
    let small = || BodyLimits::new().max_size(100);
    let app = mirror().route("/long", axum::routing::any(async || noise(101)));
    let strict = Wire::new(app.clone().layer(sealed_server().body_limits(small())));
    let lax = Wire::new(app.layer(sealed_server()));
    let client = sealed_client().body_limits(small());

    assert_eq!(
        bytes(strict.send(&client, post(URL, noise(100))).await.unwrap())
            .await
            .len(),
        100
    );
    assert_eq!(
        fails(
            strict.send(&sealed_client(), post(URL, noise(101))).await,
            "413"
        )
        .kind(),
        ErrorKind::TooLarge
    );
    assert_eq!(
        strict
            .send(&sealed_client(), get("http://a/long"))
            .await
            .unwrap()
            .status(),
        500
    );
    assert!(
        !fails(
            lax.send(&client, post(URL, noise(101))).await,
            "limit of 100 bytes"
        )
        .may_have_run()
    );
    assert!(
        fails(
            lax.send(&client, get("http://a/long")).await,
            "limit of 100 bytes"
        )
        .may_have_run()
    );

    let stream = async || {
        strict
            .send(&client, post(URL, chunked(&noise(100_000), 50)))
            .await
            .unwrap()
    };
    assert_eq!(bytes(stream().await).await.len(), 100_000);
    fails(
        stream().await.into_body().bytes().await,
        "limit of 100 bytes",
    );
}

#[tokio::test(start_paused = true)]
async fn a_stall_within_a_record_or_in_a_known_length_times_out() {
    let app = echo().layer(sealed_server());
    let client = sealed_client();
    let wire = Wire::new(app.clone());
    for (is_known, sent, times_out) in [
        (true, 0, true),
        (true, 16403, true),
        (false, 1, true),
        (false, 16400, true),
        (false, 0, false),
        (false, 16403, false),
    ] {
        let body = if is_known {
            noise(20_000).into()
        } else {
            chunked(&noise(20_000), 20_000)
        };
        let request = wire
            .intercept(&client, post(URL, body))
            .await
            .map(|body| stalling(body.slice(..sent)));
        let start = tokio::time::Instant::now();
        let response =
            tokio::time::timeout(Duration::from_secs(100), app.clone().oneshot(request)).await;
        let outcome = response
            .ok()
            .map(|response| response.unwrap())
            .map(|response| {
                (
                    response.status().as_u16(),
                    response.extensions().get().map(Rejection::kind),
                    start.elapsed().as_secs(),
                )
            });
        assert_eq!(
            outcome,
            times_out.then_some((408, Some(ErrorKind::Timeout), 30)),
            "{is_known} {sent}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_trickle_of_records_is_a_stall_only_in_a_known_length() {
    for is_known in [true, false] {
        let drops = stream::iter(0..10).then(async |_| {
            tokio::time::sleep(Duration::from_secs(20)).await;
            Ok::<_, BoxError>("x")
        });
        // With trailers announced, the sender does not wait to fill a record.
        let request = with_header(
            post(URL, Body::new(axum::body::Body::from_stream(drops))),
            "trailer",
            "x-sum",
        );
        match is_known {
            true => drop(fails(
                call(echo(), with_header(request, "content-length", "10")).await,
                "body stalled",
            )),
            false => assert_eq!(text(call(echo(), request).await.unwrap()).await.len(), 10),
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_slow_reader_slows_the_sender_and_is_no_stall() {
    let made = Counter::default();
    let total = 1000;
    let counter = made.clone();
    let pieces = stream::repeat_with(move || Ok::<_, BoxError>(vec![counter.add() as u8; 16384]))
        .take(total);
    let request = post(URL, Body::new(axum::body::Body::from_stream(pieces)));
    let mut body = call(
        mirror(),
        with_header(request, "content-length", &(total * 16384).to_string()),
    )
    .await
    .unwrap()
    .into_body();
    for read in 0..total {
        assert_eq!(next(&mut body).await, vec![read as u8; 16384]);
        assert!(made.get() <= read + 12);
        tokio::time::sleep(Duration::from_secs(60)).await;
    }
}

#[tokio::test]
async fn a_little_is_read_behind_the_end_so_that_the_connection_lasts() {
    let app = echo().layer(sealed_server());
    let read = Counter::default();
    let request = Wire::new(app.clone())
        .intercept(&sealed_client(), post(URL, "x"))
        .await;
    let counter = read.clone();
    let (alive, dropped) = tokio::sync::oneshot::channel::<()>();
    let surplus =
        stream::repeat_with(move || Bytes::from(vec![(counter.add(), &alive).0 as u8; 1024]));
    let endless = request.map(|body| {
        axum::body::Body::from_stream(stream::iter([body]).chain(surplus).map(Ok::<_, BoxError>))
    });
    assert_eq!(app.oneshot(endless).await.unwrap().status(), 200);
    promptly(dropped).await.unwrap_err();
    assert_eq!(read.get(), 64);

    let (listener, address) = listen().await;
    let connections = Counter::default();
    let app = mirror().layer(sealed_server());
    let counter = connections.clone();
    tokio::spawn(
        axum::serve(
            axum::serve::ListenerExt::tap_io(listener, move |_| _ = counter.add()),
            app,
        )
        .into_future(),
    );
    let client = sealed_client().layer(hyper_client());
    for _ in 0..30 {
        let response = client
            .clone()
            .oneshot(post(format!("http://{address}/"), chunked(b"hello", 2)))
            .await
            .unwrap();
        assert_eq!(text(response).await, "hello");
        tokio::time::sleep(Duration::from_millis(2)).await;
    }
    assert!(connections.get() < 10, "{}", connections.get());
}

#[test]
fn ten_thousand_idle_streams_hold_no_record_buffer() {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .unwrap();
    let client = sealed_client().layer(sealed_server().layer(tower::service_fn(
        async |request: Request<Body>| Ok::<_, BoxError>(Response::new(request.into_body())),
    )));
    let mut streams = Vec::with_capacity(10_000);
    let held = allocation_counter::measure(|| {
        runtime.block_on(async {
            for _ in 0..10_000 {
                let mut body = client
                    .clone()
                    .oneshot(post(URL, stalling(vec![1; 16384])))
                    .await
                    .unwrap()
                    .into_body();
                assert_eq!(next(&mut body).await.len(), 16384);
                assert!(body.frame().now_or_never().is_none());
                streams.push(body);
            }
        });
    });
    // Each stream is sealed and opened in both directions, so it holds four keys.
    assert!(held.bytes_current / 10_000 < 5000, "{held:?}");
}
