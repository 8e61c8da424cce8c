//! Which files of a folder are read.

use std::fs;
use std::path::{Path, PathBuf};

use super::Error;

/// The extensions that promise a public key, a certificate or a CRL.
const KEY_EXTENSIONS: &[&str] = &[
    "cer", "cert", "crl", "crt", "der", "p7b", "p7c", "pem", "pub",
];
/// The extensions of notes, and of copies that were set aside. Renaming `bob.crt` to `bob.crt.old`
/// must end the trust in bob.
const IGNORED_EXTENSIONS: &[&str] = &[
    "backup", "bak", "disabled", "dpkg-old", "md", "off", "old", "orig", "revoked", "rpmsave",
    "save", "swp", "tmp",
];

/// The entries of `folder` that may hold keys or certificates, subfolders included, in no order.
///
/// Hidden entries are left out, which covers the `..data` folders of a Kubernetes volume; its
/// symlinks are followed.
pub(crate) fn files_in(
    folder: &Path,
) -> Result<impl Iterator<Item = Result<PathBuf, Error>> + use<>, Error> {
    let entries = fs::read_dir(folder).map_err(|error| Error::io(error).in_file(folder))?;
    let folder = folder.to_owned();
    let paths = entries.map(move |entry| match entry {
        Ok(entry) => Ok(entry.path()),
        Err(error) => Err(Error::io(error).in_file(&folder)),
    });
    Ok(paths.filter(|path| !path.as_deref().is_ok_and(is_ignored)))
}

/// Whether the name promises a key or a certificate, so that finding none is an error.
pub(super) fn has_key_extension(path: &Path) -> bool {
    has_extension(path, KEY_EXTENSIONS)
}

fn is_ignored(path: &Path) -> bool {
    let name = path
        .file_name()
        .unwrap_or_default()
        .to_string_lossy()
        .to_ascii_lowercase();
    name.starts_with('.')
        || name.ends_with('~')
        || has_extension(path, IGNORED_EXTENSIONS)
        || (name.starts_with("readme") && !has_key_extension(path))
}

fn has_extension(path: &Path, known: &[&str]) -> bool {
    path.extension().is_some_and(|extension| {
        known
            .iter()
            .any(|known| extension.eq_ignore_ascii_case(known))
    })
}
