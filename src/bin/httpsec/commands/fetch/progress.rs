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

/// The progress bar of a call, and its limit on a server's silence. Its clones share the bar.
#[derive(Clone)]
pub(super) struct Progress {
    /// One bar shows each body in turn. It is drawn only if standard error is a terminal.
    bar: ProgressBar,
    /// How long the server may be silent before its response starts.
    response_timeout: Duration,
}

impl Progress {
    pub(super) fn new(is_silent: bool, response_timeout: Duration) -> Self {
        let target = if is_silent {
            ProgressDrawTarget::hidden()
        } else {
            ProgressDrawTarget::stderr()
        };
        Self {
            bar: ProgressBar::with_draw_target(None, target).with_finish(ProgressFinish::AndClear),
            response_timeout,
        }
    }

    /// Takes the bar off the terminal for good.
    pub(super) fn hide(&self) {
        self.bar.finish_and_clear();
        self.bar.set_draw_target(ProgressDrawTarget::hidden());
    }

    /// Takes the bar off the terminal while `print` runs.
    pub(super) fn suspend<T>(&self, print: impl FnOnce() -> T) -> T {
        self.bar.suspend(print)
    }

    /// Wraps `client` to show its bodies on the bar, and to fail when the server is silent. This
    /// goes beneath the verifying layers, which may release nothing until the transfer is over.
    pub(super) fn watch(&self, client: AnyClient) -> AnyClient {
        let progress = self.clone();
        AnyClient::new(service_fn(move |request: Request<Body>| {
            let mut request = request.map(|body| progress.count("sending", body));
            let upload = Upload::wrap(request.body_mut());
            let sending = client.clone().oneshot(request);
            let progress = progress.clone();
            async move {
                tokio::select! {
                    response = sending => {
                        Ok(response?.map(|body| progress.count("receiving", body)))
                    }
                    () = progress.stalled(&upload) => {
                        let timeout = progress.response_timeout;
                        Err(format!("the server was silent for {timeout:?}").into())
                    }
                }
            }
        }))
    }

    /// Restarts the bar under the label `verb`, and returns a body that advances it.
    fn count(&self, verb: &'static str, body: Body) -> Body {
        if body.is_end_stream() {
            return body;
        }

        let len = body.size_hint().exact();
        let template = match len {
            Some(_) => "{msg} [{wide_bar}] {bytes}/{total_bytes} {bytes_per_sec}",
            None => "{msg} {bytes} {bytes_per_sec}",
        };
        let style = ProgressStyle::with_template(template)
            .expect("a valid template")
            .progress_chars("=> ");

        let bar = self.bar.clone();
        bar.set_style(style);
        bar.reset();
        bar.set_length(len.unwrap_or_default());
        bar.set_message(verb);
        Body::new(body.inspect_frame(move |frame| {
            bar.inc(frame.data_ref().map_or(0, |data| data.len() as u64))
        }))
    }

    /// Completes once a whole `response_timeout` has passed in which the upload did not move.
    async fn stalled(&self, upload: &upload::Progress) {
        loop {
            let before = upload.get();
            tokio::time::sleep(self.response_timeout).await;
            // While our own input is quiet, the server is right to wait for the rest of it.
            if !before.awaits_sender && upload.get() == before {
                return;
            }
        }
    }
}
