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
        let pattern = self.0.as_str();
        let id = id.as_str();

        if let Some(domain) = pattern.strip_prefix('*') {
            id.strip_suffix(domain).is_some_and(is_label)
        } else if let Some(base) = pattern.strip_suffix('*') {
            id.strip_prefix(base)
                .is_some_and(|path| path.split('/').all(is_segment))
        } else {
            id == pattern
        }
    }
}

impl FromStr for IdPattern {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let is_valid = if let Some(domain) = text.strip_prefix("*.") {
            domain.split('.').all(is_label)
        } else if let Some(base) = text.strip_suffix("/*") {
            // The star must stand for a path. In `spiffe://*`, for one, it would stand for a host.
            !base.is_empty() && !base.ends_with(['/', ':']) && !base.contains(['*', '?', '#'])
        } else {
            !text.contains('*')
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

/// Whether `text` is one label of a DNS name, which has at most 63 bytes.
fn is_label(text: &str) -> bool {
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-_".contains(&byte);
    (1..=63).contains(&text.len()) && text.bytes().all(is_allowed)
}

/// Whether `text` is a path segment (RFC 3986, section 3.3) that stays below its base.
///
/// An application might decode the segment, split it at a backslash or a semicolon, and resolve a
/// `..` in the result. So no such part may be a dot segment.
fn is_segment(text: &str) -> bool {
    let is_allowed =
        |byte: u8| byte.is_ascii_alphanumeric() || b"-._~%!$&'()*+,;=:@".contains(&byte);
    let decoded = percent_decode_str(text).decode_utf8_lossy();
    let hides_dot_segment = decoded
        .split(['/', '\\', ';'])
        .any(|part| matches!(part, "." | ".."));

    !text.is_empty() && text.bytes().all(is_allowed) && !hides_dot_segment
}

impl Trust {
    /// Fails if this trust lets a peer choose its own id, since a pattern would then keep nobody
    /// out.
    pub(super) fn check_binds_ids(&self) -> Result<(), Error> {
        let cause = if !self.first_use.is_empty() {
            "under trust on first use, strangers choose their ids"
        } else if self.has_only_pins() && self.pins.has_lone_key() {
            "the holder of a lone bare public key chooses its id, so bind the key to one"
        } else {
            return Ok(());
        };
        Err(Error::new(
            ErrorKind::NotAllowed,
            format_args!("peers cannot be allowed by their ids: {cause}"),
        ))
    }

    /// Checks that one of `patterns` admits a peer that this trust has accepted.
    pub(super) fn check_allowed(&self, id: &PeerId, patterns: &[IdPattern]) -> Result<(), Error> {
        // The trust may have been replaced since the patterns were set.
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
            let error = pattern.parse::<IdPattern>().unwrap_err().to_string();
            let reason = match pattern {
                "" => "it must have 1 to 255 characters",
                _ => "a * may only start a DNS name",
            };
            assert!(error.contains(reason), "{error}");
        }
    }
}
