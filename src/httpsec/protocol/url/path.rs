//! Comparing paths. A path here includes its query.

/// Whether two paths are equal, but for the case of hex escapes and for an empty path being `/`.
pub(super) fn same_path(a: &str, b: &str) -> bool {
    if a == b {
        return true;
    }

    let a = a.strip_prefix('/').unwrap_or(a).as_bytes();
    let b = b.strip_prefix('/').unwrap_or(b).as_bytes();
    let agree_at =
        |at: usize| a[at] == b[at] || (a[at].eq_ignore_ascii_case(&b[at]) && is_in_escape(a, at));
    a.len() == b.len() && (0..a.len()).all(agree_at)
}

/// Whether the byte at `at` is one of the two digits of an escape such as `%2f`.
fn is_in_escape(path: &[u8], at: usize) -> bool {
    let starts_escape = |start: usize| match path[start..] {
        [b'%', high, low, ..] => high.is_ascii_hexdigit() && low.is_ascii_hexdigit(),
        _ => false,
    };
    (at.saturating_sub(2)..at).any(starts_escape)
}

/// What follows `prefix` in `path`, if the prefix is whole segments of it: `/api` is a prefix of
/// `/api/x`, but not of `/apix`.
pub(super) fn strip_segments<'a>(path: &'a str, prefix: &str) -> Option<&'a str> {
    if prefix.is_empty() {
        return Some(path);
    }

    let (start, rest) = path.split_at_checked(prefix.len())?;
    let ends_a_segment = rest.is_empty() || rest.starts_with(['/', '?']);
    (same_path(start, prefix) && ends_a_segment).then_some(rest)
}
