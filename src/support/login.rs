//! The one rule for what stands before a URL's `@`: a login, or an HTTPSY key-id.
//!
//! The command compiles this file too, so it uses nothing of the library's.
#![allow(dead_code, reason = "which parts are used depends on the features")]

use std::borrow::Cow;

/// The `user` or `user:password` of an authority, if it has one.
///
/// What starts with `+` is a key-id, be it malformed, unless it has a password, as `+4917:secret`
/// does. What starts with a whole key-id is never a login, so that no URL looks like an HTTPSY one
/// and goes to a server unchecked.
pub(crate) fn of(authority: &str) -> Option<&str> {
    let (before, _) = authority.rsplit_once('@')?;
    let is_key_id = before
        .strip_prefix('+')
        .is_some_and(|rest| !rest.contains(':') || starts_with_key_id(rest));
    (!is_key_id).then_some(before)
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
        Some((before, _)) => of(authority).is_some() || before.contains(':'),
        // A password with a raw `/`, `?` or `#` looks like a port that is no number.
        None => {
            let after_ipv6 = authority
                .strip_prefix('[')
                .and_then(|rest| rest.split_once(']'));
            let host_and_port = after_ipv6.map_or(authority, |(_, after)| after);
            host_and_port
                .split_once(':')
                .is_some_and(|(_, port)| port.parse::<u16>().is_err())
        }
    };
    if has_login {
        format!("{}...{}", &url[..start], &url[last_at..]).into()
    } else {
        url.into()
    }
}

/// As [`hide`], for a URL that has failed to parse. In that, what looks like a port may be the
/// start of a password.
pub(crate) fn hide_in_malformed(url: &str) -> Cow<'_, str> {
    let Some(last_at) = url.rfind('@') else {
        return url.into();
    };
    let start = authority_start(&url[..last_at]);
    if url[start..last_at].contains(':') {
        format!("{}...{}", &url[..start], &url[last_at..]).into()
    } else {
        hide(url)
    }
}

/// What follows the first `//`, unless that is itself part of a login or a path.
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

/// A key-id has 32 or 52 characters of base32.
fn starts_with_key_id(text: &str) -> bool {
    let name = text.split([':', ';', '@']).next().unwrap_or_default();
    let is_base32 = |byte: u8| byte.is_ascii_alphabetic() || (b'2'..=b'7').contains(&byte);
    matches!(name.len(), 32 | 52) && name.bytes().all(is_base32)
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
            assert_eq!(
                (of(authority), key_id_of(authority)),
                (login, key_id),
                "{authority}"
            );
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
