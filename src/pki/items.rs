//! Splits a file into its DER values or PEM blocks, as it is read.

use std::collections::VecDeque;
use std::io::{BufRead, Cursor, Read};
use std::path::{Path, PathBuf};

use memchr::memmem;
use zeroize::{Zeroize, Zeroizing};

use super::{Error, ErrorKind, Item, Reader, classify, text, wrapping};

const BEGIN: &str = "-----BEGIN ";
const END: &str = "-----END ";

/// The first byte of a DER SEQUENCE, which every key, certificate and CRL is.
const SEQUENCE: u8 = 0x30;

/// The iterator of [`Reader::items`].
///
/// PEM is read a block at a time, so a large bundle takes little memory. Any other file is read
/// whole. A damaged item is yielded as an error among the rest, but an error of the whole file
/// ends the iterator.
pub(crate) struct Items<'a> {
    reader: Reader,
    /// The file's name, for errors.
    path: Option<PathBuf>,
    input: Box<dyn BufRead + Send + 'a>,
    state: State,
    /// The items that have been read and not yet yielded. One block may hold many.
    ready: VecDeque<Result<Item, Error>>,
    /// The file was found in a folder, and its name does not promise a key. It is then no error if
    /// it holds nothing, and base64 is not taken off.
    pub(super) may_be_stray: bool,
    has_seen_a_block: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    /// The file's format is not known yet.
    Start,
    /// `input` is text, in which more PEM blocks may follow.
    Text,
    Done,
}

impl<'a> Items<'a> {
    pub(super) fn new(
        reader: Reader,
        input: impl BufRead + Send + 'a,
        path: Option<&Path>,
    ) -> Self {
        Self {
            reader,
            path: path.map(Path::to_owned),
            input: Box::new(input),
            state: State::Start,
            ready: VecDeque::new(),
            may_be_stray: false,
            has_seen_a_block: false,
        }
    }

    /// Tells from its first bytes whether the file is plain text, and reads any other file whole.
    fn start(&mut self) -> Result<State, Error> {
        let start = self.input.fill_buf().map_err(Error::io)?;
        if start.starts_with(b"ssh-") || start.starts_with(b"ecdsa-sha2-") {
            return Err(classify::openssh_error());
        }
        if !self.may_be_stray {
            wrapping::refuse_java_keystore(start)?;
        }

        // Text that opens with "0" has the same first byte as DER.
        let may_be_der = start.first() == Some(&SEQUENCE);
        let is_utf16 = text::utf16_order(start).is_some();
        let may_be_base64 = !self.may_be_stray && wrapping::may_be_base64(start);
        if may_be_der || is_utf16 || may_be_base64 {
            self.read_whole()
        } else {
            Ok(State::Text)
        }
    }

    /// Reads DER, or else turns the input into UTF-8 with one layer of base64 taken off.
    fn read_whole(&mut self) -> Result<State, Error> {
        let bytes = text::read_all(&mut self.input)?;
        if let Some(found) = classify::from_der(&bytes, self.reader.secrets()) {
            self.ready.extend(found);
            return Ok(State::Done);
        }
        // The second byte opens a long DER length, and cannot follow a "0" in UTF-8.
        if let [SEQUENCE, 0x81..=0x84, ..] = bytes[..] {
            return Err(Error::malformed(
                "the DER is damaged, cut short or of an unknown kind",
            ));
        }

        let mut text = text::decode(&bytes)?;
        // A stray file is not decoded, since trust must not come from what only looks like a token.
        if !self.may_be_stray
            && let Some(inner) = wrapping::decode_base64(&text)
        {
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

    /// Reads the next PEM block. If several blocks share a line, they are read together.
    fn next_block(&mut self) -> Result<State, Error> {
        let mut lines = Zeroizing::new(Vec::with_capacity(4096));
        let state = self.read_lines_of_block(&mut lines)?;
        let text = unescape_newlines(&lines);

        let mut bounds: Vec<_> = text.match_indices(BEGIN).map(|(at, _)| at).collect();
        bounds.push(text.len());
        for pair in bounds.windows(2) {
            let block = &text[pair[0]..pair[1]];
            self.ready
                .extend(classify::from_pem(block, self.reader.secrets()));
            self.has_seen_a_block = true;
        }

        if state == State::Done && !self.has_seen_a_block && !self.may_be_stray {
            return Err(Error::new(
                ErrorKind::Missing,
                "no key, certificate or CRL was found; expected PEM or DER",
            ));
        }
        Ok(state)
    }

    /// Fills `lines` from the next line that begins a block to the next line that ends one, or to
    /// the end of the input.
    fn read_lines_of_block(&mut self, lines: &mut Vec<u8>) -> Result<State, Error> {
        loop {
            let line_start = lines.len();
            // One byte over the limit is enough to fail the check of the size.
            let room = text::MAX_SIZE + 1 - line_start as u64;
            let mut input = self.input.by_ref().take(room);
            if input.read_until(b'\n', lines).map_err(Error::io)? == 0 {
                return Ok(State::Done);
            }
            text::check_size(lines.len())?;

            let line = &mut lines[line_start..];
            let is_before_block = line_start == 0 && !contains(line, BEGIN);
            if is_before_block {
                line.zeroize();
                lines.clear();
            } else if contains(line, END) && !ends_inside_a_block(line) {
                return Ok(State::Text);
            }
        }
    }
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
            self.state = match step {
                Ok(state) => state,
                Err(error) => {
                    self.ready.push_back(Err(error));
                    State::Done
                }
            };
        }
        let item = self.ready.pop_front()?;
        Some(item.map_err(|error| error.in_optional_file(self.path.as_deref())))
    }
}

/// Whether `line` has a PEM `marker`. Most lines are base64, which has no dash.
fn contains(line: &[u8], marker: &str) -> bool {
    line.contains(&b'-') && memmem::find(line, marker.as_bytes()).is_some()
}

/// Joining files that have no final newline puts the BEGIN of one on the last line of the other.
fn ends_inside_a_block(line: &[u8]) -> bool {
    memmem::rfind(line, BEGIN.as_bytes()) > memmem::rfind(line, END.as_bytes())
}

/// Turns each `\r` and `\n` that is written out, as in an environment variable, into a newline.
fn unescape_newlines(lines: &[u8]) -> Zeroizing<String> {
    let mut text = Zeroizing::new(String::from_utf8_lossy(lines).into_owned());
    for escape in ["\\r", "\\n"] {
        if text.contains(escape) {
            text = Zeroizing::new(text.replace(escape, "\n"));
        }
    }
    text
}
