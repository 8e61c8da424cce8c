//! What keeps each value in its field.
//!
//! A transcript joins its fields with colons, and URLs, dates and headers have colons too. Without
//! these rules one transcript, and so one MAC or signature, would stand for several messages. Both
//! ends apply them.

use http::HeaderName;
use http::header::{CONTENT_LOCATION, CONTENT_TYPE, ETAG, EXPIRES, LAST_MODIFIED};
use memchr::memchr_iter;

use super::{CIPHER_CODING, Dialect, Group};
use crate::error::Escaped;
use crate::httpsec::Error;

/// 32 bytes in base64, and the colon behind them.
const HASH_FIELD_LEN: usize = 45;

/// Checks a header's canonical form. The rules let a standard transcript be read from its end in
/// only one way.
pub(super) fn check_header(name: &HeaderName, value: &[u8], dialect: Dialect) -> Result<(), Error> {
    let colons = || value.iter().filter(|byte| **byte == b':').count();
    let (is_in_place, rule) = match *name {
        // `check_expires` demands a date, and `Content-Location` takes what the others leave.
        CONTENT_LOCATION | EXPIRES => (true, ""),
        CONTENT_TYPE => (
            has_only_quoted_colons(value),
            "quotes must come in pairs, around any colon",
        ),
        LAST_MODIFIED => (
            value.is_empty() || (colons() == 2 && !value.ends_with(b":")),
            "it must be one date",
        ),
        // No piece of it can pass for `Content-MD5`, the field before it.
        ETAG => (
            !value.starts_with(b":") && !value.windows(2).any(|pair| matches!(pair, b"::" | b"=:")),
            "no colon may come first, or behind : or =",
        ),
        _ if name == "content-md5" => (
            colons() == 0 && value.last().is_none_or(|last| *last == b'='),
            "it must be base64",
        ),
        _ => (colons() == 0, "it may have no colon"),
    };
    // With absent fields left out, the coding could move to any header and its ciphertext pass as
    // the body.
    let has_moved_coding = dialect == Dialect::Secarta
        && name != http::header::CONTENT_ENCODING
        && value
            .windows(CIPHER_CODING.len())
            .any(|at| at.eq_ignore_ascii_case(CIPHER_CODING.as_bytes()));
    if is_in_place && !has_moved_coding {
        return Ok(());
    }
    let (value, rule) = (
        String::from_utf8_lossy(value),
        if is_in_place {
            "it names the cipher"
        } else {
            rule
        },
    );
    let value = Escaped(&value);
    Err(Error::malformed(format_args!(
        "the {name} header \"{value}\" may have text that belongs to another: {rule}"
    )))
}

/// Then no part of it that follows a colon passes too, since that part has an odd number of quotes.
fn has_only_quoted_colons(value: &[u8]) -> bool {
    if memchr::memchr2(b'"', b':', value).is_none() {
        return true;
    }
    let mut is_quoted = false;
    let are_quoted = value.iter().all(|byte| {
        is_quoted ^= *byte == b'"';
        is_quoted || *byte != b':'
    });
    are_quoted && !is_quoted
}

/// Whoever can choose the end of a URL, as through `Location`, must not be able to write the next
/// fields into it.
pub(super) fn check_url(url: &str) -> Result<(), Error> {
    let url = url.as_bytes();
    if url.len() > HASH_FIELD_LEN
        && memchr_iter(b':', url).any(|at| starts_with_hash_field(&url[at + 1..]))
    {
        return Err(Error::malformed(
            "the URL has text that could pass for a digest; escape its colons as %3A",
        ));
    }
    Ok(())
}

/// The group and the nonce are where the requester's half ends. With a second pair, a responder
/// would sign text of a stranger's that a requester takes for the responder's own half.
pub(super) fn check_initialization(transcript: &[u8]) -> Result<(), Error> {
    let is_end = |at: &usize| {
        let behind = |group: Group| {
            transcript[at + 1..]
                .strip_prefix(group.name().as_bytes())?
                .strip_prefix(b":")
        };
        Group::ALL
            .into_iter()
            .filter_map(behind)
            .any(starts_with_hash_field)
    };
    match memchr_iter(b':', transcript).filter(is_end).count() {
        1 => Ok(()),
        _ => Err(Error::malformed(
            "a directive has text that could pass for the group and the nonce",
        )),
    }
}

fn starts_with_hash_field(text: &[u8]) -> bool {
    let is_digit = |byte: &u8| byte.is_ascii_alphanumeric() || matches!(byte, b'+' | b'/');
    matches!(text.first_chunk::<HASH_FIELD_LEN>(), Some([digits @ .., b'=', b':']) if digits.iter().all(is_digit))
}

#[cfg(test)]
mod tests {
    use super::super::transcript::HEADERS;
    use super::*;

    /// In how many ways `text` can be the fields for `names`.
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
