//! Comparing paths. A path here includes its query.

pub(super) fn strip_segments<'a>(path: &'a str, prefix: &str) -> Option<&'a str> {
    let (start, rest) = path.split_at_checked(prefix.len())?;
    (prefix.is_empty()
        || (same_path(start, prefix) && (rest.is_empty() || rest.starts_with(['/', '?']))))
    .then_some(rest)
}

/// Equal, but for the case of hex escapes and for an empty path being `/`.
pub(super) fn same_path(a: &str, b: &str) -> bool {
    if a == b {
        return true;
    }
    let [a, b] = [a, b].map(|path| path.strip_prefix('/').unwrap_or(path).as_bytes());
    let is_escape = |at: usize| matches!(a.get(at..at + 3), Some([b'%', x, y]) if x.is_ascii_hexdigit() && y.is_ascii_hexdigit());
    let in_escape = |at: usize| (at.saturating_sub(2)..at).any(is_escape);
    a.len() == b.len()
        && (0..a.len())
            .all(|at| a[at] == b[at] || (a[at].eq_ignore_ascii_case(&b[at]) && in_escape(at)))
}
