//! A request's body on its way to a server.

use std::pin::Pin;
use std::sync::{Arc, Mutex, PoisonError};
use std::task::{Context, Poll};

use bytes::Bytes;
use http_body::{Frame, SizeHint};
use tokio::time::Instant;
use tower_httpsec::httpsec::{Body, Error};

/// Notes its progress.
pub(crate) struct Upload {
    body: Body,
    progress: Progress,
}

#[derive(Clone)]
pub(crate) struct Progress(Arc<Mutex<State>>);

#[derive(Clone, Copy, PartialEq)]
pub(crate) struct State {
    /// When the server last took a piece.
    pub(crate) moved: Instant,
    /// The server wants more, and the sender has none yet.
    pub(crate) awaits_sender: bool,
}

impl Upload {
    pub(crate) fn wrap(body: &mut Body) -> Progress {
        let progress = Progress(Arc::new(Mutex::new(State {
            moved: Instant::now(),
            awaits_sender: false,
        })));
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
        self.progress.update(|state| match polled {
            Poll::Pending => state.awaits_sender = true,
            Poll::Ready(_) => {
                *state = State {
                    moved: Instant::now(),
                    awaits_sender: false,
                }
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
        self.progress.update(|state| state.awaits_sender = false);
    }
}
