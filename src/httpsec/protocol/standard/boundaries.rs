//! Rules that keep each value of a transcript in its own field.
//!
//! A transcript joins its fields with colons, and URLs, dates and headers have colons too. Without
//! these rules one transcript, and so one MAC or signature, would stand for several messages: an
//! attacker could move text from one field to the next. The specification has no such rules. Both
//! ends apply them, and `docs/standard.md` lists them.

use http::HeaderName;
use http::header::{
    CONTENT_ENCODING, CONTENT_LOCATION, CONTENT_TYPE, ETAG, EXPIRES, LAST_MODIFIED,
};
use memchr::{memchr_iter, memchr2_iter};

use super::{CIPHER_CODING, Dialect, Group};
use crate::error::Escaped;
use crate::httpsec::Error;

/// The length of a digest or a nonce in a transcript: 32 bytes in base64, and a colon.
const HASH_FIELD_LEN: usize = 45;

/// Checks the canonical form of a header that is under a MAC or a signature.
pub(super) fn check_header(name: &HeaderName, value: &[u8], dialect: Dialect) -> Result<(), Error> {
    let refuse = |rule: &str| {
        let value = String::from_utf8_lossy(value);
        let value = Escaped(&value);
        Error::malformed(format_args!(
            "the {name} header \"{value}\" may have text that belongs to another: {rule}"
        ))
    };

    check_colons(name, value).map_err(refuse)?;

    // Secarta's transcript leaves absent fields out, so the cipher's coding could move to any other
    // header, and the ciphertext would then pass as the body.
    if dialect == Dialect::Secarta && name != CONTENT_ENCODING && names_the_cipher(value) {
        return Err(refuse("it names the cipher"));
    }
    Ok(())
}

/// Applies a header's rule for colons, and returns the rule's wording if `value` breaks it.
///
/// Together the rules leave only one way to read a standard transcript, from its end backwards.
fn check_colons(name: &HeaderName, value: &[u8]) -> Result<(), &'static str> {
    let require = |holds: bool, rule| if holds { Ok(()) } else { Err(rule) };
    let colons = || value.iter().filter(|byte| **byte == b':').count();

    match *name {
        // `check_expires` demands a date. `Content-Location` is the first header, so it gets
        // whatever text the others leave.
        CONTENT_LOCATION | EXPIRES => Ok(()),
        CONTENT_TYPE => require(
            has_only_quoted_colons(value),
            "quotes must come in pairs, around any colon",
        ),
        LAST_MODIFIED => {
            let has_colons_of_a_date = colons() == 2 && !value.ends_with(b":");
            require(
                value.is_empty() || has_colons_of_a_date,
                "it must be one date",
            )
        }
        // The field before it is `Content-MD5`, which is empty or ends in `=`. No piece of an
        // entity tag may look like that.
        ETAG => {
            let could_hold_md5 = value.starts_with(b":")
                || value.windows(2).any(|pair| matches!(pair, b"::" | b"=:"));
            require(!could_hold_md5, "no colon may come first, or behind : or =")
        }
        _ if name == "content-md5" => {
            let is_empty_or_padded = value.is_empty() || value.ends_with(b"=");
            require(colons() == 0 && is_empty_or_padded, "it must be base64")
        }
        _ => require(colons() == 0, "it may have no colon"),
    }
}

/// Whether quotes come in pairs, and every colon is between a pair.
///
/// If so, the text behind any of the colons has an odd number of quotes. That text breaks this
/// rule, so it cannot pass for the whole field.
fn has_only_quoted_colons(value: &[u8]) -> bool {
    let mut is_quoted = false;
    for at in memchr2_iter(b'"', b':', value) {
        match value[at] {
            b'"' => is_quoted = !is_quoted,
            b':' if !is_quoted => return false,
            _ => {}
        }
    }
    !is_quoted
}

