//! Reading and writing ASN.1, where x509-parser and pkcs8 do not do it for us.
//!
//! The `der` crate names the tags and does the writing. It cannot do the reading, because it
//! refuses a length that is written with more octets than it needs, even in its BER mode, and a
//! signed value cannot be encoded again to mend that. So there are two lenient ways to read:
//!
//! - [`elements`] lists the fields of a small structure, with x509-parser's BER parser.
//! - [`split_first`] and [`take`] step through a long list, such as the entries of a CRL.

use std::ops::Range;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use const_oid::ObjectIdentifier;
use der::asn1::BitStringRef;
use der::{Encode, Header, Length, Tag, TagNumber};
use x509_parser::asn1_rs::{self, Any, Class, FromBer};

/// The most values in one list. It is far above any real structure, and keeps a run of empty
/// values from filling memory.
const MAX_ELEMENTS: usize = 1 << 20;

/// One ASN.1 value, borrowed from its input.
#[derive(Clone, Copy)]
pub(crate) struct Element<'a> {
    /// The whole value, with its tag and length.
    pub(crate) raw: &'a [u8],
    /// The value without its tag and length.
    pub(crate) content: &'a [u8],
    class: Class,
    tag_number: u32,
}

impl<'a> Element<'a> {
    /// Whether the value is of the universal type `tag`.
    pub(crate) fn is(&self, tag: Tag) -> bool {
        self.class == Class::Universal && self.tag_number == tag.number().value()
    }

    /// Whether the value is of either type that X.509 writes a time in.
    pub(super) fn is_time(&self) -> bool {
        self.is(Tag::UtcTime) || self.is(Tag::GeneralizedTime)
    }

    /// Whether the value has the context-specific tag `[number]`.
    pub(crate) fn is_context(&self, number: u32) -> bool {
        self.context_number() == Some(number)
    }

    /// The number of the value's tag, if that is context-specific.
    pub(super) fn context_number(&self) -> Option<u32> {
        (self.class == Class::ContextSpecific).then_some(self.tag_number)
    }

    /// The values inside this one, or `None` if any is damaged.
    pub(crate) fn children(&self) -> Option<Vec<Element<'a>>> {
        elements(self.content)
    }
}

/// The values that `input` consists of, or `None` if any is damaged.
///
/// This reads BER, because PKCS #7 allows it, indefinite lengths included. The test
/// `a_pkcs7_file_in_ber_loads` needs that.
pub(crate) fn elements(mut input: &[u8]) -> Option<Vec<Element<'_>>> {
    let mut elements = Vec::new();
    while !input.is_empty() {
        if elements.len() >= MAX_ELEMENTS {
            return None;
        }
        let (rest, value) = Any::from_ber(input).ok()?;
        elements.push(Element {
            raw: &input[..input.len() - rest.len()],
            content: value.data,
            class: value.class(),
            tag_number: value.tag().0,
        });
        input = rest;
    }
    Some(elements)
}

/// The fields of `input`, which must be exactly one SEQUENCE.
pub(super) fn fields(input: &[u8]) -> Option<Vec<Element<'_>>> {
    match elements(input)?[..] {
        [only] if only.is(Tag::Sequence) => only.children(),
        _ => None,
    }
}

/// An input, split after its first value.
pub(super) struct Split<'a> {
    /// The first value's tag, as its one identifier octet.
    identifier: u8,
    /// The first value, without its tag and length.
    pub(super) content: &'a [u8],
    /// What follows the first value.
    pub(super) rest: &'a [u8],
}

/// Splits off the first value of `input`, without allocating or looking at the values after it.
///
/// The length must be definite. Unlike in DER it may have more octets than it needs, since a CRL
/// entry that could not be read would revoke nothing. The test
/// `an_entry_may_have_a_padded_length_but_not_an_indefinite_one` needs that.
pub(super) fn split_first(input: &[u8]) -> Option<Split<'_>> {
    let (&[identifier, first_octet], rest) = input.split_first_chunk()?;

    // X.690 section 8.1.3: the first octet is the length, or 0x80 plus the count of its octets.
    let (len, rest) = match first_octet {
        0x00..=0x7f => (usize::from(first_octet), rest),
        0x81..=0x84 => {
            let (octets, rest) = rest.split_at_checked(usize::from(first_octet - 0x80))?;
            let mut len = 0;
            for octet in octets {
                len = len << 8 | usize::from(*octet);
            }
            (len, rest)
        }
        _ => return None,
    };

    let (content, rest) = rest.split_at_checked(len)?;
    Some(Split {
        identifier,
        content,
        rest,
    })
}

