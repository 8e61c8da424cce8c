//! Nothing that was altered is ever given out.

use std::sync::{Arc, Mutex};

use super::*;

const PIECES: [&str; 3] = ["one ", "two ", "three"];
const WHOLE: &str = "one two three";

/// A body in three records and then its trailers, since it pauses between its pieces.
fn in_records() -> Body {
    let (feed, body) = Feed::new();
    PIECES
        .iter()
        .for_each(|piece| _ = feed.data(*piece).data(""));
    feed.trailers("x-sum", "1");
    body
}

fn split_records(mut body: Bytes) -> Vec<Bytes> {
    std::iter::from_fn(|| Some(body.split_to(19 + usize::from(*body.get(2)?)))).collect()
}

type Damage = Arc<dyn Fn(&mut Bytes) + Send + Sync>;

/// A flipped bit in each byte, a cut at each point, and the four records reordered, repeated and
/// left out.
fn damaged_bodies() -> Vec<Damage> {
    let len = WHOLE.len() + 10 + 4 * 19;
    let mut all = Vec::<Damage>::new();
    for at in 0..len {
        all.push(Arc::new(move |body| {
            assert_eq!(body.len(), len);
            *body = flipped(body, at).into();
        }));
        all.push(Arc::new(move |body| body.truncate(at)));
    }
    for (count, code) in
        (1..=5).flat_map(|count| (0..4usize.pow(count)).map(move |code| (count, code)))
    {
        let order: Vec<_> = (0..count).map(|place| code >> (2 * place) & 3).collect();
        // Only the first wrong record is ever looked at, so longer orders add nothing.
        let right = order
            .iter()
            .enumerate()
            .take_while(|(place, index)| place == *index)
            .count();
        if right < 4 && order.len() <= right + 2 {
            all.push(Arc::new(move |body| {
                let records = split_records(body.clone());
                *body = order
                    .iter()
                    .flat_map(|index| records[*index].clone())
                    .collect();
            }));
        }
    }
    all
}

fn flipped(bytes: &[u8], at: usize) -> Vec<u8> {
    let mut bytes = bytes.to_vec();
    bytes[at] ^= 1 << (at % 8);
    bytes
}

#[tokio::test]
async fn a_request_whose_body_was_altered_fails_and_its_answer_is_withheld() {
    let given = Arc::new(Mutex::new((Vec::new(), None)));
    let seen = given.clone();
    let handler = move |body: axum::body::Body| async move {
        let read = until_error(Body::new(body)).await;
        *seen.lock().unwrap() = read;
        "the application's verdict"
    };
    let wire = Wire::new(Router::new().fallback(handler).layer(sealed_server()));
    let client = sealed_client();
    wire.send(&client, post(URL, in_records())).await.unwrap();
    assert!(matches!(&*given.lock().unwrap(), (data, None) if data == WHOLE.as_bytes()));
    for damage in damaged_bodies() {
        wire.on_request(move |request| damage(request.body_mut()));
        assert_eq!(
            wire.send(&client, post(URL, in_records()))
                .await
                .unwrap_err()
                .kind(),
            ErrorKind::Body
        );
        let response = wire.last().response;
        assert_eq!(response.status(), 400);
        assert!(!response.headers().contains_key("httpsec"));
        assert!(response.body().is_empty());
        let (data, error) = std::mem::take(&mut *given.lock().unwrap());
        assert!(WHOLE.as_bytes().starts_with(&data));
        assert!(error.is_some());
    }
    assert_eq!(wire.offers(), 1);
}

#[tokio::test]
async fn a_response_whose_body_was_altered_ends_in_an_error() {
    let app = Router::new().fallback(async || Response::new(in_records()));
    let wire = Wire::new(app.layer(sealed_server()));
    let client = sealed_client();
    assert_eq!(
        text(wire.send(&client, get(URL)).await.unwrap()).await,
        WHOLE
    );
    for damage in damaged_bodies() {
        wire.on_response(move |response| damage(response.body_mut()));
        let mut body = wire.send(&client, get(URL)).await.unwrap().into_body();
        let mut given = Vec::new();
        let error = loop {
            match body.frame().await.expect("it ended cleanly") {
                Ok(frame) => given.extend(frame.into_data().expect("the trailers were given out")),
                Err(error) => break error,
            }
        };
        assert!(WHOLE.as_bytes().starts_with(&given));
        let again = body.frame().await.expect("it ended cleanly").unwrap_err();
        assert_eq!(again.to_string(), error.to_string());
    }
}

#[tokio::test]
async fn what_follows_the_end_is_never_given_out() {
    let wire = Wire::to(sealed_server());
    let client = sealed_client();
    wire.ping(&client).await.unwrap();
    let twice = |body: &mut Bytes| *body = [&body[..], &body[..], b"more"].concat().into();
    wire.on_request(move |request| twice(request.body_mut()));
    wire.on_response(move |response| twice(response.body_mut()));
    wire.ping(&client).await.unwrap();
    assert_eq!(
        text(wire.send(&client, post(URL, "")).await.unwrap()).await,
        ""
    );
}

