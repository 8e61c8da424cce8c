//! A walk over ASN.1, for the few structures that are cheaper to step through than to parse.

use std::ops::Range;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use x509_parser::asn1_rs::{Any, Class, FromBer, Tag};

/// One value: `raw` has its header, `content` has not.
#[derive(Clone, Copy)]
pub(crate) struct Element<'a> {
    pub(crate) raw: &'a [u8],
    pub(crate) content: &'a [u8],
    class: Class,
    tag: Tag,
}

impl<'a> Element<'a> {
    pub(crate) fn is(&self, tag: Tag) -> bool {
        self.class == Class::Universal && self.tag == tag
    }

    pub(crate) fn is_context(&self, number: u32) -> bool {
        self.class == Class::ContextSpecific && self.tag.0 == number
    }

    /// `None` if a child is damaged.
    pub(crate) fn children(&self) -> Option<Vec<Element<'a>>> {
        elements(self.content)
    }
}

/// The values that `input` consists of.
pub(crate) fn elements(mut input: &[u8]) -> Option<Vec<Element<'_>>> {
    // Far above any real structure, and keeps a run of empty values from filling memory.
    const MAX_ELEMENTS: usize = 1 << 20;
    let mut found = Vec::new();
    while !input.is_empty() {
        let (rest, any) = Any::from_ber(input)
            .ok()
            .filter(|_| found.len() < MAX_ELEMENTS)?;
        let raw = &input[..input.len() - rest.len()];
        found.push(Element {
            raw,
            content: any.data,
            class: any.class(),
            tag: any.tag(),
        });
        input = rest;
    }
    Some(found)
}

/// The fields of the one SEQUENCE that `input` is.
pub(crate) fn fields(input: &[u8]) -> Option<Vec<Element<'_>>> {
    match elements(input)?[..] {
        [only] if only.is(Tag::Sequence) => only.children(),
        _ => None,
    }
}

/// Identifier octets.
pub(super) mod tag {
    pub(in crate::pki) const BOOLEAN: u8 = 1;
    pub(in crate::pki) const INTEGER: u8 = 2;
    pub(in crate::pki) const BIT_STRING: u8 = 3;
    pub(in crate::pki) const OCTET_STRING: u8 = 4;
    pub(in crate::pki) const OID: u8 = 6;
    pub(in crate::pki) const ENUMERATED: u8 = 10;
    pub(in crate::pki) const SEQUENCE: u8 = 0x30;
    pub(in crate::pki) const SET: u8 = 0x31;
}

pub(super) struct Split<'a> {
    tag: u8,
    pub(super) content: &'a [u8],
    pub(super) rest: &'a [u8],
}

/// The first value of DER, and what follows. Unlike [`elements`] it allocates nothing, which a long
/// CRL needs.
pub(super) fn split(input: &[u8]) -> Option<Split<'_>> {
    let (tag, len, rest) = match *input {
        [tag, len @ ..=0x7f, ref rest @ ..] => (tag, usize::from(len), rest),
        [tag, size @ 0x81..=0x84, ref rest @ ..] => {
            let (len, rest) = rest.split_at_checked(usize::from(size & 7))?;
            (
                tag,
                len.iter()
                    .fold(0, |len, digit| len << 8 | usize::from(*digit)),
                rest,
            )
        }
        _ => return None,
    };
    let (content, rest) = rest.split_at_checked(len)?;
    Some(Split { tag, content, rest })
}

/// Takes the first value off `input` if it has this tag, and gives its content.
pub(super) fn take<'a>(input: &mut &'a [u8], tag: u8) -> Option<&'a [u8]> {
    let first = split(input).filter(|first| first.tag == tag)?;
    *input = first.rest;
    Some(first.content)
}

/// A value whose content is `parts` in a row.
pub(super) fn encode(tag: u8, parts: &[&[u8]]) -> Vec<u8> {
    let len: usize = parts.iter().map(|part| part.len()).sum();
    let digits = &len.to_be_bytes()[len.leading_zeros() as usize / 8..];
    let mut value = match u8::try_from(len) {
        Ok(len @ ..0x80) => vec![tag, len],
        _ => [&[tag, 0x80 | digits.len() as u8], digits].concat(),
    };
    parts.iter().for_each(|part| value.extend_from_slice(part));
    value
}

/// Where `part` is in `whole`, of which it is a slice.
pub(super) fn range_in(whole: &[u8], part: &[u8]) -> Option<Range<usize>> {
    let start = part.as_ptr().addr().checked_sub(whole.as_ptr().addr())?;
    Some(start..start + part.len()).filter(|range| range.end <= whole.len())
}

/// An INTEGER's content without the padding that DER forbids and some CAs write.
pub(super) fn shortest_integer(mut content: &[u8]) -> &[u8] {
    while let [0, ..0x80, ..] | [0xff, 0x80..=0xff, ..] = content {
        content = &content[1..];
    }
    content
}

/// A time before 1970 becomes 1970.
pub(super) fn system_time(timestamp: i64) -> SystemTime {
    UNIX_EPOCH + Duration::from_secs(timestamp.try_into().unwrap_or(0))
}

/// The size of a positive INTEGER.
pub(super) fn integer_bits(content: &[u8]) -> usize {
    let start = content.iter().position(|byte| *byte != 0);
    start.map_or(0, |start| {
        (content.len() - start) * 8 - content[start].leading_zeros() as usize
    })
}

/// The text of any ASN.1 string type.
pub(super) fn string(value: &Any<'_>) -> Option<String> {
    let bytes = value.data;
    match value.tag() {
        Tag::BmpString => match bytes.as_chunks() {
            (units, []) => char::decode_utf16(units.iter().map(|unit| u16::from_be_bytes(*unit)))
                .map(Result::ok)
                .collect(),
            _ => None,
        },
        Tag::UniversalString => match bytes.as_chunks() {
            (units, []) => units
                .iter()
                .map(|unit| char::from_u32(u32::from_be_bytes(*unit)))
                .collect(),
            _ => None,
        },
        // CAs that wrote a TeletexString meant UTF-8 or Latin-1, never T.61.
        _ => Some(str::from_utf8(bytes).map_or_else(
            |_| bytes.iter().map(|byte| char::from(*byte)).collect(),
            str::to_owned,
        )),
    }
}