/// Takes the first value off `input` if it is of the universal type `tag`, and returns its content.
pub(super) fn take<'a>(input: &mut &'a [u8], tag: Tag) -> Option<&'a [u8]> {
    const CONSTRUCTED: u32 = 0x20;

    let mut expected = tag.number().value();
    if tag.is_constructed() {
        expected |= CONSTRUCTED;
    }

    let first = split_first(input)?;
    if u32::from(first.identifier) != expected {
        return None;
    }
    *input = first.rest;
    Some(first.content)
}

/// Writes a value whose content is `parts` in a row.
///
/// The parts are copied as they are, so a name or an entry keeps the bytes that its CA gave it.
pub(super) fn encode(tag: Tag, parts: &[&[u8]]) -> der::Result<Vec<u8>> {
    let len: usize = parts.iter().map(|part| part.len()).sum();
    let mut value = Header::new(tag, Length::try_from(len)?).to_der()?;
    for part in parts {
        value.extend_from_slice(part);
    }
    Ok(value)
}

/// Writes a certificate or a CRL, from its encoded content and `AlgorithmIdentifier`.
pub(super) fn encode_signed(
    content: &[u8],
    algorithm: &[u8],
    signature: &[u8],
) -> der::Result<Vec<u8>> {
    let signature = BitStringRef::from_bytes(signature)?.to_der()?;
    encode(Tag::Sequence, &[content, algorithm, &signature])
}

/// The tag `[number]` of a field that holds other values.
pub(super) const fn constructed_context(number: u32) -> Tag {
    Tag::ContextSpecific {
        constructed: true,
        number: TagNumber(number),
    }
}

/// The tag `[number]` of a field that holds plain bytes.
pub(super) const fn primitive_context(number: u32) -> Tag {
    Tag::ContextSpecific {
        constructed: false,
        number: TagNumber(number),
    }
}

/// The position of `part` in `whole`, of which it must be a subslice.
pub(super) fn range_in(whole: &[u8], part: &[u8]) -> Option<Range<usize>> {
    let start = part.as_ptr().addr().checked_sub(whole.as_ptr().addr())?;
    let end = start + part.len();
    (end <= whole.len()).then_some(start..end)
}

/// An INTEGER's content without the padding that DER forbids and some CAs write.
pub(super) fn shortest_integer(mut content: &[u8]) -> &[u8] {
    // A leading octet is padding if it only repeats the sign bit of the next.
    while let [0x00, 0x00..=0x7f, ..] | [0xff, 0x80..=0xff, ..] = content {
        content = &content[1..];
    }
    content
}

/// `oid` without padding in its arcs, which const-oid reads but does not ignore when it compares.
pub(super) fn shortest_oid(oid: ObjectIdentifier) -> ObjectIdentifier {
    ObjectIdentifier::from_arcs(oid.arcs()).unwrap_or(oid)
}

/// Converts seconds since 1970. An earlier time becomes 1970.
pub(super) fn system_time(timestamp: i64) -> SystemTime {
    UNIX_EPOCH + Duration::from_secs(timestamp.try_into().unwrap_or(0))
}

/// The number of significant bits in the content of a positive INTEGER.
pub(super) fn integer_bits(content: &[u8]) -> usize {
    match content.iter().position(|byte| *byte != 0) {
        Some(start) => (content.len() - start) * 8 - content[start].leading_zeros() as usize,
        None => 0,
    }
}

/// The text of any ASN.1 string type, or `None` if it is damaged.
pub(super) fn string(value: &Any<'_>) -> Option<String> {
    match value.tag() {
        asn1_rs::Tag::BmpString => decode_utf16(value.data),
        asn1_rs::Tag::UniversalString => decode_utf32(value.data),
        // CAs that wrote a TeletexString meant UTF-8 or Latin-1, never T.61.
        _ => match str::from_utf8(value.data) {
            Ok(text) => Some(text.to_owned()),
            Err(_) => Some(value.data.iter().copied().map(char::from).collect()),
        },
    }
}

fn decode_utf16(bytes: &[u8]) -> Option<String> {
    let (units, []) = bytes.as_chunks() else {
        return None;
    };
    let units = units.iter().copied().map(u16::from_be_bytes);
    char::decode_utf16(units).map(Result::ok).collect()
}

fn decode_utf32(bytes: &[u8]) -> Option<String> {
    let (units, []) = bytes.as_chunks() else {
        return None;
    };
    let units = units.iter().copied().map(u32::from_be_bytes);
    units.map(char::from_u32).collect()
}

#[cfg(test)]
mod tests {
    use const_oid::db::rfc8410::ID_ED_25519;

    use super::*;

    #[test]
    fn an_oid_with_a_padded_arc_is_the_same_oid() {
        let padded = ObjectIdentifier::from_bytes(&[43, 101, 0x80, 112]).unwrap();
        assert_ne!(padded, ID_ED_25519);
        assert_eq!(shortest_oid(padded), ID_ED_25519);
    }
}
