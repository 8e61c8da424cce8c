//! The file behind trust on first use.
//!
//! It has a heading that states its format, and then lines of `ID FINGERPRINT`. An id may have
//! several lines, and a word that starts with `#` begins a comment.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use crate::BoxError;
use crate::httpsec::PeerId;
use crate::pki::{Error, ErrorKind, Fingerprint, read_text, records};

const HEADING: &str = "# tower-httpsec known peers, format ";
const FORMAT: &str = "1";
/// No peer is recorded beyond this many entries. On a server any stranger can add one, and the
/// whole file is read at each use.
const CAPACITY: usize = 10_000;

/// A known-peers file. It is read at each use, so that edits and other processes' entries count at
/// once. Its methods block.
#[derive(Debug)]
pub(super) struct KnownPeers {
    path: PathBuf,
}

/// The file as it was read.
#[derive(Default)]
struct Contents {
    /// A new entry is appended to this text, which preserves the user's comments.
    text: String,
    entries: Vec<Entry>,
}

struct Entry {
    id: PeerId,
    key: Fingerprint,
}

impl KnownPeers {
    /// Checks that the file is well formed. It need not exist yet, but its folder must.
    pub(super) fn open(path: &Path) -> Result<Self, Error> {
        // A symbolic link is resolved here. Otherwise the rename in `replace` would replace the
        // link and not its target.
        let path = fs::canonicalize(path)
            .or_else(|_| std::path::absolute(path))
            .map_err(|error| Error::io(error).in_file(path))?;

        let file = Self { path };
        if !file.folder().is_dir() {
            return Err(Error::new(ErrorKind::Io, "its folder does not exist").in_file(&file.path));
        }
        file.read()?;
        Ok(file)
    }

    pub(super) fn keys_of(&self, id: &PeerId) -> Result<Vec<Fingerprint>, Error> {
        Ok(self.read()?.keys_of(id))
    }

    /// Records `key` for `id`, unless the id has a key already.
    ///
    /// Returns `key` if the file has it for the id afterwards, and otherwise the key that came
    /// first.
    pub(super) fn record(&self, id: &PeerId, key: Fingerprint) -> Result<Fingerprint, Error> {
        let failed = |error| self.io_error(error);

        // The file itself gets replaced, so the lock is taken on a second file beside it.
        let lock = File::create(self.path.with_added_extension("lock")).map_err(failed)?;
        lock.lock().map_err(failed)?;

        let contents = self.read()?;
        let known = contents.keys_of(id);
        if known.contains(&key) {
            return Ok(key);
        }
        if let Some(first) = known.first() {
            return Ok(*first);
        }
        if contents.entries.len() >= CAPACITY {
            let message = format_args!("it has reached its limit of {CAPACITY} peers; remove some");
            return Err(Error::new(ErrorKind::TooLarge, message).in_file(&self.path));
        }

        let mut text = contents.text;
        if text.is_empty() {
            text = format!("{HEADING}{FORMAT}");
        }
        let text = format!("{}\n{id} {key}\n", text.trim_end());
        self.replace(&text).map_err(failed)?;
        tracing::info!(peer = %id, fingerprint = %key, "trusting a new peer on first use");
        Ok(key)
    }

    /// A file that does not exist reads as empty.
    fn read(&self) -> Result<Contents, Error> {
        let exists = self.path.try_exists();
        if !exists.map_err(|error| self.io_error(error))? {
            return Ok(Contents::default());
        }

        let text = read_text(&self.path)?.to_string();
        let entries = parse(&text).map_err(|error| error.in_file(&self.path))?;
        Ok(Contents { text, entries })
    }

    /// Replaces the file atomically and keeps its permissions, so that readers need no lock.
    fn replace(&self, text: &str) -> io::Result<()> {
        let mut new = tempfile::NamedTempFile::new_in(self.folder())?;
        if let Ok(old) = fs::metadata(&self.path) {
            new.as_file().set_permissions(old.permissions())?;
        }
        new.write_all(text.as_bytes())?;
        new.as_file().sync_all()?;
        new.persist(&self.path)?;

        // Syncing the folder makes the rename durable. Only on Unix can a folder be opened for
        // that.
        if cfg!(unix) {
            File::open(self.folder())?.sync_all()?;
        }
        Ok(())
    }

    fn folder(&self) -> &Path {
        self.path.parent().unwrap_or(&self.path)
    }

    fn io_error(&self, error: io::Error) -> Error {
        Error::io(error).in_file(&self.path)
    }
}

impl Contents {
    /// Case is ignored, so that `ALICE` is no stranger once `alice` is known.
    fn keys_of(&self, id: &PeerId) -> Vec<Fingerprint> {
        self.entries
            .iter()
            .filter(|entry| entry.id.as_str().eq_ignore_ascii_case(id.as_str()))
            .map(|entry| entry.key)
            .collect()
    }
}

fn parse(text: &str) -> Result<Vec<Entry>, Error> {
    check_format(text)?;

    let mut entries = Vec::new();
    for (number, line) in records(text) {
        let entry = parse_entry(line)
            .map_err(|cause| Error::malformed(format_args!("line {number}: {cause}")))?;
        entries.push(entry);
    }
    Ok(entries)
}

/// Refuses a heading that states another format. A file need not have a heading.
fn check_format(text: &str) -> Result<(), Error> {
    if let Some(rest) = text.trim_start().strip_prefix(HEADING)
        && let Some(format) = rest.split_whitespace().next()
        && format != FORMAT
    {
        let message = format_args!(
            "it has format {format}, and this version reads {FORMAT}; upgrade tower-httpsec"
        );
        return Err(Error::new(ErrorKind::Unsupported, message));
    }
    Ok(())
}

fn parse_entry(line: &str) -> Result<Entry, BoxError> {
    let words: Vec<_> = line
        .split_whitespace()
        .take_while(|word| !word.starts_with('#'))
        .collect();
    let [id, fingerprint] = words[..] else {
        return Err("expected an id and a fingerprint".into());
    };
    Ok(Entry {
        id: id.parse()?,
        key: fingerprint.parse()?,
    })
}
