//! The response body, which checks its content hashes as it is read.

use std::any::Any;
use std::fmt;
use std::pin::Pin;
use std::sync::{Mutex, PoisonError};
use std::task::{Context, Poll};

use bytes::Bytes;
use http_body::{Frame, SizeHint};

use crate::BoxError;
use crate::crypto_url::Error;
use crate::crypto_url::content::Gate;
use crate::support::any_body::{AnyBody, erase};
use crate::support::task::lock;

/// The response body of [`CryptoUrlVerify`](super::CryptoUrlVerify).
///
/// Under a content hash, its last bytes come only once the hash has passed, and it has no trailers.
#[derive(Default)]
pub struct Body {
    /// The body as it comes. The lock only makes the type `Sync`, which reqwest asks of a body.
    source: Mutex<AnyBody>,
    /// Hashes what `source` gives, and holds back the last piece. `None` if there is no hash.
    gate: Option<Box<Gate>>,
}

impl Body {
    /// The whole body in memory, however large it is.
    pub async fn bytes(self) -> Result<Bytes, Error> {
        crate::support::any_body::read_to_end(self).await
    }

    /// Wraps `body` and adds no check. If it is of this type already, it is returned as it is.
    pub(in crate::crypto_url) fn new<B: http_body::Body<Error: Into<BoxError>> + Send + 'static>(
        body: B,
    ) -> Self {
        // A downcast gives only a reference, and an `Option` lets the body be moved out of that.
        let mut slot = Some(body);
        match (&mut slot as &mut dyn Any).downcast_mut::<Option<Self>>() {
            Some(ours) => ours.take().unwrap_or_default(),
            None => Self {
                source: Mutex::new(slot.map(erase).unwrap_or_default()),
                gate: None,
            },
        }
    }

    /// The same body, read through `gate`.
    pub(super) fn behind(self, gate: Gate) -> Self {
        // If two layers are stacked, the body has the inner layer's gate, which must stay in force.
        let source = if self.gate.is_some() {
            Mutex::new(erase(self))
        } else {
            self.source
        };
        Self {
            source,
            gate: Some(Box::new(gate)),
        }
    }
}

impl http_body::Body for Body {
    type Data = Bytes;
    type Error = Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Error>>> {
        let Self { source, gate } = self.get_mut();
        let mut source = Pin::new(source.get_mut().unwrap_or_else(PoisonError::into_inner));
        let Some(gate) = gate else {
            return source.poll_frame(cx).map_err(Error::transport);
        };

        // No hash covers trailers, so they become an empty piece, which the gate skips.
        let poll_piece = || {
            let frame = source.as_mut().poll_frame(cx);
            frame.map_ok(|frame| frame.into_data().unwrap_or_default())
        };
        gate.poll_next(poll_piece).map_ok(Frame::data)
    }

    fn is_end_stream(&self) -> bool {
        match &self.gate {
            Some(gate) => gate.is_done(),
            None => lock(&self.source).is_end_stream(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match &self.gate {
            Some(gate) => gate
                .remaining()
                .map(SizeHint::with_exact)
                .unwrap_or_default(),
            None => lock(&self.source).size_hint(),
        }
    }
}

impl fmt::Debug for Body {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Body")
            .field("is_hashed", &self.gate.is_some())
            .finish_non_exhaustive()
    }
}
