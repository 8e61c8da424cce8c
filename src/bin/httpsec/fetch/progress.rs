//! Watches the bytes on the wire: for the progress bar, and to notice a silent server.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use http::Request;
use http_body::{Body as _, Frame, SizeHint};
use http_body_util::BodyExt;
use indicatif::{ProgressBar, ProgressDrawTarget, ProgressFinish, ProgressStyle};
use tower::{ServiceExt, service_fn};
use tower_httpsec::httpsec::{Body, Error};

use crate::client::AnyClient;

#[derive(Clone)]
pub(super) struct Progress {
    /// It draws only on a terminal, and counts anyway.
    bar: ProgressBar,
    patience: Duration,
}

impl Progress {
    pub(super) fn new(is_silent: bool, patience: Duration) -> Self {
        let target = if is_silent { ProgressDrawTarget::hidden() } else { ProgressDrawTarget::stderr() };
        Self {
            bar: ProgressBar::with_draw_target(None, target).with_finish(ProgressFinish::AndClear),
            patience,
        }
    }

    pub(super) fn hide(&self) {
        self.bar.finish_and_clear();
        self.bar.set_draw_target(ProgressDrawTarget::hidden());
    }

    pub(super) fn suspend<T>(&self, print: impl FnOnce() -> T) -> T {
        self.bar.suspend(print)
    }

    /// Goes beneath the layers, which may release nothing until the transfer is over.
    pub(super) fn watch(&self, client: AnyClient) -> AnyClient {
        let progress = self.clone();
        AnyClient::new(service_fn(move |request: Request<Body>| {
            let is_starved = Arc::<AtomicBool>::default();
            let upload = |body| {
                Body::new(Upload { body: progress.count("sending", body), is_starved: is_starved.clone() })
            };
            let response = client.clone().oneshot(request.map(upload));
            let progress = progress.clone();
            async move {
                tokio::select! {
                    response = response => Ok(response?.map(|body| progress.count("receiving", body))),
                    () = progress.stalled(&is_starved) => Err(format!("the server was silent for {:?}", progress.patience).into()),
                }
            }
        }))
    }

    fn count(&self, verb: &'static str, body: Body) -> Body {
        if body.is_end_stream() {
            return body;
        }
        let (bar, len) = (self.bar.clone(), body.size_hint().exact());
        let template = match len {
            Some(_) => "{msg} [{wide_bar}] {bytes}/{total_bytes} {bytes_per_sec}",
            None => "{msg} {bytes} {bytes_per_sec}",
        };
        bar.set_style(
            ProgressStyle::with_template(template).expect("a valid template").progress_chars("=> "),
        );
        bar.reset();
        bar.set_length(len.unwrap_or_default());
        bar.set_message(verb);
        Body::new(
            body.inspect_frame(move |frame| bar.inc(frame.data_ref().map_or(0, |data| data.len() as u64))),
        )
    }

    async fn stalled(&self, is_starved: &AtomicBool) {
        loop {
            // A server may well wait for the rest of a pipe that is quiet.
            let before = (!is_starved.load(Relaxed)).then(|| self.bar.position());
            tokio::time::sleep(self.patience).await;
            if before == Some(self.bar.position()) && !is_starved.load(Relaxed) {
                return;
            }
        }
    }
}

/// A request's body, which tells when it is waiting for its own source.
struct Upload {
    body: Body,
    is_starved: Arc<AtomicBool>,
}

impl http_body::Body for Upload {
    type Data = Bytes;
    type Error = Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Error>>> {
        let frame = Pin::new(&mut self.body).poll_frame(cx);
        self.is_starved.store(frame.is_pending(), Relaxed);
        frame
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
