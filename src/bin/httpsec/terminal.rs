//! Printing that a peer's text cannot abuse.

use std::io::Write;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

/// `println!` that returns an error, and does not panic, when standard output is closed.
macro_rules! say {
    ($($arg:tt)*) => {
        std::io::Write::write_fmt(&mut std::io::stdout(), format_args!("{}\n", format_args!($($arg)*)))
    };
}
pub(crate) use say;

/// `text` on one line, with whatever could drive a terminal written out.
pub(crate) fn plain(text: &str) -> String {
    let escape = |c: char| {
        if matches!(c, '"' | '\'' | '\\') {
            c.to_string()
        } else {
            c.escape_debug().to_string()
        }
    };
    text.chars().map(escape).collect()
}

pub(crate) fn date(time: SystemTime) -> String {
    // A later time cannot be written as a date.
    const UNTIL_9999: Duration = Duration::from_secs(253_402_300_799);
    httpdate::fmt_http_date(time.min(UNIX_EPOCH + UNTIL_9999))
}

pub(crate) fn report(error: &anyhow::Error) {
    // Other crates' errors cannot name our options.
    const HINTS: [(&str, &str); 6] = [
        (
            "invalid peer certificate: UnknownIssuer",
            "; for a private CA, give --cacert",
        ),
        (
            "CaUsedAsEndEntity",
            "; the server's certificate is a CA's, so give that certificate itself as trusted",
        ),
        (
            "certificate: InvalidPurpose",
            "; the certificate is not one for TLS servers",
        ),
        (
            "certificate: BadSignature",
            "; the trusted CA of that name has another key",
        ),
        (
            "InvalidContentType",
            "; the server does not seem to speak TLS, so try http://",
        ),
        ("NOAUTH", "; give the password as redis://:PASSWORD@HOST"),
    ];
    let text = plain(&format!("{error:#}"));
    let hint = HINTS
        .into_iter()
        .find(|(sign, _)| text.contains(sign))
        .map_or("", |(_, hint)| hint);
    let _ = writeln!(std::io::stderr(), "httpsec: {text}{hint}");
}

/// Replaces the control characters of a body that is shown on a terminal.
#[derive(Default)]
pub(crate) struct ControlFilter {
    previous: u8,
}

impl ControlFilter {
    pub(crate) fn apply(&mut self, piece: &[u8]) -> Vec<u8> {
        let filter = |&byte: &u8| match (std::mem::replace(&mut self.previous, byte), byte) {
            (_, b'\n' | b'\t') => Some(byte),
            (_, b'\r') => None,
            (_, 0..0x20 | 0x7f) => Some(b'?'),
            // In UTF-8 these are the C1 controls, which this makes an inverted question mark.
            (0xc2, 0x80..0xa0) => Some(0xbf),
            _ => Some(byte),
        };
        piece.iter().filter_map(filter).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn controls_do_not_reach_the_terminal() {
        let mut filter = ControlFilter::default();
        let shown = [
            filter.apply(b"\x1b[2J\xc3\x89\r\n\xc2"),
            filter.apply(b"\x9b"),
        ]
        .concat();
        assert_eq!(String::from_utf8(shown).unwrap(), "?[2JÉ\n¿");
        assert_eq!(plain("a\"\n\x1b\u{202e}"), "a\"\\n\\u{1b}\\u{202e}");
    }
}
