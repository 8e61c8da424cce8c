//! The canonical form of a header (section 6.2).
//!
//! It has no whitespace and one semicolon between items, so that a proxy may respace a header or
//! join its lines without breaking the MAC.

use http::HeaderValue;

/// Appends the canonical form of a header, whose lines count as joined by commas.
pub(super) fn canonicalize<'a>(
    lines: impl IntoIterator<Item = &'a HeaderValue>,
    output: &mut Vec<u8>,
) {
    let start = output.len();
    for line in lines {
        let is_first = output.len() == start;
        if is_first && append_common_line(line.as_bytes(), output) {
            continue;
        }
        append_items(line.as_bytes(), start, output);
    }
}

/// Appends the items of any line. The header's canonical form begins at `start` in `output`.
fn append_items(line: &[u8], start: usize, output: &mut Vec<u8>) {
    for item in line.split(is_separator) {
        if item.iter().all(is_whitespace) {
            continue;
        }
        if output.len() > start {
            output.push(b';');
        }
        for word in item.split(is_whitespace) {
            output.extend_from_slice(word);
        }
    }
}

/// Appends the canonical form of a line if it is one short word or a date, and says whether it was.
///
/// Nearly every message has a media type, and every response has `Expires`. Without this shortcut
/// past [`append_items`], a small exchange takes about 4% longer.
fn append_common_line(line: &[u8], output: &mut Vec<u8>) -> bool {
    match count_fillers(line) {
        Some(0) => output.extend_from_slice(line),
        // The layout accounts for all six fillers, so there is none in the other places.
        Some(6) if has_date_layout(line) => {
            let weekday = &line[..3];
            let day = &line[5..7];
            let month = &line[8..11];
            let year = &line[12..16];
            let time = &line[17..25];
            let zone = &line[26..];
            for part in [weekday, b";", day, month, year, time, zone] {
                output.extend_from_slice(part);
            }
        }
        _ => return false,
    }
    true
}

/// Whether a line has its comma and spaces where `Sun, 06 Nov 1994 08:49:37 GMT` has them.
fn has_date_layout(line: &[u8]) -> bool {
    const SPACES: [usize; 5] = [4, 7, 11, 16, 25];
    line.len() == 29 && line[3] == b',' && SPACES.iter().all(|at| line[*at] == b' ')
}

/// How many bytes of a line are [fillers](is_filler), or `None` if it is longer than 32 bytes.
fn count_fillers(line: &[u8]) -> Option<u8> {
    if line.len() > 32 {
        return None;
    }
    // The compiler adds bytes up in a few vector instructions, which it does not do for `count`.
    Some(line.iter().map(|byte| u8::from(is_filler(byte))).sum())
}

/// Whether a line adds nothing to a transcript.
pub(super) fn is_blank(line: &HeaderValue) -> bool {
    line.as_bytes().iter().all(is_filler)
}

/// Whether a byte is whitespace or a separator.
fn is_filler(byte: &u8) -> bool {
    // Unlike `||`, these comparisons do not branch, which `count_fillers` relies on for its speed.
    (*byte == b' ') | (*byte == b'\t') | (*byte == b',') | (*byte == b';')
}

fn is_whitespace(byte: &u8) -> bool {
    matches!(byte, b' ' | b'\t')
}

fn is_separator(byte: &u8) -> bool {
    matches!(byte, b',' | b';')
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn canonicalizes_as_section_6_2_shows() {
        let canonical = |lines: &[&'static str]| {
            let mut output = Vec::new();
            canonicalize(
                &lines
                    .iter()
                    .map(|line| HeaderValue::from_static(line))
                    .collect::<Vec<_>>(),
                &mut output,
            );
            String::from_utf8(output).unwrap()
        };
        assert_eq!(canonical(&[";foo,, ; bar;; foo bar;"]), "foo;bar;foobar");
        assert_eq!(canonical(&["", "gzip", "br,"]), "gzip;br");
        assert_eq!(canonical(&["a ", " ; ", "b\t, ", ",c"]), "a;b;c");
        assert_eq!(
            canonical(&["Sun, 06 Nov 1994 08:49:37 GMT", "a"]),
            "Sun;06Nov199408:49:37GMT;a"
        );
        assert_eq!(
            canonical(&["Sun, 06 Nov 1994 08:49;37 GMT"]),
            "Sun;06Nov199408:49;37GMT"
        );
    }

    #[test]
    fn the_shortcut_gives_what_the_general_rule_gives() {
        let mut shortcuts = 0;
        for common in ["Sun, 06 Nov 1994 08:49:37 GMT", "application/json"] {
            for at in 0..common.len() {
                for byte in *b" \t,;x" {
                    let mut line = common.as_bytes().to_vec();
                    line[at] = byte;
                    let mut general = Vec::new();
                    append_items(&line, 0, &mut general);

                    let mut short = Vec::new();
                    if append_common_line(&line, &mut short) {
                        assert_eq!(short, general, "{}", line.escape_ascii());
                        shortcuts += 1;
                    } else {
                        assert_eq!(short, b"");
                    }
                }
            }
        }
        // An `x` in place of any other letter or digit, or a filler in place of itself.
        assert_eq!(shortcuts, 29 + 16);
    }
}
