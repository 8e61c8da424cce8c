//! A walk over ASN.1, for the few structures that are cheaper to step through than to parse.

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
        let (rest, any) = Any::from_ber(input).ok().filter(|_| found.len() < MAX_ELEMENTS)?;
        let raw = &input[..input.len() - rest.len()];
        found.push(Element { raw, content: any.data, class: any.class(), tag: any.tag() });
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

/// The size of a positive INTEGER.
pub(super) fn integer_bits(content: &[u8]) -> usize {
    let start = content.iter().position(|byte| *byte != 0);
    start.map_or(0, |start| (content.len() - start) * 8 - content[start].leading_zeros() as usize)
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
            (units, []) => units.iter().map(|unit| char::from_u32(u32::from_be_bytes(*unit))).collect(),
            _ => None,
        },
        // CAs that wrote a TeletexString meant UTF-8 or Latin-1, never T.61.
        _ => Some(
            str::from_utf8(bytes)
                .map_or_else(|_| bytes.iter().map(|byte| char::from(*byte)).collect(), str::to_owned),
        ),
    }
}