#[tokio::test]
async fn no_byte_of_a_requests_head_can_change() {
    let runs = Counter::default();
    let wire = Wire::new(counting_echo(&runs).layer(sealed_server()));
    let request = wire
        .intercept(&sealed_client(), post(format!("{URL}?q"), "x"))
        .await;
    for at in 0..sealed_message(request.headers()).unwrap().len() {
        for is_cut in [false, true] {
            let mut changed = request.clone();
            edit_sealed_message(changed.headers_mut(), |message| {
                *message = if is_cut {
                    message[..at].to_vec()
                } else {
                    flipped(message, at)
                }
            });
            let response = wire.deliver(changed).await.response;
            assert_eq!(response.status(), 401, "{at}");
            assert!(!response.headers().contains_key("httpsec"), "{at}");
        }
    }
    // None of that ended the token or spent the count.
    assert_eq!(
        (runs.get(), wire.deliver(request.clone()).await.rejection()),
        (0, None)
    );
    assert_eq!(
        (wire.deliver(request).await.rejection(), runs.get()),
        (Some(ErrorKind::BadCount), 1)
    );
}

#[tokio::test]
async fn a_response_that_does_not_open_fails_its_call_alone() {
    let wire = Wire::to(sealed_server());
    let client = sealed_client();
    wire.ping(&client).await.unwrap();
    let Seen {
        request,
        response: earlier,
    } = wire.last();
    for at in 0..sealed_message(earlier.headers()).unwrap().len() {
        wire.on_response(move |response| {
            edit_sealed_message(response.headers_mut(), |message| {
                *message = flipped(message, at)
            })
        });
        wire.ping(&client).await.unwrap_err();
        wire.on_response(move |response| {
            edit_sealed_message(response.headers_mut(), |message| message.truncate(at))
        });
        wire.ping(&client).await.unwrap_err();
    }
    wire.on_response(move |response| *response = earlier.clone());
    assert!(fails(wire.ping(&client).await, "belongs to another exchange").may_have_run());
    wire.on_response(move |response| *response.headers_mut() = request.headers().clone());
    fails(wire.ping(&client).await, "another kind");
    wire.on_response(|response| *response = Response::new("ping".into()));
    assert_eq!(
        fails(wire.ping(&client).await, "is not sealed").kind(),
        ErrorKind::Unprotected
    );

    wire.on_response(|_| {});
    wire.ping(&client).await.unwrap();
    assert_eq!(wire.offers(), 1);
}

#[tokio::test]
async fn no_byte_of_a_handshake_can_change() {
    let sample = Wire::to(sealed_server());
    sample.ping(&sealed_client()).await.unwrap();
    let Seen { request, response } = &sample.log()[0];
    let server = echo().layer(sealed_server());
    let client = sealed_client();
    let fails_unsent = async |wire: Wire| {
        assert!(!wire.ping(&client).await.unwrap_err().may_have_run());
        assert_eq!(wire.log().len(), 1);
    };
    for at in 0..sealed_message(request.headers()).unwrap().len() {
        let wire = Wire::new(server.clone());
        wire.on_request(move |request| {
            edit_sealed_message(request.headers_mut(), |offer| *offer = flipped(offer, at))
        });
        fails_unsent(wire).await;
    }
    for (at, is_cut) in (0..response.body().len()).flat_map(|at| [(at, false), (at, true)]) {
        let wire = Wire::new(server.clone());
        wire.on_response(move |response| {
            *response.body_mut() = if is_cut {
                response.body().slice(..at)
            } else {
                flipped(response.body(), at).into()
            };
        });
        fails_unsent(wire).await;
    }
    // An answer fits only its own offer.
    let wire = Wire::new(server);
    let recorded = response.clone();
    wire.on_response(move |response| *response = recorded.clone());
    fails(
        wire.ping(&client).await,
        "the signature of alice.example.com is wrong",
    );
}

#[tokio::test]
async fn an_answer_needs_its_mark_and_has_a_limit() {
    let answering = |status: u16, mark: &'static str, len| {
        let response = move || {
            Response::builder()
                .status(status)
                .header(mark, "Ag")
                .body(stalling(vec![2; len]))
                .unwrap()
        };
        let transport = tower::service_fn(move |_| async move { Ok::<_, BoxError>(response()) });
        promptly(sealed_client().layer(transport).oneshot(get(URL)))
    };
    fails(
        answering(200, "other", 1).await,
        "not behind sealed HTTPsec",
    );
    fails(answering(201, "httpsec", 1).await, "holds no answer");
    fails(
        answering(200, "httpsec", 32 * 1024 + 1).await,
        "over the limit of 32768",
    );
}
