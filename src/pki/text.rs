//! Text files, in the encodings that editors and shells save them in.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use zeroize::Zeroizing;

use super::{Error, ErrorKind};

/// The most that is read into memory at once: a text file, a DER file or one PEM block.
pub(super) const MAX_SIZE: u64 = 256 << 20;

/// The first size of a buffer for a file. It has room for any key, so that growing the buffer
/// leaves no copy of a key behind.
const INITIAL_CAPACITY: usize = 16 << 10;

pub(super) const BYTE_ORDER_MARK: &str = "\u{feff}";

/// Reads a text file in UTF-8 or UTF-16. The text is wiped on drop, since it may be a password.
pub(crate) fn read_text(path: &Path) -> Result<Zeroizing<String>, Error> {
    let read = || {
        let file = File::open(path).map_err(Error::io)?;
        decode(&read_all(file)?)
    };
    read().map_err(|error| error.in_file(path))
}

/// The lines that are neither blank nor `#` comments, trimmed, with their numbers.
///
/// A lone CR ends a line too, but only LF advances the number.
pub(crate) fn records(text: &str) -> impl Iterator<Item = (usize, &str)> {
    let lines = text
        .split('\n')
        .zip(1..)
        .flat_map(|(line, number)| line.split('\r').map(move |line| (number, line)));
    lines
        .map(|(number, line)| (number, line.trim()))
        .filter(|(_, line)| !line.is_empty() && !line.starts_with('#'))
}

/// Reads to the end of `input`, and fails if that is over [`MAX_SIZE`].
pub(super) fn read_all(input: impl Read) -> Result<Zeroizing<Vec<u8>>, Error> {
    let mut bytes = Zeroizing::new(Vec::with_capacity(INITIAL_CAPACITY));
    input
        .take(MAX_SIZE + 1)
        .read_to_end(&mut bytes)
        .map_err(Error::io)?;
    check_size(bytes.len())?;
    Ok(bytes)
}

pub(super) fn check_size(len: usize) -> Result<(), Error> {
    if len as u64 > MAX_SIZE {
        return Err(Error::new(
            ErrorKind::TooLarge,
            format_args!("over the limit of {} MiB", MAX_SIZE >> 20),
        ));
    }
    Ok(())
}

/// If a text that opens with `start` is UTF-16, returns the function that reads its code units.
///
/// The byte order is told by the byte-order mark or, without one, by where the zero bytes of the
/// first two characters are.
pub(super) fn utf16_order(start: &[u8]) -> Option<fn([u8; 2]) -> u16> {
    match start {
        [0xff, 0xfe, ..] | [1..=255, 0, 1..=255, 0, ..] => Some(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=255, 0, 1..=255, ..] => Some(u16::from_be_bytes),
        _ => None,
    }
}

/// Decodes UTF-16, or else UTF-8 in which any other bytes are replaced.
pub(super) fn decode(bytes: &[u8]) -> Result<Zeroizing<String>, Error> {
    let text = Zeroizing::new(match utf16_order(bytes) {
        Some(read_unit) => decode_utf16(bytes, read_unit)?,
        None => String::from_utf8_lossy(bytes).into_owned(),
    });
    // Joining files leaves their byte-order marks in the middle of the text.
    Ok(Zeroizing::new(text.replace(BYTE_ORDER_MARK, "")))
}

fn decode_utf16(bytes: &[u8], read_unit: fn([u8; 2]) -> u16) -> Result<String, Error> {
    let (pairs, _odd_byte) = bytes.as_chunks();
    char::decode_utf16(pairs.iter().copied().map(read_unit))
        .collect::<Result<_, _>>()
        .map_err(|_| Error::malformed("the text is damaged UTF-16; save it as UTF-8"))
}

pub(super) fn to_pem(label: &str, der: &[u8]) -> String {
    let config = pem::EncodeConfig::new().set_line_ending(pem::LineEnding::LF);
    pem::encode_config(&pem::Pem::new(label, der), config)
}
