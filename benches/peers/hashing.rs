//! Hashing alone, and the layers over large bodies.

use std::convert::Infallible;
use std::hint::black_box;

#[cfg(feature = "aws-lc-rs")]
use aws_lc_rs::{digest, hmac};
use bytes::Bytes;
use http::{Request, Response};
use http_body_util::BodyExt;
#[cfg(not(feature = "aws-lc-rs"))]
use ring::{digest, hmac};
use tower::{Layer, ServiceExt, service_fn};
use tower_httpsec::crypto_url::{ContentHasher, CryptoUrl};
use tower_httpsec::httpsec::Body;
use tower_httpsec::{CryptoUrlVerifyLayer, HttpsecClientLayer, HttpsecServerLayer, Peer};

use crate::common::KIB;
use crate::common::exchange::URL;
use crate::common::race::{Contender, repeating, repeating_async};

static MIB: [u8; 1 << 20] = [b'x'; 1 << 20];

/// With the key prepared beforehand, which is the least that an exchange could do.
pub(crate) fn floor() -> Contender {
    let key = hmac::Key::new(hmac::HMAC_SHA256, &[7; 32]);
    repeating(move || {
        for _ in 0..4 {
            black_box(digest::digest(&digest::SHA256, black_box(&KIB)));
            black_box(hmac::sign(&key, black_box(&KIB[..256])));
        }
    })
}

pub(crate) fn plain() -> Contender {
    repeating(|| _ = black_box(digest::digest(&digest::SHA256, black_box(&MIB))))
}

pub(crate) fn httpsec(client: HttpsecClientLayer, server: HttpsecServerLayer) -> Contender {
    let stack = client.layer(server.layer(service_fn(async |request: Request<Body>| {
        assert!(request.extensions().get::<Peer>().is_some());
        drain(request.into_body()).await;
        Ok::<_, Infallible>(Response::new(Body::empty()))
    })));
    repeating_async(async move || {
        let response = stack
            .clone()
            .oneshot(Request::post(&*URL).body(in_pieces()).unwrap())
            .await;
        assert_eq!(response.unwrap().status(), 200);
    })
}

pub(crate) fn crypto_url() -> Contender {
    let mut hasher = ContentHasher::new(None);
    hasher.update(&MIB);
    let url = CryptoUrl::new("http://mirror.example/a", hasher.finish()).unwrap();
    let stack = CryptoUrlVerifyLayer::new().layer(service_fn(async |_| {
        Ok::<_, Infallible>(Response::new(in_pieces()))
    }));
    repeating_async(async move || {
        drain(
            stack
                .clone()
                .oneshot(url.request().body(Body::empty()).unwrap())
                .await
                .unwrap()
                .into_body(),
        )
        .await;
    })
}

/// As it would come from a socket.
fn in_pieces() -> axum::body::Body {
    let pieces = MIB
        .chunks(16 << 10)
        .map(|piece| Ok::<_, Infallible>(Bytes::from_static(piece)));
    axum::body::Body::from_stream(futures_util::stream::iter(pieces))
}

async fn drain(mut body: impl http_body::Body<Data = Bytes, Error: std::fmt::Debug> + Unpin) {
    let mut len = 0;
    while let Some(frame) = body.frame().await {
        len += frame.unwrap().data_ref().map_or(0, Bytes::len);
    }
    assert_eq!(len, MIB.len());
}
