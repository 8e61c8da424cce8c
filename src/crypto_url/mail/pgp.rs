//! As much of OpenPGP (RFC 9580) as it takes to pick one key out of a file.

use std::fmt;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;

use crate::BoxError;
use crate::crypto_url::url::{Value, dotted_hex};
use crate::crypto_url::{CryptoType, Datum};
use crate::primitives::hash::sha1;

const PUBLIC_KEY: u8 = 6;
/// Signature, user id, public subkey and user attribute.
const OF_A_KEY: [u8; 4] = [2, 13, 14, 17];
/// Marker, trust and padding.
const FILLER: [u8; 3] = [10, 12, 21];

/// One OpenPGP public key of version 4, with its user ids, subkeys and signatures.
///
/// The fingerprint covers the primary key alone. The rest is bound to it by signatures, which your
/// OpenPGP implementation checks when it imports the key.
#[derive(Clone, PartialEq, Eq)]
pub struct PgpKey {
    fingerprint: [u8; 20],
    packets: Vec<u8>,
}

impl PgpKey {
    /// The key's packets in binary, as `gpg --import` takes them.
    pub fn as_bytes(&self) -> &[u8] {
        &self.packets
    }

    /// The fingerprint, as the datum `pgp_sha1`.
    pub fn fingerprint(&self) -> Datum {
        Datum::of(CryptoType::PGP_SHA1, Value::Hash(self.fingerprint.into()))
    }

    pub(crate) fn find(file: &[u8], wanted: &Datum) -> Result<Self, BoxError> {
        // Text may start with a byte-order mark or any letter, so its high bit proves nothing.
        let binary = dearmor(file)?;
        let keys = keys_in(if binary.is_empty() { file } else { &binary })
            .ok_or("it is not an OpenPGP key, or is damaged")?;
        let first = keys
            .first()
            .map_or("no public key of version 4".into(), |key| {
                key.fingerprint().to_string()
            });
        Ok(keys
            .into_iter()
            .find(|key| key.fingerprint() == *wanted)
            .ok_or_else(|| format!("it has {first}"))?)
    }
}

impl fmt::Debug for PgpKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "PgpKey({})", dotted_hex(&self.fingerprint))
    }
}

/// The contents of every armored block. The checksum is skipped, as section 6.1 asks.
fn dearmor(file: &[u8]) -> Result<Vec<u8>, BoxError> {
    let mut binary = Vec::new();
    for block in String::from_utf8_lossy(file)
        .split("-----BEGIN PGP PUBLIC KEY BLOCK-----")
        .skip(1)
    {
        let (block, _) = block
            .split_once("-----END PGP")
            .ok_or("its armor was cut short")?;
        let is_data =
            |line: &&str| !(line.contains(':') || (line.len() == 5 && line.starts_with('=')));
        let text: String = block
            .split(['\r', '\n'])
            .map(str::trim)
            .filter(is_data)
            .collect();
        BASE64_STANDARD
            .decode_vec(text, &mut binary)
            .map_err(|_| "its armor is not base64")?;
    }
    Ok(binary)
}

fn keys_in(mut input: &[u8]) -> Option<Vec<PgpKey>> {
    let (mut keys, mut current) = (Vec::new(), None);
    while !input.is_empty() {
        let (tag, body, rest) = packet(input)?;
        // Any other packet ends the key too: a compressed one could carry a second key inside.
        if !OF_A_KEY.contains(&tag) && !FILLER.contains(&tag) {
            keys.extend(current.take());
        }
        if tag == PUBLIC_KEY && body.first() == Some(&4) {
            let len = u16::try_from(body.len()).ok()?.to_be_bytes();
            current = Some(PgpKey {
                fingerprint: sha1(&[&[0x99], &len[..], body].concat()),
                packets: Vec::new(),
            });
        }
        if let Some(key) = current.as_mut().filter(|_| !FILLER.contains(&tag)) {
            key.packets
                .extend_from_slice(&input[..input.len() - rest.len()]);
        }
        input = rest;
    }
    keys.extend(current);
    Some(keys)
}

/// A packet's tag and body, and what follows (section 4.2). No packet of a key may have a partial
/// or an open length.
fn packet(input: &[u8]) -> Option<(u8, &[u8], &[u8])> {
    let number = |bytes: &[u8]| {
        bytes
            .iter()
            .fold(0, |number, byte| number << 8 | usize::from(*byte))
    };
    let (tag, len, rest) = match *input {
        [first @ 0xc0..=0xff, len @ ..192, ref rest @ ..] => (first & 0x3f, usize::from(len), rest),
        [first @ 0xc0..=0xff, high @ 192..224, low, ref rest @ ..] => {
            (first & 0x3f, number(&[high - 192, low]) + 192, rest)
        }
        [first @ 0xc0..=0xff, 255, a, b, c, d, ref rest @ ..] => {
            (first & 0x3f, number(&[a, b, c, d]), rest)
        }
        [first @ 0x80..0xc0, ref rest @ ..] if first & 3 != 3 => {
            let (len, rest) = rest.split_at_checked(1 << (first & 3))?;
            (first >> 2 & 0xf, number(len), rest)
        }
        _ => return None,
    };
    rest.split_at_checked(len)
        .map(|(body, rest)| (tag, body, rest))
}
