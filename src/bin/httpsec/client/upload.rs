//! Watches a request's body on its way to a server.
//!
//! A timeout for the response must not expire during a long upload. It uses the [`Progress`] of the
//! body to tell a slow upload from a silent server.

use std::pin::Pin;
use std::sync::{Arc, Mutex, PoisonError};
use std::task::{Context, Poll};

use bytes::Bytes;
use http_body::{Frame, SizeHint};
use tokio::time::Instant;
use tower_httpsec::httpsec::{Body, Error};

/// A body that updates its [`Progress`] each time it is polled.
pub(crate) struct Upload {
    body: Body,
    progress: Progress,
}

/// The state of an [`Upload`], which can be read after the body has been handed to a client.
#[derive(Clone)]
pub(crate) struct Progress(Arc<Mutex<State>>);

#[derive(Clone, Copy, PartialEq)]
pub(crate) struct State {
    /// When the server last took a piece, or else when the upload began.
    pub(crate) moved: Instant,
    /// Whether the server is ready for more, and the body's sender has nothing to give yet.
    pub(crate) awaits_sender: bool,
}

impl Upload {
    /// Replaces `body` with one that reports to the returned [`Progress`].
    pub(crate) fn wrap(body: &mut Body) -> Progress {
        let state = State {
            moved: Instant::now(),
            awaits_sender: false,
        };
        let progress = Progress(Arc::new(Mutex::new(state)));
        *body = Body::new(Self {
            body: std::mem::take(body),
            progress: progress.clone(),
        });
        progress
    }
}

impl Progress {
    pub(crate) fn get(&self) -> State {
        *self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn update(&self, change: impl FnOnce(&mut State)) {
        change(&mut self.0.lock().unwrap_or_else(PoisonError::into_inner));
    }
}

impl http_body::Body for Upload {
    type Data = Bytes;
    type Error = Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Error>>> {
        let polled = Pin::new(&mut self.body).poll_frame(cx);
        self.progress.update(|state| {
            state.awaits_sender = polled.is_pending();
            if polled.is_ready() {
                state.moved = Instant::now();
            }
        });
        polled
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

impl Drop for Upload {
    fn drop(&mut self) {
        // Nothing more will be sent, so any further silence is the server's own.
        self.progress.update(|state| state.awaits_sender = false);
    }
}
