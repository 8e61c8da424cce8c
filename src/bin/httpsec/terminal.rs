//! Printing for the user. Text and bodies may come from a peer, so their control characters are
//! kept from the terminal.

use std::io::Write;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

/// `println!` that returns an error, and does not panic, when standard output is closed.
macro_rules! say {
    ($($arg:tt)*) => {
        std::io::Write::write_fmt(
            &mut std::io::stdout(),
            format_args!("{}\n", format_args!($($arg)*)),
        )
    };
}
pub(crate) use say;

/// `text` on one line, with every character that could drive a terminal escaped.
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

/// Formats a time as an HTTP date, such as `Tue, 01 Jan 2999 00:00:00 GMT`.
pub(crate) fn date(time: SystemTime) -> String {
    // An HTTP date has four digits for the year, and `fmt_http_date` panics on a later time.
    const UNTIL_9999: Duration = Duration::from_secs(253_402_300_799);
    httpdate::fmt_http_date(time.min(UNIX_EPOCH + UNTIL_9999))
}

/// Prints the error that ends the command, with its sources and perhaps a hint at the fix.
pub(crate) fn report(error: &anyhow::Error) {
    // Other crates' errors cannot name our options. Each pair is a piece of such an error's text,
    // and the hint that is added to it.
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
        .find(|(symptom, _)| text.contains(symptom))
        .map_or("", |(_, hint)| hint);
    let _ = writeln!(std::io::stderr(), "httpsec: {text}{hint}");
}

/// Replaces the control characters of a body that is shown on a terminal.
#[derive(Default)]
pub(crate) struct ControlFilter {
    /// The last byte seen, since a character of two bytes may be split between pieces.
    previous: u8,
}

impl ControlFilter {
    /// The bytes to show for the next piece of the body.
    pub(crate) fn apply(&mut self, piece: &[u8]) -> Vec<u8> {
        let mut shown = Vec::with_capacity(piece.len());
        for &byte in piece {
            match byte {
                b'\n' | b'\t' => shown.push(byte),
                b'\r' => {}
                _ if byte.is_ascii_control() => shown.push(b'?'),
                // In UTF-8 the C1 controls are C2 80 to C2 9F. The C2 has been shown already, so
                // the character is completed as C2 BF, an inverted question mark.
                0x80..=0x9f if self.previous == 0xc2 => shown.push(0xbf),
                _ => shown.push(byte),
            }
            self.previous = byte;
        }
        shown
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
