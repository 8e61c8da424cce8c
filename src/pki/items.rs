//! Splits a file into its DER values or PEM blocks, as it is read.

use std::collections::VecDeque;
use std::io::{BufRead, Cursor, Read};
use std::path::{Path, PathBuf};

use zeroize::{Zeroize, Zeroizing};

use super::{Error, ErrorKind, Item, Reader, classify, text, wrapping};

/// The iterator of [`Reader::items`].
pub(crate) struct Items<'a> {
    reader: Reader,
    path: Option<PathBuf>,
    input: Box<dyn BufRead + Send + 'a>,
    state: State,
    ready: VecDeque<Result<Item, Error>>,
    pub(super) may_be_empty: bool,
}

#[derive(Clone, Copy)]
enum State {
    Start,
    Text,
    Done,
}

impl<'a> Items<'a> {
    pub(super) fn new(
        reader: Reader,
        input: impl BufRead + Send + 'a,
        path: Option<&Path>,
    ) -> Self {
        let (path, input) = (path.map(Path::to_owned), Box::new(input));
        Self {
            reader,
            path,
            input,
            state: State::Start,
            ready: VecDeque::new(),
            may_be_empty: false,
        }
    }

    /// Reads a binary file whole, turns UTF-16 into UTF-8, and takes off one layer of base64.
    fn start(&mut self) -> Result<State, Error> {
        let start = self.input.fill_buf().map_err(Error::io)?;
        if start.starts_with(b"ssh-") || start.starts_with(b"ecdsa-sha2-") {
            return Err(classify::openssh());
        }
        if !self.may_be_empty {
            wrapping::refuse_java_keystore(start)?;
        }
        // DER opens with 0x30, and so does text that opens with "0".
        let is_plain = start.first() != Some(&0x30) && text::utf16_order(start).is_none();
        if is_plain && (self.may_be_empty || !wrapping::may_be_base64(start)) {
            return Ok(State::Text);
        }
        let bytes = text::read_all(&mut self.input)?;
        if let Some(found) = classify::from_der(&bytes, self.reader.secrets()) {
            self.ready.extend(found);
            return Ok(State::Done);
        }
        if let [0x30, 0x81..=0x84, ..] = bytes[..] {
            return Err(Error::malformed(
                "the DER is damaged, cut short or of an unknown kind",
            ));
        }
        let mut text = text::decode(&bytes)?;
        // Not in a stray file of a folder: trust must not come from what only looks like a token.
        if let Some(inner) = wrapping::decode_base64(&text).filter(|_| !self.may_be_empty) {
            wrapping::refuse_java_keystore(&inner)?;
            if let Some(found) = classify::from_der(&inner, self.reader.secrets()) {
                self.ready.extend(found);
                return Ok(State::Done);
            }
            text = text::decode(&inner).unwrap_or(text);
        }
        self.input = Box::new(Cursor::new(Zeroizing::new(text.as_bytes().to_vec())));
        Ok(State::Text)
    }

    /// Reads up to the next line that ends a block.
    fn next_block(&mut self) -> Result<State, Error> {
        let contains = |line: &[u8], marker: &[u8]| {
            line.contains(&b'-') && line.windows(marker.len()).any(|at| at == marker)
        };
        let mut lines = Zeroizing::new(Vec::with_capacity(4096));
        let state = loop {
            let start = lines.len();
            let room = text::MAX_SIZE + 1 - start as u64;
            if self
                .input
                .by_ref()
                .take(room)
                .read_until(b'\n', &mut lines)
                .map_err(Error::io)?
                == 0
            {
                break State::Done;
            }
            text::check_size(lines.len())?;
            if start == 0 && !contains(&lines, b"-----BEGIN ") {
                lines[..].zeroize();
                lines.clear();
            } else if contains(&lines[start..], b"-----END ")
                && !ends_inside_a_block(&lines[start..])
            {
                break State::Text;
            }
        };
        let mut text = Zeroizing::new(String::from_utf8_lossy(&lines).into_owned());
        for escape in ["\\r", "\\n"] {
            if text.contains(escape) {
                text = Zeroizing::new(text.replace(escape, "\n"));
            }
        }
        let starts: Vec<_> = text
            .match_indices("-----BEGIN ")
            .map(|(at, _)| at)
            .chain([text.len()])
            .collect();
        for block in starts.windows(2) {
            let found = classify::from_pem(&text[block[0]..block[1]], self.reader.secrets());
            self.ready.extend(found);
            self.may_be_empty = true;
        }
        if matches!(state, State::Done) && !self.may_be_empty {
            return Err(Error::new(
                ErrorKind::Missing,
                "no key, certificate or CRL was found; expected PEM or DER",
            ));
        }
        Ok(state)
    }
}

/// Joining files that have no final newline puts one's BEGIN on the other's last line.
fn ends_inside_a_block(line: &[u8]) -> bool {
    let line = String::from_utf8_lossy(line);
    line.rfind("-----BEGIN ") > line.rfind("-----END ")
}

impl Iterator for Items<'_> {
    type Item = Result<Item, Error>;

    fn next(&mut self) -> Option<Self::Item> {
        while self.ready.is_empty() {
            let step = match self.state {
                State::Start => self.start(),
                State::Text => self.next_block(),
                State::Done => return None,
            };
            self.state = step.unwrap_or_else(|error| {
                self.ready.push_back(Err(error));
                State::Done
            });
        }
        Some(
            self.ready
                .pop_front()?
                .map_err(|error| error.in_optional_file(self.path.as_deref())),
        )
    }
}
