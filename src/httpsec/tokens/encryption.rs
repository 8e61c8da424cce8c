//! Arrangements as records for storage that others may read or write.
//!
//! Format 1 is the byte 1, a 32-byte salt, and AES-256-GCM with the format and the token as
//! associated data. Inside are the dialect (1 byte), the four keys (128), the time of creation in
//! Unix milliseconds (8), then fields with a 4-byte length each: the responder's id, the peer's id,
//! its key, and its certificates. Numbers are big-endian.
//!
//! Format 2 is for sealed HTTPsec, and a release that has only HTTPsec/1.0 cannot open it. In place
//! of the dialect and the keys it has the two secrets (64), then the byte 1 if the token is proven,
//! or else 0 and the transcript (32).

use std::fmt;
use std::time::{Duration, UNIX_EPOCH};

use zeroize::Zeroizing;

use super::{Arrangement, Terms, Token, TokenEntry};
use crate::httpsec::peer::Standing;
use crate::httpsec::protocol::sealed::{self, Secrets, Transcript};
use crate::httpsec::protocol::standard;
use crate::httpsec::{Dialect, Identity, Peer, Protocol};
use crate::pki::{self, Certificate, PublicKey};
use crate::primitives::symmetric;

const STANDARD: u8 = 1;
const SEALED: u8 = 2;

/// The secret that tokens are kept under outside the process, so that whoever reads their store or
/// file learns no key and whoever writes it adds no peer.
#[derive(Clone)]
pub struct SealingKey(pub(super) Zeroizing<[u8; 32]>);

impl SealingKey {
    /// Derives it from the private key, which replicas share already. A remote key cannot be used.
    ///
    /// Whoever keeps a copy of the store, and later steals or breaks that key, can then read the
    /// recorded traffic of its tokens. For forward secrecy, use [`from_secret`](Self::from_secret),
    /// and change the secret from time to time.
    pub fn from_identity(identity: &Identity) -> Result<Self, pki::Error> {
        let secret = identity
            .credentials()
            .and_then(|credentials| credentials.private_key().canonical_secret());
        let remote = || {
            pki::Error::new(
                pki::ErrorKind::Unsupported,
                "a remote key cannot seal tokens; use `SealingKey::from_secret`",
            )
        };
        Self::from_secret(&secret.ok_or_else(remote)?)
    }

    /// Derives it from at least 32 random bytes. Tokens then outlive a change of the identity's
    /// key.
    pub fn from_secret(secret: &[u8]) -> Result<Self, pki::Error> {
        if secret.len() < 32 {
            let message = format_args!(
                "the secret has {} bytes, and needs 32 or more; `openssl rand -hex 32` makes one",
                secret.len()
            );
            return Err(pki::Error::new(pki::ErrorKind::Unsupported, message));
        }
        Ok(Self(symmetric::derive(
            secret,
            &[],
            b"tower-httpsec token sealing",
        )))
    }

    /// A record that only this key opens, and only for this token. Its first byte is its format.
    pub fn seal(&self, token: Token, arrangement: &Arrangement) -> Vec<u8> {
        let peer = arrangement.peer();
        let ids = [arrangement.responder(), peer.id()].map(|id| id.as_str().as_bytes());
        let fields = || {
            ids.into_iter()
                .chain([peer.public_key().as_der()])
                .chain(peer.chain_der())
        };
        // Enough for either format, so that no reallocation leaves keys behind.
        let len =
            1 + standard::Keys::LEN + 8 + fields().map(|field| 4 + field.len()).sum::<usize>();
        let mut plain = Zeroizing::new(Vec::with_capacity(len));
        let format = match &arrangement.0 {
            Terms::Standard(TokenEntry { keys, .. }) => {
                plain.push(u8::from(keys.dialect == Dialect::Secarta));
                keys.write_to(&mut plain);
                STANDARD
            }
            Terms::Sealed(TokenEntry { keys, .. }) => {
                keys.secrets.write_to(&mut plain);
                plain.push(u8::from(keys.unproven.is_none()));
                plain.extend(keys.unproven.iter().flat_map(|transcript| transcript.0));
                SEALED
            }
        };
        let created = arrangement
            .created()
            .duration_since(UNIX_EPOCH)
            .unwrap_or_default();
        plain.extend((created.as_millis() as u64).to_be_bytes());
        for field in fields() {
            plain.extend((field.len() as u32).to_be_bytes());
            plain.extend(field);
        }
        [
            &[format][..],
            &symmetric::seal(&self.0, &context(format, token), &plain),
        ]
        .concat()
    }

    /// `None` if the record was changed, or is of another key, another token or an unknown format.
    pub fn open(&self, token: Token, record: &[u8]) -> Option<Arrangement> {
        let (format, record) = record.split_first()?;
        let plain = symmetric::open(&self.0, &context(*format, token), record).ok()?;
        let terms = match *format {
            STANDARD => {
                let (dialect, rest) = plain.split_first()?;
                let (keys, rest) = rest.split_first_chunk()?;
                let dialect = if *dialect == 1 {
                    Dialect::Secarta
                } else {
                    Dialect::Standard
                };
                Terms::Standard(read_entry(
                    standard::Keys::from_bytes(dialect, keys),
                    Protocol::Standard,
                    rest,
                )?)
            }
            SEALED => {
                let (secrets, rest) = plain.split_first_chunk()?;
                let (unproven, rest) = match rest.split_first()? {
                    (1, rest) => (None, rest),
                    (_, rest) => rest
                        .split_first_chunk()
                        .map(|(hash, rest)| (Some(Box::new(Transcript(*hash))), rest))?,
                };
                let keys = sealed::Keys {
                    secrets: Secrets::from_bytes(secrets),
                    unproven,
                };
                Terms::Sealed(read_entry(keys, Protocol::Sealed, rest)?)
            }
            _ => return None,
        };
        Some(Arrangement(terms))
    }

    /// Stands for a peer in an index, without naming it.
    #[cfg(feature = "redis")]
    pub(super) fn pseudonym(&self, peer: &crate::httpsec::PeerId) -> String {
        data_encoding::HEXLOWER
            .encode(&symmetric::derive(&*self.0, peer.as_str().as_bytes(), b"peer")[..16])
    }
}

/// Reads what follows the keys.
fn read_entry<K>(keys: K, protocol: Protocol, rest: &[u8]) -> Option<TokenEntry<K>> {
    let (created, mut rest) = rest.split_first_chunk()?;
    let mut fields = std::iter::from_fn(|| {
        let (len, field) = rest.split_first_chunk()?;
        rest = field;
        rest.split_off(..u32::from_be_bytes(*len) as usize)
    });
    let mut id = || str::from_utf8(fields.next()?).ok()?.parse().ok();
    let (responder, id) = (id()?, id()?);
    let key = PublicKey::from_der(fields.next()?).ok()?;
    let chain = fields
        .map(Certificate::from_der)
        .collect::<Result<_, _>>()
        .ok()?;
    Some(TokenEntry {
        keys,
        peer: Peer::new(id, key, Standing::Requester, chain).by(protocol),
        responder,
        created: UNIX_EPOCH.checked_add(Duration::from_millis(u64::from_be_bytes(*created)))?,
    })
}

fn context(format: u8, token: Token) -> Vec<u8> {
    [&[format], token.as_bytes()].concat()
}

impl fmt::Debug for SealingKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SealingKey").finish_non_exhaustive()
    }
}
