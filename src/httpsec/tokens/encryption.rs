//! Encrypts a token's entry for storage that others may read or write, such as Redis or a file.
//!
//! This serves the tokens of both protocols. The names [`SealingKey`] and `seal` mean authenticated
//! encryption here, and not sealed HTTPsec.
//!
//! A stored entry is its format (1 byte), a salt (32), and a ciphertext of AES-256-GCM. The
//! associated data is the format and the token, so an entry cannot be moved to another token. The
//! plaintext has these parts, and its numbers are big-endian:
//!
//! | Part | Format 1, for HTTPsec/1.0 | Format 2, for sealed HTTPsec |
//! |---|---|---|
//! | Keys | The dialect (1), and four keys (128) | Two secrets (64), and the state of the proof |
//! | Creation | Unix milliseconds (8) | The same |
//! | Fields | The responder's id, the peer's id, its key, its certificates | The same |
//!
//! The state of the proof is the byte 1 if the token is proven, or else 0 and the transcript (32).
//! Each field has a 4-byte length. A release that has only HTTPsec/1.0 cannot open format 2.

use std::fmt;
use std::time::{Duration, UNIX_EPOCH};

use zeroize::Zeroizing;

use super::fields::{FIELD_OVERHEAD, put_field, take_field};
use super::{Arrangement, ProtocolEntry, Token, TokenEntry};
use crate::httpsec::peer::Standing;
use crate::httpsec::protocol::sealed::{self, Secrets, Transcript};
use crate::httpsec::protocol::standard;
use crate::httpsec::{Dialect, Identity, Peer, PeerId, Protocol};
use crate::pki::{self, Certificate, PublicKey};
use crate::primitives::symmetric;

const STANDARD_FORMAT: u8 = 1;
const SEALED_FORMAT: u8 = 2;

/// The dialect byte of format 1.
const STANDARD_DIALECT: u8 = 0;
const SECARTA_DIALECT: u8 = 1;

/// The proof byte of format 2.
const UNPROVEN: u8 = 0;
const PROVEN: u8 = 1;

/// A secret must be at least as long as the AES-256 key that is derived from it.
const MIN_SECRET_LEN: usize = 32;

/// The key that encrypts tokens which are kept outside the process.
///
/// With it, someone who reads the store or the file learns no key, and someone who writes there
/// cannot add a peer.
#[derive(Clone)]
pub struct SealingKey(pub(super) Zeroizing<[u8; 32]>);

impl SealingKey {
    /// Derives the key from the identity's private key, which replicas share already. A remote key
    /// cannot be used.
    ///
    /// Someone who keeps a copy of the store, and later steals or breaks the private key, can then
    /// read the recorded traffic of its tokens. For forward secrecy, use
    /// [`from_secret`](Self::from_secret), and change the secret from time to time.
    pub fn from_identity(identity: &Identity) -> Result<Self, pki::Error> {
        let secret = identity
            .credentials()
            .and_then(|credentials| credentials.private_key().canonical_secret());
        let Some(secret) = secret else {
            let message = "a remote key cannot seal tokens; use `SealingKey::from_secret`";
            return Err(pki::Error::new(pki::ErrorKind::Unsupported, message));
        };
        Self::from_secret(&secret)
    }

    /// Derives the key from at least 32 random bytes. Tokens then outlive a change of the
    /// identity's key.
    pub fn from_secret(secret: &[u8]) -> Result<Self, pki::Error> {
        if secret.len() < MIN_SECRET_LEN {
            let message = format_args!(
                "the secret has {} bytes, and needs {MIN_SECRET_LEN} or more; `openssl rand -hex 32` makes one",
                secret.len()
            );
            return Err(pki::Error::new(pki::ErrorKind::Unsupported, message));
        }
        let key = symmetric::derive(secret, &[], b"tower-httpsec token sealing");
        Ok(Self(key))
    }

    /// Encrypts `arrangement` into a record for storage. Only this key opens the record, and only
    /// for this token. Its first byte is its format.
    pub fn seal(&self, token: Token, arrangement: &Arrangement) -> Vec<u8> {
        let format = match arrangement.0 {
            ProtocolEntry::Standard(_) => STANDARD_FORMAT,
            ProtocolEntry::Sealed(_) => SEALED_FORMAT,
        };
        let plain = encode(arrangement);
        let ciphertext = symmetric::seal(&self.0, &associated_data(format, token), &plain);
        [&[format][..], &ciphertext].concat()
    }

    /// Decrypts a record that [`seal`](Self::seal) made. Returns `None` if the record was changed,
    /// was made with another key or for another token, or has an unknown format.
    pub fn open(&self, token: Token, record: &[u8]) -> Option<Arrangement> {
        let (&format, ciphertext) = record.split_first()?;
        let plain = symmetric::open(&self.0, &associated_data(format, token), ciphertext).ok()?;
        let entry = match format {
            STANDARD_FORMAT => ProtocolEntry::Standard(decode_standard(&plain)?),
            SEALED_FORMAT => ProtocolEntry::Sealed(decode_sealed(&plain)?),
            _ => return None,
        };
        Some(Arrangement(entry))
    }

