//! As much of OpenPGP (RFC 9580) as it takes to pick one key out of a file.
//!
//! A file is a sequence of packets, perhaps in ASCII armor. A key is a public-key packet and the
//! packets after it that describe it. The file may have other keys too, which the pin does not
//! vouch for, so only the pinned key's packets are given out.

use std::fmt;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;

use crate::BoxError;
use crate::crypto_url::url::{Value, dotted_hex};
use crate::crypto_url::{CryptoType, Datum};
use crate::primitives::hash::sha1;

/// The types of packet (section 5).
mod tag {
    pub(super) const SIGNATURE: u8 = 2;
    pub(super) const PUBLIC_KEY: u8 = 6;
    pub(super) const MARKER: u8 = 10;
    pub(super) const TRUST: u8 = 12;
    pub(super) const USER_ID: u8 = 13;
    pub(super) const PUBLIC_SUBKEY: u8 = 14;
    pub(super) const USER_ATTRIBUTE: u8 = 17;
    pub(super) const PADDING: u8 = 21;
}

/// The version of key whose fingerprint is a SHA-1, as `pgp_sha1` is.
const KEY_VERSION: u8 = 4;
/// The first byte of what is hashed for the fingerprint of such a key (section 5.5.4.2).
const FINGERPRINT_PREFIX: u8 = 0x99;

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

    /// Picks the key with the fingerprint `wanted` out of a file, which may be armored or binary.
    pub(crate) fn find(file: &[u8], wanted: &Datum) -> Result<Self, BoxError> {
        // Armor is looked for first. A binary file starts with its high bit set, but so can a text
        // that has a byte-order mark or any other letter before its armor.
        let dearmored = dearmor(file)?;
        let packets = if dearmored.is_empty() {
            file
        } else {
            &dearmored
        };
        let mut keys = keys_in(packets).ok_or("it is not an OpenPGP key, or is damaged")?;

        if let Some(index) = keys.iter().position(|key| key.fingerprint() == *wanted) {
            return Ok(keys.swap_remove(index));
        }
        match keys.first() {
            Some(other) => Err(format!("it has {}", other.fingerprint()).into()),
            None => Err("it has no public key of version 4".into()),
        }
    }

    /// Starts a key from its public-key packet. It is `None` if the packet is too long for a key.
    fn start(packet: &Packet<'_>) -> Option<Self> {
        let len = u16::try_from(packet.body.len()).ok()?.to_be_bytes();
        Some(Self {
            fingerprint: sha1(&[&[FINGERPRINT_PREFIX], &len[..], packet.body].concat()),
            packets: packet.whole.to_vec(),
        })
    }
}

impl fmt::Debug for PgpKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "PgpKey({})", dotted_hex(&self.fingerprint))
    }
}

/// The contents of every armored block in `file`, joined. It is empty if there is no block.
fn dearmor(file: &[u8]) -> Result<Vec<u8>, BoxError> {
    let text = String::from_utf8_lossy(file);
    let mut binary = Vec::new();
    for after_begin in text.split("-----BEGIN PGP PUBLIC KEY BLOCK-----").skip(1) {
        let (block, _) = after_begin
            .split_once("-----END PGP")
            .ok_or("its armor was cut short")?;

        let lines = block.split(['\r', '\n']).map(str::trim);
        let digits: String = lines.filter(|line| is_data_line(line)).collect();
        BASE64_STANDARD
            .decode_vec(digits, &mut binary)
            .map_err(|_| "its armor is not base64")?;
    }
    Ok(binary)
}

/// Whether a line of armor holds base64 data. The checksum is skipped, as section 6.1 asks.
fn is_data_line(line: &str) -> bool {
    let is_header = line.contains(':');
    let is_checksum = line.starts_with('=') && line.len() == "=XXXX".len();
    !is_header && !is_checksum
}

/// Every public key of version 4 in a sequence of packets, or `None` if a packet is damaged.
fn keys_in(mut input: &[u8]) -> Option<Vec<PgpKey>> {
    let mut keys = Vec::new();
    let mut current: Option<PgpKey> = None;

    while !input.is_empty() {
        let packet = Packet::first_in(input)?;
        input = &input[packet.whole.len()..];

        match packet.tag {
            tag::SIGNATURE | tag::USER_ID | tag::PUBLIC_SUBKEY | tag::USER_ATTRIBUTE => {
                if let Some(key) = &mut current {
                    key.packets.extend_from_slice(packet.whole);
                }
            }
            // These may stand among a key's packets, and are no part of it.
            tag::MARKER | tag::TRUST | tag::PADDING => {}
            tag::PUBLIC_KEY if packet.body.first() == Some(&KEY_VERSION) => {
                keys.extend(current.take());
                current = Some(PgpKey::start(&packet)?);
            }
            // Any other packet ends the key too: a compressed one could carry a second key inside.
            _ => keys.extend(current.take()),
        }
    }
    keys.extend(current);
    Some(keys)
}

struct Packet<'a> {
    tag: u8,
    body: &'a [u8],
    /// The header and the body.
    whole: &'a [u8],
}

impl<'a> Packet<'a> {
    /// Reads the packet at the start of `input` (section 4.2).
    ///
    /// The top two bits of the first byte give the format of the header. The rest has the tag, and
    /// in the legacy format also the size of the length.
    fn first_in(input: &'a [u8]) -> Option<Self> {
        let (&first, mut rest) = input.split_first()?;
        let tag;
        let body_len;
        match first >> 6 {
            0b11 => {
                tag = first & 0b11_1111;
                body_len = take_length(&mut rest)?;
            }
            0b10 => {
                tag = (first >> 2) & 0b1111;
                body_len = take_legacy_length(first & 0b11, &mut rest)?;
            }
            _ => return None,
        }

        let header_len = input.len() - rest.len();
        let body = rest.get(..body_len)?;
        Some(Self {
            tag,
            body,
            whole: &input[..header_len + body_len],
        })
    }
}

/// Takes a length in the current format off `input` (section 4.2.1).
fn take_length(input: &mut &[u8]) -> Option<usize> {
    match take_number(input, 1)? {
        len @ 0..192 => Some(len),
        high @ 192..224 => Some(((high - 192) << 8) + take_number(input, 1)? + 192),
        255 => take_number(input, 4),
        // A partial length, which no packet of a key may have.
        _ => None,
    }
}

/// Takes a length in the legacy format off `input` (section 4.2.2).
fn take_legacy_length(length_type: u8, input: &mut &[u8]) -> Option<usize> {
    match length_type {
        0 => take_number(input, 1),
        1 => take_number(input, 2),
        2 => take_number(input, 4),
        // An indeterminate length, which no packet of a key may have.
        _ => None,
    }
}

/// Takes a big-endian number of `size` bytes off `input`.
fn take_number(input: &mut &[u8], size: usize) -> Option<usize> {
    let (bytes, rest) = input.split_at_checked(size)?;
    *input = rest;
    Some(
        bytes
            .iter()
            .fold(0, |number, byte| (number << 8) | usize::from(*byte)),
    )
}
