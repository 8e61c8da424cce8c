//! The secrets of a token, and the key of each message.

use zeroize::Zeroizing;

use crate::primitives::aead::AeadKey;
use crate::primitives::mac::MacKey;
use crate::primitives::symmetric::derive;

/// The hash of a handshake, which both ends sign.
#[derive(Clone, Copy)]
pub(crate) struct Transcript(pub(crate) [u8; 32]);

/// What a responder keeps for a token.
#[derive(Clone)]
pub(crate) struct Keys {
    pub(crate) secrets: Secrets,
    /// What the requester has yet to sign. Until it has, anyone may hold these keys.
    pub(crate) unproven: Option<Box<Transcript>>,
}

/// It has no `Debug`, so that nothing which holds it can derive one.
#[derive(Clone)]
pub(crate) struct Secrets {
    pub(super) request: Secret,
    pub(super) response: Secret,
}

#[derive(Clone)]
pub(super) struct Secret {
    bytes: Zeroizing<[u8; 32]>,
    prepared: MacKey,
}

impl Secrets {
    pub(crate) const LEN: usize = 64;

    pub(super) fn derive(shared_secret: &[u8], transcript: &Transcript) -> Self {
        let secret = |label| Secret::new(derive(shared_secret, &transcript.0, label));
        Self {
            request: secret(b"request".as_slice()),
            response: secret(b"response"),
        }
    }

    pub(crate) fn write_to(&self, output: &mut Vec<u8>) {
        output.extend_from_slice(&*self.request.bytes);
        output.extend_from_slice(&*self.response.bytes);
    }

    pub(crate) fn from_bytes(bytes: &[u8; Self::LEN]) -> Self {
        let secret = |index: usize| Secret::new(Zeroizing::new(bytes.as_chunks().0[index]));
        Self {
            request: secret(0),
            response: secret(1),
        }
    }
}

impl Secret {
    fn new(bytes: Zeroizing<[u8; 32]>) -> Self {
        Self {
            prepared: MacKey::new(&bytes),
            bytes,
        }
    }

    pub(super) fn message_key(&self, prefixes: &[u8]) -> AeadKey {
        AeadKey::new(&Zeroizing::new(self.prepared.sign(prefixes)))
    }
}
