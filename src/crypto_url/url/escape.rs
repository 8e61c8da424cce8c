//! How values are written between the brackets (section 4).

use data_encoding::HEXLOWER;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

const CRYPTO_CHARS: &[u8] = b"-_.!~*'()/?#;:@&+$";

const NOT_CRYPTO_CHARS: AsciiSet = {
    let (mut set, mut index) = (NON_ALPHANUMERIC.remove(CRYPTO_CHARS[0]), 1);
    while index < CRYPTO_CHARS.len() {
        set = set.remove(CRYPTO_CHARS[index]);
        index += 1;
    }
    set
};

/// The escapes that belong to the crypto URL. Any other in a URL value is that URL's own, and
/// stays.
const OUR_ESCAPES: [(char, &str); 5] = [
    ('[', "%5B"),
    (']', "%5D"),
    ('=', "%3D"),
    (',', "%2C"),
    ('%', "%25"),
];

pub(super) fn is_escaped(text: &str) -> bool {
    let bytes = text.as_bytes();
    bytes.iter().enumerate().all(|(at, byte)| match byte {
        b'%' => bytes
            .get(at + 1..at + 3)
            .is_some_and(|digits| digits.iter().all(u8::is_ascii_hexdigit)),
        _ => byte.is_ascii_alphanumeric() || CRYPTO_CHARS.contains(byte),
    })
}

pub(super) fn escape_text(text: &str) -> String {
    utf8_percent_encode(text, &NOT_CRYPTO_CHARS).to_string()
}

pub(super) fn unescape_text(text: &str) -> Option<String> {
    Some(percent_decode_str(text).decode_utf8().ok()?.into_owned())
}

pub(super) fn escape_url(url: &str) -> String {
    let escape = |(at, c): (usize, char)| match OUR_ESCAPES.iter().find(|(plain, _)| *plain == c) {
        Some((_, escape)) if c != '%' || our_escape(&url[at..]).is_some() => escape,
        _ => &url[at..at + c.len_utf8()],
    };
    url.char_indices().map(escape).collect()
}

pub(super) fn unescape_url(mut rest: &str) -> String {
    let mut url = String::new();
    while let Some(first) = rest.chars().next() {
        let (c, len) = our_escape(rest).map_or((first, first.len_utf8()), |plain| (plain, 3));
        url.push(c);
        rest = &rest[len..];
    }
    url
}

/// The character whose escape `text` starts with.
pub(super) fn our_escape(text: &str) -> Option<char> {
    let start = text.get(..3)?;
    OUR_ESCAPES
        .iter()
        .find(|(_, escape)| start.eq_ignore_ascii_case(escape))
        .map(|(plain, _)| *plain)
}

pub(in crate::crypto_url) fn dotted_hex(bytes: &[u8]) -> String {
    bytes
        .chunks(2)
        .map(|group| HEXLOWER.encode(group))
        .collect::<Vec<_>>()
        .join(".")
}
