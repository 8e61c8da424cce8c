//! Maps the URLs in a response from the upstream's address to the one that the caller used.

use http::header::{CONTENT_LOCATION, Entry, LOCATION};
use http::{HeaderMap, HeaderValue};

/// The start of a URL, as in `{scheme}://{authority}{prefix}`.
#[derive(Clone, Copy)]
pub(crate) struct Base<'a> {
    pub(crate) scheme: &'a str,
    pub(crate) authority: &'a str,
    /// A path with no slash at its end. It may be empty.
    pub(crate) prefix: &'a str,
}

impl Base<'_> {
    /// What follows the prefix in `url`, if `url` has exactly this origin and prefix. A URL that
    /// starts with `//` is taken to have this scheme.
    pub(crate) fn strip<'u>(&self, url: &'u str) -> Option<&'u str> {
        let (before_slashes, rest) = url.split_once("//")?;
        if !before_slashes.is_empty() {
            let scheme = before_slashes.strip_suffix(':')?;
            if !scheme.eq_ignore_ascii_case(self.scheme) {
                return None;
            }
        }

        let authority_len = rest.find(['/', '?', '#']).unwrap_or(rest.len());
        let (authority, path) = rest.split_at(authority_len);
        let own_authority = without_default_port(self.scheme, self.authority);
        if !without_default_port(self.scheme, authority).eq_ignore_ascii_case(own_authority) {
            return None;
        }

        strip_prefix(path, self.prefix)
    }
}

/// What follows `prefix` in `path`. Only whole segments match, so `/app` is no prefix of `/apple`.
pub(crate) fn strip_prefix<'a>(path: &'a str, prefix: &str) -> Option<&'a str> {
    path.strip_prefix(prefix)
        .filter(|rest| rest.is_empty() || rest.starts_with(['/', '?', '#']))
}

/// The URL of `rest` under `base`. With no base it is an absolute path, which keeps whichever
/// origin the caller used.
pub(crate) fn join(base: Option<Base<'_>>, rest: &str) -> String {
    let Some(base) = base else {
        return absolute_path(rest);
    };
    let needs_root = base.prefix.is_empty() && !rest.starts_with('/');
    let path_start = if needs_root { "/" } else { base.prefix };
    format!("{}://{}{path_start}{rest}", base.scheme, base.authority)
}

fn absolute_path(rest: &str) -> String {
    // `//host` is another host's URL. Browsers also read a backslash as a slash, and skip a tab. A
    // leading `/.` keeps such a path a path, and goes away when the reference is resolved.
    let could_name_host =
        rest.starts_with("//") || rest.starts_with("/\\") || rest.starts_with("/\t");
    if could_name_host {
        format!("/.{rest}")
    } else if rest.starts_with('/') {
        rest.to_owned()
    } else {
        format!("/{rest}")
    }
}

/// Replaces each URL in `Location` and `Content-Location` for which `map` returns another.
pub(crate) fn rewrite(headers: &mut HeaderMap, map: impl Fn(&str) -> Option<String>) {
    for name in [LOCATION, CONTENT_LOCATION] {
        // Asking for an entry would make a full map grow, even if the header is absent.
        if !headers.contains_key(&name) {
            continue;
        }
        let Ok(Entry::Occupied(mut lines)) = headers.try_entry(name) else {
            continue;
        };
        for line in lines.iter_mut() {
            if let Some(mapped) = map_line(line, &map) {
                *line = mapped;
            }
        }
    }
}

/// Applications put unescaped text of any encoding in paths. So `map` is given one character for
/// each byte, as in Latin-1, and the bytes come back unchanged.
fn map_line(line: &HeaderValue, map: impl Fn(&str) -> Option<String>) -> Option<HeaderValue> {
    let url: String = line.as_bytes().iter().copied().map(char::from).collect();
    let mapped: Vec<u8> = map(&url)?.chars().map(|c| c as u8).collect();
    HeaderValue::try_from(mapped).ok()
}

pub(super) fn without_default_port<'a>(scheme: &str, authority: &'a str) -> &'a str {
    let default_port = if scheme == "https" { ":443" } else { ":80" };
    authority.strip_suffix(default_port).unwrap_or(authority)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_exact_origin_and_prefix_match() {
        let base = Base {
            scheme: "http",
            authority: "app.example",
            prefix: "/app",
        };
        for (url, rest) in [
            ("http://app.example/app/dir/?q#f", Some("/dir/?q#f")),
            ("HTTP://APP.example:80/app", Some("")),
            ("//app.example/app?q", Some("?q")),
            ("http://app.example/apple", None),
            ("http://app.example/", None),
            ("https://app.example/app/", None),
            ("http://app.example:8080/app/", None),
            ("http://app.example.org/app/", None),
            ("http://app.example@other.example/app/", None),
            ("/go?to=http://app.example/app/", None),
            ("/app/dir/", None),
        ] {
            assert_eq!(base.strip(url), rest, "{url}");
        }
    }

    #[test]
    fn a_joined_url_never_names_another_host() {
        let base = Base {
            scheme: "https",
            authority: "a.example",
            prefix: "",
        };
        assert_eq!(join(Some(base), "?q"), "https://a.example/?q");
        assert_eq!(
            join(
                Some(Base {
                    prefix: "/api",
                    ..base
                }),
                "/x"
            ),
            "https://a.example/api/x"
        );
        for (rest, joined) in [
            ("", "/"),
            ("/x", "/x"),
            ("//b.example", "/.//b.example"),
            ("/\\b", "/./\\b"),
        ] {
            assert_eq!(join(None, rest), joined);
        }
    }
}
