//! The file behind trust on first use: lines of `ID FINGERPRINT`.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use crate::httpsec::PeerId;
use crate::pki::{Error, ErrorKind, Fingerprint, read_text, records};

const HEADING: &str = "# tower-httpsec known peers, format ";
const FORMAT: &str = "1";
const CAPACITY: usize = 10_000;

/// Read at each use, so that edits and other processes' entries count at once.
#[derive(Debug)]
pub(super) struct KnownPeers {
    path: PathBuf,
}

impl KnownPeers {
    pub(super) fn open(path: &Path) -> Result<Self, Error> {
        // Following a link now keeps the rename from replacing it.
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
        Ok(keys_of(&self.read()?.1, id))
    }

    /// Records `key` for `id`, unless another was first. Returns the one that counts.
    pub(super) fn record(&self, id: &PeerId, key: Fingerprint) -> Result<Fingerprint, Error> {
        let failed = |error| Error::io(error).in_file(&self.path);
        // The file itself is replaced, so the lock is on one beside it.
        let lock = File::create(self.path.with_added_extension("lock")).map_err(failed)?;
        lock.lock().map_err(failed)?;
        let (mut text, entries) = self.read()?;
        match keys_of(&entries, id)[..] {
            ref known if known.contains(&key) => return Ok(key),
            [first, ..] => return Ok(first),
            [] => {}
        }
        if entries.len() >= CAPACITY {
            let message = format_args!("it has reached its limit of {CAPACITY} peers; remove some");
            return Err(Error::new(ErrorKind::TooLarge, message).in_file(&self.path));
        }
        if text.is_empty() {
            text = format!("{HEADING}{FORMAT}");
        }
        self.replace(&format!("{}\n{id} {key}\n", text.trim_end()))
            .map_err(failed)?;
        tracing::info!(peer = %id, fingerprint = %key, "trusting a new peer on first use");
        Ok(key)
    }

    fn read(&self) -> Result<(String, Vec<(PeerId, Fingerprint)>), Error> {
        if !self
            .path
            .try_exists()
            .map_err(|error| Error::io(error).in_file(&self.path))?
        {
            return Ok(Default::default());
        }
        let text = read_text(&self.path)?.to_string();
        let entries = parse(&text).map_err(|error| error.in_file(&self.path))?;
        Ok((text, entries))
    }

    fn replace(&self, text: &str) -> io::Result<()> {
        let mut new = tempfile::NamedTempFile::new_in(self.folder())?;
        if let Ok(old) = fs::metadata(&self.path) {
            new.as_file().set_permissions(old.permissions())?;
        }
        new.write_all(text.as_bytes())?;
        new.as_file().sync_all()?;
        new.persist(&self.path)?;
        // Elsewhere a folder cannot be opened.
        if cfg!(unix) {
            File::open(self.folder())?.sync_all()
        } else {
            Ok(())
        }
    }

    fn folder(&self) -> &Path {
        self.path.parent().unwrap_or(&self.path)
    }
}

fn parse(text: &str) -> Result<Vec<(PeerId, Fingerprint)>, Error> {
    let format = text
        .trim_start()
        .strip_prefix(HEADING)
        .and_then(|rest| rest.split_whitespace().next());
    if let Some(format) = format.filter(|format| *format != FORMAT) {
        let message = format_args!(
            "it has format {format}, and this version reads {FORMAT}; upgrade tower-httpsec"
        );
        return Err(Error::new(ErrorKind::Unsupported, message));
    }
    let entry = |line: &str| -> Result<_, crate::BoxError> {
        match line
            .split_whitespace()
            .take_while(|word| !word.starts_with('#'))
            .collect::<Vec<_>>()[..]
        {
            [id, fingerprint] => Ok((id.parse()?, fingerprint.parse()?)),
            _ => Err("expected an id and a fingerprint".into()),
        }
    };
    let entries = records(text).map(|(number, line)| {
        entry(line).map_err(|cause| Error::malformed(format_args!("line {number}: {cause}")))
    });
    entries.collect()
}

/// Case is ignored, so that `ALICE` is no stranger once `alice` is known.
fn keys_of(entries: &[(PeerId, Fingerprint)], id: &PeerId) -> Vec<Fingerprint> {
    entries
        .iter()
        .filter(|(known, _)| known.as_str().eq_ignore_ascii_case(id.as_str()))
        .map(|(_, key)| *key)
        .collect()
}
