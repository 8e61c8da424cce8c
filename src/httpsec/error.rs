//! The error of both layers, and its kinds.

use crate::error::{Causes, opaque_error};

opaque_error! {
    /// An exchange failed. The text names the cause, and holds no secret.
    pub Error, ErrorKind, is_unsent: bool
}

/// The kinds of [`Error`] and of [`Rejection`](super::Rejection).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The message has no HTTPsec header.
    Unprotected,
    /// The HTTPsec header, a directive or a header under the MAC is not well-formed.
    Malformed,
    /// The protocol, the group or the dialect is not enabled.
    Unsupported,
    /// The URL that was signed is not the URL of the request.
    UrlMismatch,
    /// The peer is unknown, has another key than expected, or is no longer trusted.
    UntrustedPeer,
    /// A signature, a key share or the `auth` secret is wrong, or a sealed requester's proof is
    /// missing.
    BadKeyExchange,
    /// The token has expired, was ended, or never existed.
    UnknownToken,
    /// The count is out of sequence, as in a replay.
    BadCount,
    /// The MAC is wrong, or a sealed head does not open: something was changed.
    BadMac,
    /// The body is not the one that was sent.
    BadDigest,
    /// The message has no digest, and unauthenticated streams are not allowed.
    MissingDigest,
    /// The body is plain, and ciphering is demanded.
    CipherRequired,
    /// An endless body or a protocol upgrade cannot be sent under these settings.
    Streaming,
    /// The body is over the size limit.
    TooLarge,
    /// The body failed or was cut while it was being read.
    Body,
    /// The peer, or the source of a body, took too long.
    Timeout,
    /// A temporary file could not be written or read, as when the disk is full.
    Storage,
    /// Too many initializations are waiting, or too many bytes are being held.
    Overloaded,
    /// The token store, a trust source, a remote key or the responder itself is out of service.
    Unavailable,
    /// The responder refused the initialization. The request was not sent.
    Refused,
    /// The responder answered the request with a challenge. The request may or may not have run.
    Challenged,
    /// The service beneath the client layer failed. Its error is the source.
    Transport,
    /// The caller's request cannot be protected. It was not sent.
    InvalidRequest,
    /// A sealed request came with another method than it was sealed for.
    MethodMismatch,
    /// The peer is trusted, but its id is not among those that are allowed.
    NotAllowed,
}

/// The header in which a responder names the kind of a rejection. Nothing authenticates it, so the
/// requester uses it only to word its error.
pub(super) const REJECTION_HEADER: http::HeaderName =
    http::HeaderName::from_static("httpsec-rejection");

impl ErrorKind {
    /// The value of [`REJECTION_HEADER`] for this kind. Kinds that only a requester has share one.
    pub(super) fn code(self) -> &'static str {
        match self {
            Self::Unprotected => "unprotected",
            Self::Malformed => "malformed",
            Self::Unsupported => "unsupported",
            Self::UrlMismatch => "url-mismatch",
            Self::MethodMismatch => "method-mismatch",
            Self::UntrustedPeer => "untrusted-peer",
            Self::NotAllowed => "not-allowed",
            Self::BadKeyExchange => "bad-key-exchange",
            Self::UnknownToken => "unknown-token",
            Self::BadCount => "bad-count",
            Self::BadMac => "bad-mac",
            Self::BadDigest => "bad-digest",
            Self::MissingDigest => "missing-digest",
            Self::CipherRequired => "cipher-required",
            Self::Streaming => "streaming",
            Self::TooLarge => "too-large",
            Self::Body => "body",
            Self::Timeout => "timeout",
            Self::Storage => "storage",
            Self::Overloaded => "overloaded",
            Self::Unavailable => "unavailable",
            Self::Refused | Self::Challenged | Self::Transport | Self::InvalidRequest => "other",
        }
    }
}

impl Error {
    /// For a client's error, whether the application may have seen the request. If not, it is safe
    /// to send again.
    pub fn may_have_run(&self) -> bool {
        !self.is_unsent
    }

    /// Records whether the request is known not to have reached the application.
    pub(crate) fn with_unsent(mut self, is_unsent: bool) -> Self {
        self.is_unsent = is_unsent;
        self
    }

    pub(crate) fn malformed(message: impl std::fmt::Display) -> Self {
        Self::new(ErrorKind::Malformed, message)
    }

    pub(crate) fn with_kind(mut self, kind: ErrorKind) -> Self {
        self.details.kind = kind;
        self
    }

    /// Turns the reason why a peer's approval was withdrawn into the error of its open messages.
    ///
    /// The reason's sources are flattened into the text. A source of trust may have failed with a
    /// cancelled HTTP/2 stream, and tonic would take that among an error's sources for a clean end.
    pub(crate) fn into_cut(self) -> Self {
        Self::new(
            self.kind(),
            format_args!("the exchange was cut: {}", Causes(&self)),
        )
    }

    /// Adds `note` to the end of the message.
    pub(crate) fn noting(mut self, note: impl std::fmt::Display) -> Self {
        self.details.message = format!("{self}; {note}");
        self
    }
}
