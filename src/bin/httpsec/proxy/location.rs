//! Maps the URLs in a response from the upstream's address to the one that the caller used.

use http::header::{CONTENT_LOCATION, Entry, LOCATION};
use http::{HeaderMap, HeaderValue};

/// An origin and a path prefix with no slash at its end.
#[derive(Clone, Copy)]
pub(crate) struct Base<'a> {
    pub(crate) scheme: &'a str,
    pub(crate) authority: &'a str,
    pub(crate) prefix: &'a str,
}

impl Base<'_> {
    /// What follows the prefix in `url`, if that has exactly this origin and prefix.
    pub(crate) fn strip<'u>(&self, url: &'u str) -> Option<&'u str> {
        let (scheme, rest) = url.split_once("//")?;
        let (authority, path) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
        let is_scheme = |named: &str| named.eq_ignore_ascii_case(self.scheme);
        let [own, other] =
            [self.authority, authority].map(|text| without_default_port(self.scheme, text));
        let is_origin = (scheme.is_empty() || scheme.strip_suffix(':').is_some_and(is_scheme))
            && own.eq_ignore_ascii_case(other);
        strip_prefix(path, self.prefix).filter(|_| is_origin)
    }
}

/// What follows the whole segments of `prefix` in `path`.
pub(crate) fn strip_prefix<'a>(path: &'a str, prefix: &str) -> Option<&'a str> {
    path.strip_prefix(prefix)
        .filter(|rest| rest.is_empty() || rest.starts_with(['/', '?', '#']))
}

/// The URL of `rest` under `base`. With no base, a reference that keeps whichever origin the caller
/// used.
pub(crate) fn join(base: Option<Base<'_>>, rest: &str) -> String {
    let Base {
        scheme,
        authority,
        prefix,
    } = match base {
        Some(base) => base,
        // It would pass for another host's URL.
        None if rest.starts_with("//") || rest.starts_with("/\\") || rest.starts_with("/\t") => {
            return format!("/.{rest}");
        }
        None => return format!("/{}", rest.strip_prefix('/').unwrap_or(rest)),
    };
    let root = if prefix.is_empty() && !rest.starts_with('/') {
        "/"
    } else {
        ""
    };
    format!("{scheme}://{authority}{prefix}{root}{rest}")
}

/// Replaces each URL that `map` has another for.
pub(crate) fn rewrite(headers: &mut HeaderMap, map: impl Fn(&str) -> Option<String>) {
    // Asking for an entry would make a full map grow.
    if !headers
        .keys()
        .any(|name| matches!(*name, LOCATION | CONTENT_LOCATION))
    {
        return;
    }
    for name in [LOCATION, CONTENT_LOCATION] {
        let Ok(Entry::Occupied(mut lines)) = headers.try_entry(name) else {
            continue;
        };
        for line in lines.iter_mut() {
            // Byte for character, since applications put unescaped text of any encoding in paths.
            let url: String = line.as_bytes().iter().copied().map(char::from).collect();
            let mapped = map(&url).map(|url| url.chars().map(|c| c as u8).collect::<Vec<_>>());
            if let Some(mapped) = mapped.and_then(|bytes| HeaderValue::try_from(bytes).ok()) {
                *line = mapped;
            }
        }
    }
}

pub(super) fn without_default_port<'a>(scheme: &str, authority: &'a str) -> &'a str {
    authority
        .strip_suffix(if scheme == "https" { ":443" } else { ":80" })
        .unwrap_or(authority)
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
