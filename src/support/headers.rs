//! Finding headers, and reading those that hold a comma-separated list.

use http::{HeaderMap, HeaderName, HeaderValue};

/// As `contains_key`, for a header that few messages have. Most messages have so few headers that
/// comparing their names costs less than hashing this one.
#[inline]
pub(crate) fn has_rare(headers: &HeaderMap, name: &HeaderName) -> bool {
    headers.keys().any(|other| other == name)
}

/// The items in all the lines of a header, trimmed. Empty items are left out.
pub(crate) fn items<'a>(
    headers: &'a HeaderMap,
    name: &HeaderName,
) -> impl Iterator<Item = &'a [u8]> + use<'a> {
    let lines = headers.get_all(name).into_iter();
    lines
        .flat_map(|line| line.as_bytes().split(|byte| *byte == b','))
        .map(<[u8]>::trim_ascii)
        .filter(|item| !item.is_empty())
}

/// Whether a header lists `item`, in upper or lower case.
pub(crate) fn lists(headers: &HeaderMap, name: &HeaderName, item: &str) -> bool {
    items(headers, name).any(|found| found.eq_ignore_ascii_case(item.as_bytes()))
}

/// Adds `item` at the end of a header's list. The result is one line, since many readers look only
/// at the first.
pub(crate) fn add_to_list(headers: &mut HeaderMap, name: HeaderName, item: &'static str) {
    if !headers.contains_key(&name) {
        headers.insert(name, HeaderValue::from_static(item));
        return;
    }
    let lines = headers
        .get_all(&name)
        .iter()
        .map(HeaderValue::as_bytes)
        .filter(|line| !line.is_empty());
    let list = join(lines.chain([item.as_bytes()]));
    headers.insert(name, list);
}

/// Joins pieces of valid header values into one comma-separated value.
pub(crate) fn join<'a>(items: impl Iterator<Item = &'a [u8]>) -> HeaderValue {
    let items: Vec<&[u8]> = items.collect();
    let joined = items.join(b", ".as_slice());
    HeaderValue::try_from(joined).expect("pieces of valid values are valid")
}

/// The part of an item or of a media type before its parameters: `text/html` in
/// `text/html; charset=utf-8`.
pub(crate) fn essence(value: &[u8]) -> &[u8] {
    value
        .split(|byte| *byte == b';')
        .next()
        .unwrap_or_default()
        .trim_ascii()
}