fn names_the_cipher(value: &[u8]) -> bool {
    value
        .windows(CIPHER_CODING.len())
        .any(|window| window.eq_ignore_ascii_case(CIPHER_CODING.as_bytes()))
}

/// Refuses a URL that holds what looks like a digest between two colons.
///
/// The digest is the field behind the URL. An attacker who can choose the end of a URL, as through
/// `Location`, could otherwise write the remaining fields of another request into it.
pub(super) fn check_url(url: &str) -> Result<(), Error> {
    let url = url.as_bytes();
    if url.len() > HASH_FIELD_LEN
        && memchr_iter(b':', url).any(|colon| starts_with_hash_field(&url[colon + 1..]))
    {
        return Err(Error::malformed(
            "the URL has text that could pass for a digest; escape its colons as %3A",
        ));
    }
    Ok(())
}

/// Refuses the transcript of a handshake unless it has exactly one group followed by a nonce.
///
/// That pair is where the requester's half ends. With a second pair inside a directive, a stranger
/// could have the responder sign text that a requester would take for the responder's own half.
pub(super) fn check_initialization(transcript: &[u8]) -> Result<(), Error> {
    let pairs = memchr_iter(b':', transcript)
        .filter(|colon| starts_with_group_and_nonce(&transcript[colon + 1..]))
        .count();
    if pairs != 1 {
        return Err(Error::malformed(
            "a directive has text that could pass for the group and the nonce",
        ));
    }
    Ok(())
}

fn starts_with_group_and_nonce(text: &[u8]) -> bool {
    Group::ALL
        .into_iter()
        .filter_map(|group| text.strip_prefix(group.name().as_bytes()))
        .filter_map(|rest| rest.strip_prefix(b":"))
        .any(starts_with_hash_field)
}

/// Whether `text` starts with 32 bytes in base64, and then a colon.
fn starts_with_hash_field(text: &[u8]) -> bool {
    let Some([digits @ .., b'=', b':']) = text.first_chunk::<HASH_FIELD_LEN>() else {
        return false;
    };
    digits
        .iter()
        .all(|byte| byte.is_ascii_alphanumeric() || matches!(byte, b'+' | b'/'))
}

#[cfg(test)]
mod tests {
    use super::super::transcript::HEADERS;
    use super::*;

    /// In how many ways `text` can be split at colons into valid values of the headers `names`.
    fn readings(text: &str, names: &[HeaderName]) -> usize {
        let fits = |value: &str| match names[0] {
            EXPIRES => value == "h:m:s",
            _ => check_header(&names[0], value.as_bytes(), Dialect::Standard).is_ok(),
        };
        match names {
            [_] => fits(text).into(),
            _ => text
                .match_indices(':')
                .filter(|(at, _)| fits(&text[..*at]))
                .map(|(at, _)| readings(&text[at + 1..], &names[1..]))
                .sum(),
        }
    }

    #[test]
    fn the_headers_of_a_response_can_be_read_in_one_way() {
        let choices: [&[&str]; 8] = [
            &["", "/a", "http://[::1]:8/a=:b", "::::h:m:s:::a/b;c=\""],
            &["", "AA=="],
            &["", "\"a\"", "W/\"sha256:a\"", "h:m:s", "a:", "AA=="],
            &["", "h:m:s"],
            &["h:m:s"],
            &["", "gzip;br"],
            &["", "bytes0-1/2"],
            &[
                "",
                "a/b",
                "a/b;c=\"::::h:m:s:::\"",
                "a/b;c=\"h:m:s:::\";d=\"\"",
            ],
        ];
        let extend = |texts: Vec<String>, values: &[&str]| {
            texts
                .iter()
                .flat_map(|text| values.iter().map(move |value| format!("{text}:{value}")))
                .collect()
        };
        for text in choices.into_iter().fold(vec![String::new()], extend) {
            assert_eq!(readings(&text[1..], &HEADERS), 1, "{text}");
        }
    }
}