    /// A keyed hash of an id, in 32 hexadecimal digits. An index can group a peer's tokens by it
    /// without showing who the peer is.
    #[cfg(feature = "redis")]
    pub(super) fn pseudonym(&self, peer: &PeerId) -> String {
        let hash = symmetric::derive(&*self.0, peer.as_str().as_bytes(), b"peer");
        data_encoding::HEXLOWER.encode(&hash[..16])
    }
}

impl fmt::Debug for SealingKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SealingKey").finish_non_exhaustive()
    }
}

fn associated_data(format: u8, token: Token) -> Vec<u8> {
    [&[format], token.as_bytes()].concat()
}

/// The plaintext of an entry, in its protocol's format.
fn encode(arrangement: &Arrangement) -> Zeroizing<Vec<u8>> {
    let peer = arrangement.peer();
    let mut fields = vec![
        arrangement.responder().as_str().as_bytes(),
        peer.id().as_str().as_bytes(),
        peer.public_key().as_der(),
    ];
    fields.extend(peer.chain_der());

    // A reallocation would leave a copy of the keys behind, so the buffer starts with enough room.
    // Format 1 has the longer keys.
    let keys_len = 1 + standard::Keys::LEN;
    let fields_len: usize = fields
        .iter()
        .map(|field| FIELD_OVERHEAD + field.len())
        .sum();
    let capacity = keys_len + size_of::<u64>() + fields_len;
    let mut plain = Zeroizing::new(Vec::with_capacity(capacity));

    match &arrangement.0 {
        ProtocolEntry::Standard(entry) => encode_standard_keys(&entry.keys, &mut plain),
        ProtocolEntry::Sealed(entry) => encode_sealed_keys(&entry.keys, &mut plain),
    }

    let created = arrangement.created().duration_since(UNIX_EPOCH);
    let created_millis = created.unwrap_or_default().as_millis() as u64;
    plain.extend(created_millis.to_be_bytes());

    for field in fields {
        put_field(&mut plain, field);
    }
    plain
}

fn encode_standard_keys(keys: &standard::Keys, plain: &mut Vec<u8>) {
    plain.push(match keys.dialect {
        Dialect::Standard => STANDARD_DIALECT,
        Dialect::Secarta => SECARTA_DIALECT,
    });
    keys.write_to(plain);
}

fn encode_sealed_keys(keys: &sealed::Keys, plain: &mut Vec<u8>) {
    keys.secrets.write_to(plain);
    match &keys.unproven {
        None => plain.push(PROVEN),
        Some(transcript) => {
            plain.push(UNPROVEN);
            plain.extend(transcript.0);
        }
    }
}

fn decode_standard(plain: &[u8]) -> Option<TokenEntry<standard::Keys>> {
    let (&dialect, rest) = plain.split_first()?;
    let (keys, rest) = rest.split_first_chunk()?;

    let dialect = match dialect {
        SECARTA_DIALECT => Dialect::Secarta,
        _ => Dialect::Standard,
    };
    let keys = standard::Keys::from_bytes(dialect, keys);
    decode_after_keys(keys, Protocol::Standard, rest)
}

fn decode_sealed(plain: &[u8]) -> Option<TokenEntry<sealed::Keys>> {
    let (secrets, rest) = plain.split_first_chunk()?;
    let (&proof, mut rest) = rest.split_first()?;

    let mut unproven = None;
    if proof != PROVEN {
        let (transcript, after) = rest.split_first_chunk()?;
        unproven = Some(Box::new(Transcript(*transcript)));
        rest = after;
    }

    let keys = sealed::Keys {
        secrets: Secrets::from_bytes(secrets),
        unproven,
    };
    decode_after_keys(keys, Protocol::Sealed, rest)
}

/// Decodes the parts that both formats share.
fn decode_after_keys<K>(keys: K, protocol: Protocol, rest: &[u8]) -> Option<TokenEntry<K>> {
    let (created_millis, mut rest) = rest.split_first_chunk()?;
    let since_epoch = Duration::from_millis(u64::from_be_bytes(*created_millis));

    let responder = decode_id(take_field(&mut rest)?)?;
    let id = decode_id(take_field(&mut rest)?)?;
    let key = PublicKey::from_der(take_field(&mut rest)?).ok()?;
    let mut chain = Vec::new();
    while let Some(der) = take_field(&mut rest) {
        chain.push(Certificate::from_der(der).ok()?);
    }

    Some(TokenEntry {
        keys,
        peer: Peer::new(id, key, Standing::Requester, chain).with_protocol(protocol),
        responder,
        created: UNIX_EPOCH.checked_add(since_epoch)?,
    })
}

fn decode_id(field: &[u8]) -> Option<PeerId> {
    str::from_utf8(field).ok()?.parse().ok()
}
