//! Text files, in the encodings that editors and shells save them in.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use zeroize::Zeroizing;

use super::{Error, ErrorKind};

/// The most that is read into memory at once: a text file, a DER file or one PEM block.
pub(super) const MAX_SIZE: u64 = 256 << 20;

pub(crate) fn read_text(path: &Path) -> Result<Zeroizing<String>, Error> {
    let read = || decode(&read_all(File::open(path).map_err(Error::io)?)?);
    read().map_err(|error| error.in_file(path))
}

/// The lines that are neither blank nor `#` comments, trimmed, with their numbers.
pub(crate) fn records(text: &str) -> impl Iterator<Item = (usize, &str)> {
    let lines = text
        .split('\n')
        .zip(1..)
        .flat_map(|(line, number)| line.split('\r').map(move |line| (number, line)));
    lines
        .map(|(number, line)| (number, line.trim()))
        .filter(|(_, line)| !line.is_empty() && !line.starts_with('#'))
}

pub(super) fn read_all(input: impl Read) -> Result<Zeroizing<Vec<u8>>, Error> {
    // Room for any key, so that growing leaves no copy of one behind.
    let mut bytes = Zeroizing::new(Vec::with_capacity(16 << 10));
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

/// How to read a code unit, if the text is UTF-16: by its byte-order mark, or by where its zeros
/// are.
pub(super) fn utf16_order(start: &[u8]) -> Option<fn([u8; 2]) -> u16> {
    match start {
        [0xff, 0xfe, ..] | [1..=255, 0, 1..=255, 0, ..] => Some(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=255, 0, 1..=255, ..] => Some(u16::from_be_bytes),
        _ => None,
    }
}

pub(super) fn decode(bytes: &[u8]) -> Result<Zeroizing<String>, Error> {
    let text = Zeroizing::new(match utf16_order(bytes) {
        Some(unit) => char::decode_utf16(bytes.as_chunks().0.iter().map(|pair| unit(*pair)))
            .collect::<Result<String, _>>()
            .map_err(|_| Error::malformed("the text is damaged UTF-16; save it as UTF-8"))?,
        None => String::from_utf8_lossy(bytes).into_owned(),
    });
    // Joining files leaves their marks in the middle.
    Ok(Zeroizing::new(text.replace('\u{feff}', "")))
}

pub(super) fn to_pem(label: &str, der: &[u8]) -> String {
    pem::encode_config(
        &pem::Pem::new(label, der),
        pem::EncodeConfig::new().set_line_ending(pem::LineEnding::LF),
    )
}
