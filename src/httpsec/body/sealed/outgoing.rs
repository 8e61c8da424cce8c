//! Plans how a body is sent, since the sealed head must say that before the body follows.

use http::HeaderMap;
use http_body::Body as _;

use super::Fault;
use super::sealing::{BATCH_LEN, Sealing};
use crate::httpsec::body::guarded::Guarded;
use crate::httpsec::body::limits::check_size;
use crate::httpsec::body::{Body, BodyLimits, Inner};
use crate::httpsec::protocol::sealed::{DeclaredBody, RecordWriter, sealed_len};
use crate::httpsec::trust::Approval;
use crate::httpsec::{Error, ErrorKind};

/// A body that is about to be sealed, with what the head of its message must say about it.
pub(crate) struct Outgoing {
    body: Body,
    /// Whether any record follows the head.
    pub(crate) has_body: bool,
    /// The `content-length` to add to the sealed head, if the body knows its length and the
    /// headers do not state it.
    pub(crate) added_length: Option<u64>,
    /// The length that the sealed head states. The body fails if it turns out to have another.
    length: Option<u64>,
    /// Whether the length is known and no trailers are announced. Every record but the last is then
    /// filled, so the outer message can state its length too.
    is_sized: bool,
}

impl Outgoing {
    /// Fails if `headers` and `body` disagree about the length, or if it is over the limit.
    pub(crate) fn new(headers: &HeaderMap, body: Body, limits: &BodyLimits) -> Result<Self, Error> {
        let declared_body = DeclaredBody::of(headers)?;
        let declared = declared_body.length;
        let hinted = body.size_hint().exact();
        if let Some(declared) = declared
            && let Some(hinted) = hinted
            && declared != hinted
        {
            let message =
                format_args!("the body has {hinted} bytes, but its Content-Length is {declared}");
            return Err(Error::new(ErrorKind::Body, message));
        }

        let is_sized = declared.or(hinted).is_some() && !declared_body.announces_trailers;
        let is_empty = body.is_end_stream() || (is_sized && hinted == Some(0));
        let needs_length = is_sized && !is_empty && declared.is_none();
        let added_length = if needs_length { hinted } else { None };
        let length = declared.or(added_length);
        check_size(length.unwrap_or(0), limits.max_size)?;
        Ok(Self {
            body,
            has_body: !is_empty,
            added_length,
            length,
            is_sized,
        })
    }

    /// The plan for a message that cannot have a body, such as the response to a HEAD.
    pub(crate) fn none() -> Self {
        Self {
            body: Body::empty(),
            has_body: false,
            added_length: None,
            length: None,
            is_sized: true,
        }
    }

    /// Whether there is a body whose sealed length is unknown.
    pub(crate) fn is_stream(&self) -> bool {
        self.has_body && !self.is_sized
    }

    /// The body of the outer message: the records that `writer` makes of the plaintext.
    ///
    /// It gets no last record once `approval` is withdrawn, or once the `fault` of the request that
    /// it answers is raised. A short body is sealed here and now, so the caller must just have
    /// confirmed the approval.
    pub(crate) fn seal(
        self,
        writer: RecordWriter,
        approval: &Approval,
        fault: Option<Fault>,
    ) -> Result<Body, Error> {
        if !self.has_body {
            return Ok(Body::empty());
        }
        // Streaming a short body too would make a small exchange about 15% slower.
        if let Inner::Whole(bytes) = &self.body.0
            && bytes.len() as u64 <= BATCH_LEN
        {
            return writer.seal_all(bytes).map(Body::from);
        }

        let outer_length = match self.length {
            Some(length) if self.is_sized => Some(sealed_len(length)),
            _ => None,
        };
        let sealing = Sealing::new(self.body, writer, self.length, outer_length, fault);
        let guarded = Guarded::new(sealing, approval).registered_if_long();
        Ok(Body::streaming(guarded))
    }
}
