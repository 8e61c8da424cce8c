//! How values are written between the brackets (section 4).
//!
//! Plain text is percent-encoded in the usual way. A value that is a URL may have escapes of its
//! own, which must survive. So only the characters that would confuse the crypto URL are escaped
//! in it, and only their escapes are undone.

use data_encoding::HEXLOWER;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

/// The length of an escape such as `%5B`.
pub(super) const ESCAPE_LEN: usize = 3;

/// The punctuation that the grammar's `crypto-char` allows, beside letters, digits and escapes.
const CRYPTO_CHARS: &[u8] = b"-_.!~*'()/?#;:@&+$";

/// Every character that must be escaped in text.
const NOT_CRYPTO_CHARS: AsciiSet = {
    let mut set = NON_ALPHANUMERIC.remove(CRYPTO_CHARS[0]);
    let mut index = 1;
    while index < CRYPTO_CHARS.len() {
        set = set.remove(CRYPTO_CHARS[index]);
        index += 1;
    }
    set
};

/// The escapes that belong to the crypto URL. Any other escape in a URL value is that URL's own.
const OUR_ESCAPES: [(char, &str); 5] = [
    ('[', "%5B"),
    (']', "%5D"),
    ('=', "%3D"),
    (',', "%2C"),
    ('%', "%25"),
];

/// Whether `text` may stand between the brackets as it is.
pub(super) fn is_escaped(text: &str) -> bool {
    let bytes = text.as_bytes();
    bytes.iter().enumerate().all(|(at, byte)| match byte {
        b'%' => bytes
            .get(at + 1..at + ESCAPE_LEN)
            .is_some_and(|digits| digits.iter().all(u8::is_ascii_hexdigit)),
        _ => byte.is_ascii_alphanumeric() || CRYPTO_CHARS.contains(byte),
    })
}

pub(super) fn escape_text(text: &str) -> String {
    utf8_percent_encode(text, &NOT_CRYPTO_CHARS).to_string()
}

/// `None` if the escapes do not spell UTF-8.
pub(super) fn unescape_text(text: &str) -> Option<String> {
    Some(percent_decode_str(text).decode_utf8().ok()?.into_owned())
}

pub(super) fn escape_url(url: &str) -> String {
    let mut escaped = String::new();
    for (at, c) in url.char_indices() {
        // A `%` is escaped only where `unescape_url` would take it for one of our escapes.
        let is_harmless = c == '%' && our_escape(&url[at..]).is_none();
        match OUR_ESCAPES.iter().find(|(plain, _)| *plain == c) {
            Some((_, escape)) if !is_harmless => escaped.push_str(escape),
            _ => escaped.push(c),
        }
    }
    escaped
}

pub(super) fn unescape_url(escaped: &str) -> String {
    let mut url = String::new();
    let mut rest = escaped;
    while let Some(first) = rest.chars().next() {
        if let Some(plain) = our_escape(rest) {
            url.push(plain);
            rest = &rest[ESCAPE_LEN..];
        } else {
            url.push(first);
            rest = &rest[first.len_utf8()..];
        }
    }
    url
}

/// If `text` starts with one of [`OUR_ESCAPES`], the character that it stands for.
pub(super) fn our_escape(text: &str) -> Option<char> {
    let start = text.get(..ESCAPE_LEN)?;
    OUR_ESCAPES
        .iter()
        .find(|(_, escape)| start.eq_ignore_ascii_case(escape))
        .map(|(plain, _)| *plain)
}

/// Writes a binary value in groups of four hex digits, such as `4ca4.b169`.
pub(in crate::crypto_url) fn dotted_hex(bytes: &[u8]) -> String {
    let groups: Vec<_> = bytes.chunks(2).map(|pair| HEXLOWER.encode(pair)).collect();
    groups.join(".")
}
