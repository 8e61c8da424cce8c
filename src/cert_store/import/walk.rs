//! The certificates and CRLs under some paths, one at a time.

use std::collections::HashSet;
use std::path::PathBuf;

use crate::pki::{Error, ErrorKind, Item, Items, Reader, files_in};

type Entries = Box<dyn Iterator<Item = Result<PathBuf, Error>> + Send>;

pub(in crate::cert_store) struct Walk {
    named: std::vec::IntoIter<PathBuf>,
    /// The named path that is being read, while nothing has come of it.
    barren: Option<PathBuf>,
    folders: Vec<Entries>,
    /// Links can make a loop.
    visited: HashSet<PathBuf>,
    file: Option<Items<'static>>,
}

impl Walk {
    pub(in crate::cert_store) fn new(paths: impl IntoIterator<Item = PathBuf>) -> Self {
        let named = Vec::from_iter(paths).into_iter();
        Self {
            named,
            barren: None,
            folders: Vec::new(),
            visited: HashSet::new(),
            file: None,
        }
    }

    /// Opens the next file or folder. `None` at the end.
    fn advance(&mut self) -> Option<Result<(), Error>> {
        while let Some(folder) = self.folders.last_mut() {
            match folder.next() {
                Some(entry) => return Some(entry.and_then(|path| self.enter(path, false))),
                None => drop(self.folders.pop()),
            }
        }
        if let Some(path) = self.barren.take() {
            return Some(Err(Error::new(
                ErrorKind::Missing,
                "found no certificate or CRL",
            )
            .in_file(&path)));
        }
        let path = self.named.next()?;
        self.barren = Some(path.clone());
        self.visited.clear();
        Some(self.enter(path, true))
    }

    fn enter(&mut self, path: PathBuf, is_named: bool) -> Result<(), Error> {
        let reader = Reader::new().public_only();
        if path.is_dir() {
            if self.visited.insert(
                path.canonicalize()
                    .map_err(|cause| Error::io(cause).in_file(&path))?,
            ) {
                self.folders.push(Box::new(files_in(&path)?));
            }
        } else if is_named {
            self.file = Some(reader.items(&path)?);
        } else if path.is_file() || !path.exists() {
            // A dangling link is reported. A pipe or a socket would never end.
            self.file = Some(reader.items_if_any(&path)?);
        }
        Ok(())
    }
}

impl Iterator for Walk {
    type Item = Result<Item, Error>;

    fn next(&mut self) -> Option<Self::Item> {
        let is_wanted =
            |found: &Self::Item| matches!(found, Ok(Item::Certificate(_) | Item::Crl(_)) | Err(_));
        let found = loop {
            if let Some(found) = self.file.as_mut().and_then(|file| file.find(is_wanted)) {
                break found;
            }
            if let Err(error) = self.advance()? {
                break Err(error);
            }
        };
        self.barren = None;
        Some(found)
    }
}
