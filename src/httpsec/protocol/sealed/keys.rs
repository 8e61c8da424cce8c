//! The secrets of a token, and the key of each message.

use zeroize::Zeroizing;

use crate::primitives::aead::AeadKey;
use crate::primitives::mac::MacKey;
use crate::primitives::symmetric::derive;

/// The SHA-256 of an offer and its answer. Both ends sign it, and the secrets are derived with it.
#[derive(Clone, Copy)]
pub(crate) struct Transcript(pub(crate) [u8; 32]);

/// What a responder keeps for a token.
#[derive(Clone)]
pub(crate) struct Keys {
    pub(crate) secrets: Secrets,
    /// The transcript that the requester has yet to sign, or `None` once its proof has passed.
    ///
    /// Anyone can send an offer in a peer's name, so until then anyone may hold the secrets.
    pub(crate) unproven: Option<Box<Transcript>>,
}

/// The two secrets that a handshake leaves, one for each direction.
///
/// This type has no `Debug`, so that a type which holds it cannot derive `Debug` and print it.
#[derive(Clone)]
pub(crate) struct Secrets {
    pub(super) request: Secret,
    pub(super) response: Secret,
}

impl Secrets {
    /// The length of the stored form.
    pub(crate) const LEN: usize = 64;

    /// Derives both secrets from the result of the key exchange, with HKDF-SHA-256.
    pub(super) fn derive(shared_secret: &[u8], transcript: &Transcript) -> Self {
        let secret = |label: &[u8]| Secret::new(derive(shared_secret, &transcript.0, label));
        Self {
            request: secret(b"request"),
            response: secret(b"response"),
        }
    }

    /// Appends the stored form: the request's secret, then the response's.
    pub(crate) fn write_to(&self, output: &mut Vec<u8>) {
        output.extend_from_slice(&*self.request.bytes);
        output.extend_from_slice(&*self.response.bytes);
    }

    /// Reads what [`write_to`](Self::write_to) wrote.
    pub(crate) fn from_bytes(bytes: &[u8; Self::LEN]) -> Self {
        let (halves, _) = bytes.as_chunks();
        Self {
            request: Secret::new(Zeroizing::new(halves[0])),
            response: Secret::new(Zeroizing::new(halves[1])),
        }
    }
}

/// The secret of one direction. It encrypts nothing itself, and only yields the keys of messages.
#[derive(Clone)]
pub(super) struct Secret {
    /// The secret as it is stored.
    bytes: Zeroizing<[u8; 32]>,
    /// The same secret as an HMAC key, set up once for all messages.
    prepared: MacKey,
}

impl Secret {
    fn new(bytes: Zeroizing<[u8; 32]>) -> Self {
        Self {
            prepared: MacKey::new(&bytes),
            bytes,
        }
    }

    /// The key of one message. `prefixes` is the request's prefix, followed by the response's if
    /// the message is a response.
    pub(super) fn message_key(&self, prefixes: &[u8]) -> AeadKey {
        let key = Zeroizing::new(self.prepared.sign(prefixes));
        AeadKey::new(&key)
    }
}
