//! Watches the bytes on the wire: for the progress bar, and to notice a silent server.

use std::time::Duration;

use http::Request;
use http_body::Body as _;
use http_body_util::BodyExt;
use indicatif::{ProgressBar, ProgressDrawTarget, ProgressFinish, ProgressStyle};
use tower::{ServiceExt, service_fn};
use tower_httpsec::httpsec::Body;

use crate::client::AnyClient;
use crate::client::upload::{self, Upload};

#[derive(Clone)]
pub(super) struct Progress {
    /// It draws only on a terminal.
    bar: ProgressBar,
    patience: Duration,
}

impl Progress {
    pub(super) fn new(is_silent: bool, patience: Duration) -> Self {
        let target = if is_silent {
            ProgressDrawTarget::hidden()
        } else {
            ProgressDrawTarget::stderr()
        };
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
            let mut request = request.map(|body| progress.count("sending", body));
            let upload = Upload::wrap(request.body_mut());
            let response = client.clone().oneshot(request);
            let progress = progress.clone();
            async move {
                tokio::select! {
                    response = response => Ok(response?.map(|body| progress.count("receiving", body))),
                    () = progress.stalled(&upload) => Err(format!("the server was silent for {:?}", progress.patience).into()),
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
            ProgressStyle::with_template(template)
                .expect("a valid template")
                .progress_chars("=> "),
        );
        bar.reset();
        bar.set_length(len.unwrap_or_default());
        bar.set_message(verb);
        Body::new(body.inspect_frame(move |frame| {
            bar.inc(frame.data_ref().map_or(0, |data| data.len() as u64))
        }))
    }

    async fn stalled(&self, upload: &upload::Progress) {
        loop {
            let before = upload.get();
            tokio::time::sleep(self.patience).await;
            // A server may well wait for the rest of a pipe that is quiet.
            if !before.awaits_sender && upload.get() == before {
                return;
            }
        }
    }
}
