//! Finds the commas that separate the items of a header, as opposed to those in quoted strings.

/// Follows a header's quoted strings and their backslash escapes, one byte at a time.
#[derive(Default)]
pub(super) struct QuoteTracker {
    is_quoted: bool,
    /// Whether the last byte was a backslash that escapes the next.
    is_escaped: bool,
}

impl QuoteTracker {
    /// Takes the next byte, and returns whether it is a comma outside quotes.
    pub(super) fn is_separator(&mut self, byte: u8) -> bool {
        match byte {
            _ if self.is_escaped => self.is_escaped = false,
            b'\\' if self.is_quoted => self.is_escaped = true,
            b'"' => self.is_quoted = !self.is_quoted,
            _ => {}
        }
        byte == b',' && !self.is_quoted
    }

    /// Whether a quoted string has begun and not ended.
    pub(super) fn is_quoted(&self) -> bool {
        self.is_quoted
    }
}
