//! Arrangements as records for storage that others may read or write.
//!
//! Format 1 is the byte 1, a 32-byte salt, and AES-256-GCM with the format and the token as associated data. Inside
//! are the dialect (1 byte), the four keys (128), the time of creation in Unix milliseconds (8), then fields with a
//! 4-byte length each: the responder's id, the peer's id, its key, and its certificates. Numbers are big-endian.

use std::fmt;
use std::time::{Duration, UNIX_EPOCH};

use zeroize::Zeroizing;

use super::{Arrangement, Token};
use crate::httpsec::peer::Standing;
use crate::httpsec::protocol::standard::Keys;
use crate::httpsec::{Dialect, Identity, Peer};
use crate::pki::{self, Certificate, PublicKey};
use crate::primitives::symmetric;

const FORMAT: u8 = 1;

/// The secret that replicas share, so that whoever reads their store learns no key and whoever writes it adds no
/// peer.
#[derive(Clone)]
pub struct SealingKey(Zeroizing<[u8; 32]>);

impl SealingKey {
    /// Derives it from the private key, which replicas share already. A remote key cannot be used.
    pub fn from_identity(identity: &Identity) -> Result<Self, pki::Error> {
        let primes =
            identity.credentials().and_then(|credentials| credentials.private_key().canonical_secret());
        let remote = || {
            pki::Error::new(
                pki::ErrorKind::Unsupported,
                "a remote key cannot seal tokens; use `SealingKey::from_secret`",
            )
        };
        Self::from_secret(&primes.ok_or_else(remote)?)
    }

    /// Derives it from at least 32 random bytes. Tokens then outlive a change of the identity's key.
    pub fn from_secret(secret: &[u8]) -> Result<Self, pki::Error> {
        if secret.len() < 32 {
            let message = format_args!(
                "the secret has {} bytes, and needs 32 or more; `openssl rand -hex 32` makes one",
                secret.len()
            );
            return Err(pki::Error::new(pki::ErrorKind::Unsupported, message));
        }
        Ok(Self(symmetric::derive(secret, &[], b"tower-httpsec token sealing")))
    }

    /// A record that only this key opens, and only for this token. Its first byte is its format.
    pub fn seal(&self, token: Token, arrangement: &Arrangement) -> Vec<u8> {
        let Arrangement { keys, peer, responder, created } = arrangement;
        let ids = [responder, peer.id()].map(|id| id.as_str().as_bytes());
        let fields = || {
            ids.into_iter()
                .chain([peer.public_key().as_der()])
                .chain(peer.chain().iter().map(Certificate::as_der))
        };
        let len = 1 + Keys::LEN + 8 + fields().map(|field| 4 + field.len()).sum::<usize>();
        let mut plain = Zeroizing::new(Vec::with_capacity(len));
        plain.push(u8::from(keys.dialect == Dialect::Secarta));
        keys.write_to(&mut plain);
        plain.extend(
            (created.duration_since(UNIX_EPOCH).unwrap_or_default().as_millis() as u64).to_be_bytes(),
        );
        for field in fields() {
            plain.extend((field.len() as u32).to_be_bytes());
            plain.extend(field);
        }
        [&[FORMAT][..], &symmetric::seal(&self.0, &context(token), &plain)].concat()
    }

    /// `None` if the record was changed, or is of another key, another token or an unknown format.
    pub fn open(&self, token: Token, record: &[u8]) -> Option<Arrangement> {
        let plain = symmetric::open(&self.0, &context(token), record.strip_prefix(&[FORMAT])?).ok()?;
        let (dialect, rest) = plain.split_first()?;
        let (keys, rest) = rest.split_first_chunk()?;
        let (created, mut rest) = rest.split_first_chunk()?;
        let mut fields = std::iter::from_fn(|| {
            let (len, field) = rest.split_first_chunk()?;
            rest = field;
            rest.split_off(..u32::from_be_bytes(*len) as usize)
        });
        let mut id = || str::from_utf8(fields.next()?).ok()?.parse().ok();
        let (responder, id) = (id()?, id()?);
        let key = PublicKey::from_der(fields.next()?).ok()?;
        let chain = fields.map(Certificate::from_der).collect::<Result<_, _>>().ok()?;
        Some(Arrangement {
            keys: Keys::from_bytes(if *dialect == 1 { Dialect::Secarta } else { Dialect::Standard }, keys),
            peer: Peer::new(id, key, Standing::Requester, chain),
            responder,
            created: UNIX_EPOCH.checked_add(Duration::from_millis(u64::from_be_bytes(*created)))?,
        })
    }

    /// Stands for a peer in an index, without naming it.
    #[cfg(feature = "redis")]
    pub(super) fn pseudonym(&self, peer: &crate::httpsec::PeerId) -> String {
        data_encoding::HEXLOWER.encode(&symmetric::derive(&*self.0, peer.as_str().as_bytes(), b"peer")[..16])
    }
}

fn context(token: Token) -> Vec<u8> {
    [&[FORMAT], token.as_bytes()].concat()
}

impl fmt::Debug for SealingKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SealingKey").finish_non_exhaustive()
    }
}
