//! Reads what stands before a URL's `@`, which is either a login or an HTTPSY key-id, and keeps
//! logins out of messages.
//!
//! The command compiles this file too, so that both read a URL alike. It can therefore use nothing
//! else of the library's.
#![allow(dead_code, reason = "which parts are used depends on the features")]

use std::borrow::Cow;
use std::ops::Range;

/// The lengths of a key-id in base32: of a SHA-1 hash, and of a SHA-256 hash.
const KEY_ID_LENGTHS: [usize; 2] = [32, 52];

/// The `user` or `user:password` of an authority, if it has one.
///
/// Text that starts with `+` is taken for a key-id, even a malformed one, unless it has a password,
/// as `+4917:secret` does. Text that starts with a whole key-id is never a login, with a password
/// or without. Otherwise a URL could look like an HTTPSY URL, and yet go to its server unchecked.
pub(crate) fn of(authority: &str) -> Option<&str> {
    let (user_info, _) = authority.rsplit_once('@')?;
    let is_key_id = user_info
        .strip_prefix('+')
        .is_some_and(|rest| !rest.contains(':') || starts_with_key_id(rest));
    if is_key_id { None } else { Some(user_info) }
}

/// The `+KEYID` of an authority that claims to have one, without its locators. It may be malformed.
pub(crate) fn key_id_of(authority: &str) -> Option<&str> {
    if !authority.starts_with('+') || of(authority).is_some() {
        return None;
    }
    authority.split(['@', ';']).next()
}

/// A URL for a message, with `...` in place of whatever may be a login. It need not be well-formed.
pub(crate) fn hide(url: &str) -> Cow<'_, str> {
    let Some(last_at) = url.rfind('@') else {
        return url.into();
    };
    let start = authority_start(&url[..last_at]);
    let authority = url[start..]
        .split(['/', '?', '#'])
        .next()
        .unwrap_or_default();

    let has_login = match authority.rsplit_once('@') {
        Some((user_info, _)) => of(authority).is_some() || user_info.contains(':'),
        // A raw `/`, `?` or `#` in a password ends the authority early. The start of the password
        // then looks like a port that is no number.
        None => has_invalid_port(authority),
    };
    if has_login {
        elide(url, start..last_at)
    } else {
        url.into()
    }
}

/// As [`hide`], for a URL that has failed to parse. There even a valid port, as in
/// `user:123/secret@host`, may be the start of a password.
pub(crate) fn hide_in_malformed(url: &str) -> Cow<'_, str> {
    let Some(last_at) = url.rfind('@') else {
        return url.into();
    };
    let start = authority_start(&url[..last_at]);
    if url[start..last_at].contains(':') {
        elide(url, start..last_at)
    } else {
        hide(url)
    }
}

/// Replaces a range of `url` with `...`.
fn elide(url: &str, range: Range<usize>) -> Cow<'_, str> {
    format!("{}...{}", &url[..range.start], &url[range.end..]).into()
}

/// The index after the first `//`. It is 0 if there is none, or if the `//` is itself part of a
/// login or a path.
fn authority_start(url: &str) -> usize {
    let Some((before, _)) = url.split_once("//") else {
        return 0;
    };
    let is_scheme = before.ends_with(':') && !before.contains(['/', '?', '#', '@']);
    if before.is_empty() || is_scheme {
        before.len() + "//".len()
    } else {
        0
    }
}

/// Whether the host is followed by a colon, and then by anything but a port number.
fn has_invalid_port(host_and_port: &str) -> bool {
    // The colons of an IPv6 address do not count.
    let ipv6 = host_and_port
        .strip_prefix('[')
        .and_then(|rest| rest.split_once(']'));
    let rest = match ipv6 {
        Some((_address, after)) => after,
        None => host_and_port,
    };
    rest.split_once(':')
        .is_some_and(|(_, port)| port.parse::<u16>().is_err())
}

fn starts_with_key_id(text: &str) -> bool {
    let name = text.split([':', ';', '@']).next().unwrap_or_default();
    let is_base32 = |byte: u8| byte.is_ascii_alphabetic() || (b'2'..=b'7').contains(&byte);
    KEY_ID_LENGTHS.contains(&name.len()) && name.bytes().all(is_base32)
}

#[cfg(test)]
mod tests {
    use super::*;

    const KEY_ID: &str = "+abcdefghijklmnopqrstuvwxyz234567";

    #[test]
    fn an_authority_has_a_login_or_a_key_id_and_never_both() {
        for (authority, login, key_id) in [
            ("host:80", None, None),
            ("user@host", Some("user"), None),
            ("+4917:secret@host", Some("+4917:secret"), None),
            ("+49@17:secret@host:80", Some("+49@17:secret"), None),
            ("+cut@host:80", None, Some("+cut")),
            (KEY_ID, None, Some(KEY_ID)),
            (&format!("{KEY_ID}@host:80"), None, Some(KEY_ID)),
            (&format!("{KEY_ID};other:80@host"), None, Some(KEY_ID)),
            (
                &format!("{KEY_ID}:@host"),
                None,
                Some(&format!("{KEY_ID}:")),
            ),
        ] {
            assert_eq!(of(authority), login, "{authority}");
            assert_eq!(key_id_of(authority), key_id, "{authority}");
        }
    }

    #[test]
    fn a_password_is_hidden_however_it_is_written() {
        for password in [
            "secret", "se/cret", "se?cret", "se#cret", "se@cret", "se@cr/et", "se cret",
            "se//cret", "se]cr/et",
        ] {
            for (start, user) in [
                ("http://", "u"),
                ("crypto:https://", "+4917"),
                ("//", ""),
                ("", "u"),
            ] {
                let url = format!("{start}{user}:{password}@host/a");
                assert_eq!(hide(&url), format!("{start}...@host/a"), "{url}");
            }
        }
        for url in [
            "http://host:80/@scope/a",
            "http://[::1]/?to=a@b",
            &format!("httpsy://{KEY_ID}@host:80/a@b"),
        ] {
            assert_eq!(hide(url), url);
        }
        assert_eq!(
            hide_in_malformed("http://u:123/secret@host/a b"),
            "http://...@host/a b"
        );
    }
}
