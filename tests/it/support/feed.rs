//! Bodies that a test writes and reads piece by piece.

use bytes::Bytes;
use http::HeaderMap;
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};
use tokio::sync::mpsc;
use tower_httpsec::BoxError;
use tower_httpsec::httpsec::{Body, Error};

use super::promptly;

/// Feeds a body of unknown length, which ends when this is dropped.
pub(crate) struct Feed(mpsc::UnboundedSender<Result<Frame<Bytes>, BoxError>>);

impl Feed {
    pub(crate) fn new() -> (Self, Body) {
        let (sender, mut frames) = mpsc::unbounded_channel();
        (
            Self(sender),
            Body::new(StreamBody::new(futures_util::stream::poll_fn(move |cx| {
                frames.poll_recv(cx)
            }))),
        )
    }

    pub(crate) fn data(&self, data: impl Into<Bytes>) -> &Self {
        self.0.send(Ok(Frame::data(data.into()))).unwrap();
        self
    }

    /// As [`data`](Self::data), for a body whose reader may be gone.
    pub(crate) fn offer(&self, data: impl Into<Bytes>) {
        let _ = self.0.send(Ok(Frame::data(data.into())));
    }

    /// Waits until the body has been dropped.
    pub(crate) async fn until_dropped(&self) {
        self.0.closed().await;
    }

    pub(crate) fn trailers(&self, name: &'static str, value: &str) {
        let trailers =
            HeaderMap::from_iter([(http::HeaderName::from_static(name), value.parse().unwrap())]);
        self.0.send(Ok(Frame::trailers(trailers))).unwrap();
    }

    pub(crate) fn fail(&self) {
        self.0.send(Err("the source broke".into())).unwrap();
    }
}

pub(crate) async fn next(body: &mut Body) -> Bytes {
    promptly(body.frame())
        .await
        .unwrap()
        .unwrap()
        .into_data()
        .unwrap()
}

/// What a body gives, and the error that it ends in.
pub(crate) async fn until_error(mut body: Body) -> (Vec<u8>, Option<Error>) {
    let mut given = Vec::new();
    loop {
        match body.frame().await {
            Some(Ok(frame)) => given.extend(frame.into_data().unwrap_or_default()),
            end => return (given, end.and_then(Result::err)),
        }
    }
}
