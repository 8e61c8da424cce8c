//! The certificates and CRLs under some paths, one at a time.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use crate::pki::{Error, ErrorKind, Item, Items, Reader, files_in};

/// The entries of a folder that have not been read yet.
type Entries = Box<dyn Iterator<Item = Result<PathBuf, Error>> + Send>;

/// Yields the certificates and CRLs under some paths, depth first.
///
/// What cannot be read is yielded as an error, and the walk goes on. A path that the caller named
/// and that holds nothing is an error too.
pub(in crate::cert_store) struct Walk {
    /// The paths that the caller named, and that have not been started.
    named: std::vec::IntoIter<PathBuf>,
    /// The named path that is being read, until it has yielded an item or an error.
    empty_so_far: Option<PathBuf>,
    /// The open folders, with the innermost at the end.
    folders: Vec<Entries>,
    /// The real paths of the folders entered under the current named path. Symbolic links could
    /// otherwise make a loop.
    visited: HashSet<PathBuf>,
    /// The rest of the file that is being read.
    file: Option<Items<'static>>,
}

impl Walk {
    pub(in crate::cert_store) fn new(paths: impl IntoIterator<Item = PathBuf>) -> Self {
        let named = Vec::from_iter(paths).into_iter();
        Self {
            named,
            empty_so_far: None,
            folders: Vec::new(),
            visited: HashSet::new(),
            file: None,
        }
    }

    /// Opens the next file or folder. Returns `None` when none is left.
    fn advance(&mut self) -> Option<Result<(), Error>> {
        while let Some(folder) = self.folders.last_mut() {
            if let Some(entry) = folder.next() {
                return Some(entry.and_then(|path| self.open_entry(&path)));
            }
            self.folders.pop();
        }

        // The current named path is finished.
        if let Some(path) = self.empty_so_far.take() {
            let error = Error::new(ErrorKind::Missing, "found no certificate or CRL");
            return Some(Err(error.in_file(&path)));
        }

        let path = self.named.next()?;
        self.empty_so_far = Some(path.clone());
        self.visited.clear();
        Some(self.open_named(&path))
    }

    /// Opens a path that the caller named. Anything but a folder is read as a file, even a pipe.
    fn open_named(&mut self, path: &Path) -> Result<(), Error> {
        if path.is_dir() {
            return self.open_folder(path);
        }
        self.file = Some(Reader::new().public_only().items(path)?);
        Ok(())
    }

    /// Opens something that was found in a folder, and that may have nothing to do with
    /// certificates.
    fn open_entry(&mut self, path: &Path) -> Result<(), Error> {
        if path.is_dir() {
            return self.open_folder(path);
        }
        // A pipe or a socket is skipped, since reading it might never end. A dangling link is
        // opened, so that it is reported.
        if path.is_file() || !path.exists() {
            self.file = Some(Reader::new().public_only().items_if_any(path)?);
        }
        Ok(())
    }

    fn open_folder(&mut self, path: &Path) -> Result<(), Error> {
        let real_path = path
            .canonicalize()
            .map_err(|cause| Error::io(cause).in_file(path))?;
        if self.visited.insert(real_path) {
            self.folders.push(Box::new(files_in(path)?));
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
            if let Some(file) = &mut self.file
                && let Some(found) = file.find(is_wanted)
            {
                break found;
            }
            if let Err(error) = self.advance()? {
                break Err(error);
            }
        };
        self.empty_so_far = None;
        Some(found)
    }
}
