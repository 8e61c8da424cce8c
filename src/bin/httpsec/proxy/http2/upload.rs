//! Sends a request's body on its stream, and resets the stream unless the whole call succeeds.

use std::future::poll_fn;
use std::pin::pin;

use bytes::Bytes;
use h2::{Reason, SendStream};
use http_body::Body as _;
use http_body_util::BodyExt;
use tokio::sync::oneshot;
use tower_httpsec::BoxError;
use tower_httpsec::httpsec::Body;

/// A handle on the task that sends a body. Dropping it without [`Self::finish`] abandons the call,
/// and the task resets the stream.
pub(super) struct Upload {
    response_ended: oneshot::Sender<()>,
}

impl Upload {
    /// Says that the response is whole. An upload that is still running goes on.
    pub(super) fn finish(self) {
        let _ = self.response_ended.send(());
    }
}

/// The sending half of a stream, which resets the stream if it is dropped before the call is done.
///
/// It is kept until the response has ended, even if the body ended first. The last of the body may
/// still be queued in h2, so a reset can cut the upload even then.
pub(super) struct SendHalf {
    stream: SendStream<Bytes>,
    /// Whether both the body was sent whole and the response was read whole.
    is_done: bool,
}

impl SendHalf {
    pub(super) fn new(stream: SendStream<Bytes>) -> Self {
        Self {
            stream,
            is_done: false,
        }
    }

    /// Sends `body` in a task of its own, since the response may be read meanwhile, or not at all.
    pub(super) fn start(self, body: Body) -> Upload {
        let (response_ended, response_end) = oneshot::channel();
        tokio::spawn(self.run(body, response_end));
        Upload { response_ended }
    }

    /// Waits for both the body and the response to end, in either order, or for one to fail.
    async fn run(mut self, body: Body, mut response_end: oneshot::Receiver<()>) {
        let mut sending = pin!(send(&mut self.stream, body));
        self.is_done = tokio::select! {
            sent = &mut sending => sent.is_ok() && response_end.await.is_ok(),
            ended = &mut response_end => ended.is_ok() && sending.await.is_ok(),
        };
    }
}

impl Drop for SendHalf {
    fn drop(&mut self) {
        if !self.is_done {
            self.stream.send_reset(Reason::INTERNAL_ERROR);
        }
    }
}

/// Sends the data and the trailers of `body`. It fails if the body does, or if the upstream resets
/// the stream.
async fn send(stream: &mut SendStream<Bytes>, mut body: Body) -> Result<(), BoxError> {
    loop {
        let frame = tokio::select! {
            biased;
            reason = poll_fn(|cx| stream.poll_reset(cx)) => {
                return Err(h2::Error::from(reason?).into());
            }
            frame = body.frame() => frame.transpose()?,
        };
        let Some(frame) = frame else {
            let end_of_stream = true;
            return Ok(stream.send_data(Bytes::new(), end_of_stream)?);
        };
        let data = match frame.into_data() {
            Ok(data) => data,
            Err(frame) => {
                let trailers = frame.into_trailers().unwrap_or_default();
                return Ok(stream.send_trailers(trailers)?);
            }
        };

        if !data.is_empty() {
            wait_for_room(stream).await?;
        }
        let is_last = body.is_end_stream();
        stream.send_data(data, is_last)?;
        if is_last {
            return Ok(());
        }
    }
}

/// Waits until the stream has room for at least one byte. h2 queues whatever it is given, so
/// without this a slow upstream would not slow the sender.
async fn wait_for_room(stream: &mut SendStream<Bytes>) -> Result<(), BoxError> {
    stream.reserve_capacity(1);
    while stream.capacity() == 0 {
        poll_fn(|cx| stream.poll_capacity(cx))
            .await
            .ok_or("the upstream has closed the stream")??;
    }
    Ok(())
}
