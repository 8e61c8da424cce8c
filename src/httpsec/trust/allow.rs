//! Admitting only some of the trusted peers.

use std::fmt;
use std::str::FromStr;

use percent_encoding::percent_decode_str;

use super::Trust;
use crate::ParseError;
use crate::httpsec::{Error, ErrorKind, PeerId};

/// The ids that [`allow_only`](crate::HttpsecServerLayer::allow_only) admits. It matches an id
/// whole, and case matters.
///
/// | Pattern | Matches | Does not match |
/// |---|---|---|
/// | `bob.example.com` | That id | |
/// | `*.example.com` | One more label: `bob.example.com` | `a.b.example.com`, `eve@x.example.com` |
/// | `spiffe://prod/*` | One path segment or more: `spiffe://prod/ns/billing` | `spiffe://prod/../test` |
///
/// Any other `*` is an error.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct IdPattern(PeerId);

impl IdPattern {
    /// Whether the whole of `id` matches.
    pub fn matches(&self, id: &PeerId) -> bool {
        let (pattern, id) = (self.0.as_str(), id.as_str());
        match (pattern.strip_prefix('*'), pattern.strip_suffix('*')) {
            (Some(domain), _) => id.strip_suffix(domain).is_some_and(is_label),
            (_, Some(base)) => id
                .strip_prefix(base)
                .is_some_and(|path| path.split('/').all(is_segment)),
            (None, None) => id == pattern,
        }
    }
}

impl FromStr for IdPattern {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let is_valid = match (text.strip_prefix("*."), text.strip_suffix("/*")) {
            (Some(domain), _) => domain.split('.').all(is_label),
            // In `spiffe://*` the star would be no path.
            (_, Some(base)) => {
                !base.is_empty() && !base.ends_with(['/', ':']) && !base.contains(['*', '?', '#'])
            }
            (None, None) => !text.contains('*'),
        };
        if !is_valid {
            let cause = "a * may only start a DNS name, as in *.example.com, or end a path, as in spiffe://prod/*";
            return Err(ParseError::new("a pattern of ids", text, cause));
        }
        text.parse().map(Self)
    }
}

impl fmt::Display for IdPattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

fn is_label(text: &str) -> bool {
    (1..=63).contains(&text.len())
        && text
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
}

/// RFC 3986's, and none that an application might resolve to somewhere else.
fn is_segment(text: &str) -> bool {
    let is_allowed =
        |byte: u8| byte.is_ascii_alphanumeric() || b"-._~%!$&'()*+,;=:@".contains(&byte);
    let decoded = percent_decode_str(text).decode_utf8_lossy();
    !text.is_empty()
        && text.bytes().all(is_allowed)
        && decoded
            .split(['/', '\\', ';'])
            .all(|part| !matches!(part, "." | ".."))
}

impl Trust {
    /// A pattern means nothing where a peer can take any id that it likes.
    pub(super) fn check_binds_ids(&self) -> Result<(), Error> {
        let has_pins_alone = self.roots.is_empty() && self.sources.is_empty();
        let cause = if !self.first_use.is_empty() {
            "under trust on first use, strangers choose their ids"
        } else if has_pins_alone && self.pins.has_lone_key() {
            "the holder of a lone bare public key chooses its id, so bind the key to one"
        } else {
            return Ok(());
        };
        Err(Error::new(
            ErrorKind::NotAllowed,
            format_args!("peers cannot be allowed by their ids: {cause}"),
        ))
    }

    /// Whether `patterns` admit a peer that this trust has accepted.
    pub(super) fn check_allowed(&self, id: &PeerId, patterns: &[IdPattern]) -> Result<(), Error> {
        self.check_binds_ids()?;
        if patterns.iter().any(|pattern| pattern.matches(id)) {
            return Ok(());
        }
        Err(Error::new(
            ErrorKind::NotAllowed,
            format_args!("{id} is trusted, but not allowed here"),
        ))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[track_caller]
    fn check(pattern: &str, matching: &[&str], others: &[&str]) {
        let pattern: IdPattern = pattern.parse().unwrap();
        for id in matching.iter().chain(others) {
            assert_eq!(
                pattern.matches(&id.parse().unwrap()),
                matching.contains(id),
                "{id}"
            );
        }
    }

    #[test]
    fn an_id_matches_only_itself() {
        check(
            "bob@example.com",
            &["bob@example.com"],
            &["Bob@example.com", "xbob@example.com", "bob@example.com.x"],
        );
    }

    #[test]
    fn a_leading_star_is_one_label() {
        let others = [
            "example.com",
            ".example.com",
            "*.example.com",
            "badexample.com",
            "a.b.example.com",
            "eve@x.example.com",
            "spiffe://evil/x.example.com",
            "urn:x.example.com",
            "bob.example.com.evil",
        ];
        check(
            "*.example.com",
            &["bob.example.com", "web-1.example.com"],
            &others,
        );
    }

    #[test]
    fn a_final_star_is_path_segments() {
        let tails = [
            "",
            "/",
            "/a/",
            "//a",
            "/.",
            "/../test/a",
            "/a/..",
            "/%2e%2E/a",
            "/..%2fa",
            "/a?b",
            "/a#b",
            "2/a",
        ];
        let others = tails.map(|tail| format!("spiffe://prod{tail}"));
        let matching = ["spiffe://prod/a", "spiffe://prod/ns/a.b/..c"];
        check(
            "spiffe://prod/*",
            &matching,
            &others.each_ref().map(String::as_str),
        );
    }

    #[test]
    fn any_other_star_is_an_error() {
        let patterns = [
            "*",
            "*.",
            "/*",
            "*/*",
            "*example.com",
            "a.*.com",
            "*.*.com",
            "bob*",
            "*@example.com",
            "*.a/*",
            "*.a@b",
            "spiffe://*",
            "spiffe:/*",
            "spiffe://*/a",
            "spiffe://a/*/*",
            "spiffe://a/b*",
            "spiffe://a?/*",
            "",
        ];
        for pattern in patterns {
            assert!(pattern.parse::<IdPattern>().is_err(), "{pattern}");
        }
    }
}
