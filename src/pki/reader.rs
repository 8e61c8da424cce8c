use std::fmt;
use std::fs::File;
use std::io::BufReader;
use std::path::{Path, PathBuf};

use zeroize::Zeroizing;

use super::item::Secrets;
use super::{
    Certificate, Credentials, Crl, Error, Item, Items, PrivateKey, PublicKey, folder, text,
};

/// Reads keys, certificates and CRLs in whatever form they were saved.
///
/// It takes PEM and DER; PKCS #1, #7, #8 and #12 and SEC1; UTF-8 and UTF-16; any line ending,
/// indentation and wrapping; text around the blocks; `\n` written out, as in an environment
/// variable; and a whole file in base64, as in a Kubernetes secret.
///
/// The `from_path` and `from_files` constructors elsewhere use a reader with no password.
#[derive(Clone, Default)]
pub struct Reader {
    password: Option<Zeroizing<String>>,
    key_for: Option<String>,
    public_only: bool,
    skips_unreadable: bool,
}

impl Reader {
    /// A reader with no password.
    pub fn new() -> Self {
        Self::default()
    }

    /// Opens encrypted PKCS #8 and PKCS #12 with `password`.
    #[must_use]
    pub fn password(mut self, password: impl Into<String>) -> Self {
        self.password = Some(Zeroizing::new(password.into()));
        self
    }

    /// Takes the password from the first line of a text file.
    pub fn password_file(self, path: impl AsRef<Path>) -> Result<Self, Error> {
        Ok(self.password(
            text::read_text(path.as_ref())?
                .split(['\r', '\n'])
                .next()
                .unwrap_or_default(),
        ))
    }

    /// Of several private keys, takes for credentials the one whose certificate has `name`. A
    /// single key is always taken.
    ///
    /// Without it the first key of a PEM file is taken, and a PKCS #12 archive with several is an
    /// error that lists them.
    #[must_use]
    pub fn key_for(mut self, name: impl Into<String>) -> Self {
        self.key_for = Some(name.into());
        self
    }

    /// Passes over private keys, without opening or checking them.
    #[must_use]
    pub fn public_only(mut self) -> Self {
        self.public_only = true;
        self
    }

    /// Passes over a file or an item that cannot be read, with a warning in the log, where it would
    /// fail the whole.
    #[must_use]
    pub fn skip_unreadable(mut self) -> Self {
        self.skips_unreadable = true;
        self
    }

    /// Everything in `bytes`. Anything unreadable fails the whole.
    pub fn read_bytes(&self, bytes: impl AsRef<[u8]>) -> Result<Bundle, Error> {
        self.collect(Ok(Items::new(self.clone(), bytes.as_ref(), None)))
    }

    /// Everything in a file, or in the files of a folder. Anything unreadable fails the whole.
    ///
    /// In a folder, these are passed over: subfolders, hidden files, notes, backups such as `*.old`
    /// and `*~`, and files that neither hold a key nor have an extension such as `.crt`.
    pub fn read_path(&self, path: impl AsRef<Path>) -> Result<Bundle, Error> {
        let files = self.read_each(path.as_ref())?;
        Ok(files.into_iter().flat_map(|(_, bundle)| bundle.0).collect())
    }

    /// A private key with its certificates. The two paths may be the same.
    pub fn read_credentials(
        &self,
        key: impl AsRef<Path>,
        chain: impl AsRef<Path>,
    ) -> Result<Credentials, Error> {
        let (key, chain) = (key.as_ref(), chain.as_ref());
        let (keys, certificates) = (
            self.read_path(key)?,
            self.certificates_despite_keys(|reader| reader.read_path(chain))?,
        );
        Credentials::from_bundles(
            (&keys, Some(key)),
            (&certificates, Some(chain)),
            self.key_for.as_deref(),
        )
    }

    /// A private key that cannot be read does not hide the certificates beside it. One that can
    /// shows a swap of files.
    pub(super) fn certificates_despite_keys(
        &self,
        read: impl Fn(&Self) -> Result<Bundle, Error>,
    ) -> Result<Bundle, Error> {
        read(self).or_else(|error| {
            read(&self.clone().public_only())
                .ok()
                .filter(|found| found.certificates().next().is_some())
                .ok_or(error)
        })
    }

    /// The items of one file as they are read. A damaged one does not hide the rest, and PEM takes
    /// little memory.
    pub(crate) fn items(&self, file: impl AsRef<Path>) -> Result<Items<'static>, Error> {
        let path = file.as_ref();
        let file = File::open(path).map_err(|error| Error::io(error).in_file(path))?;
        Ok(Items::new(self.clone(), BufReader::new(file), Some(path)))
    }

    /// As [`items`](Self::items), for a file that was found in a folder and may be a stray.
    pub(crate) fn items_if_any(&self, path: &Path) -> Result<Items<'static>, Error> {
        let mut items = self.items(path)?;
        items.may_be_empty = !folder::has_key_extension(path);
        Ok(items)
    }

    pub(crate) fn read_each(&self, path: &Path) -> Result<Vec<(PathBuf, Bundle)>, Error> {
        if !path.is_dir() {
            return Ok(vec![(path.to_owned(), self.collect(self.items(path))?)]);
        }
        let mut files = folder::files_in(path)?.collect::<Result<Vec<_>, _>>()?;
        // A dangling link stays in, to be reported.
        files.retain(|file| file.is_file() || !file.exists());
        files.sort();
        let read = |file: PathBuf| {
            self.collect(self.items_if_any(&file))
                .map(|bundle| (file, bundle))
        };
        files.into_iter().map(read).collect()
    }

    fn collect(&self, items: Result<Items<'_>, Error>) -> Result<Bundle, Error> {
        let (items, failure) = items.map_or_else(
            |error| (None, Some(Err(error))),
            |items| (Some(items), None),
        );
        let is_kept = |found: &Result<Item, Error>| match found {
            Err(error) if self.skips_unreadable => {
                tracing::warn!("passed over: {error}");
                false
            }
            _ => true,
        };
        items
            .into_iter()
            .flatten()
            .chain(failure)
            .filter(is_kept)
            .collect()
    }

    pub(super) fn secrets(&self) -> Secrets<'_> {
        Secrets {
            password: self.password.as_ref().map(|text| &***text),
            wanted: !self.public_only,
        }
    }
}

impl fmt::Debug for Reader {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Reader")
            .field("public_only", &self.public_only)
            .finish_non_exhaustive()
    }
}

/// What a [`Reader`] found, in the order it was found.
#[derive(Clone, Debug, Default)]
pub struct Bundle(Vec<Item>);

impl Bundle {
    /// Everything.
    pub fn items(&self) -> &[Item] {
        &self.0
    }

    /// The certificates.
    pub fn certificates(&self) -> impl Iterator<Item = &Certificate> {
        self.0.iter().filter_map(|item| {
            if let Item::Certificate(found) = item {
                Some(found)
            } else {
                None
            }
        })
    }

    /// The CRLs.
    pub fn crls(&self) -> impl Iterator<Item = &Crl> {
        self.0.iter().filter_map(|item| {
            if let Item::Crl(found) = item {
                Some(found)
            } else {
                None
            }
        })
    }

    /// The public keys that stand outside a certificate.
    pub fn public_keys(&self) -> impl Iterator<Item = &PublicKey> {
        self.0.iter().filter_map(|item| {
            if let Item::PublicKey(found) = item {
                Some(found)
            } else {
                None
            }
        })
    }

    /// The private keys.
    pub fn private_keys(&self) -> impl Iterator<Item = &PrivateKey> {
        self.0.iter().filter_map(|item| {
            if let Item::PrivateKey(found) = item {
                Some(found)
            } else {
                None
            }
        })
    }
}

impl From<Certificate> for Bundle {
    fn from(certificate: Certificate) -> Self {
        Self(vec![Item::Certificate(certificate)])
    }
}

impl From<Crl> for Bundle {
    fn from(crl: Crl) -> Self {
        Self(vec![Item::Crl(crl)])
    }
}

impl FromIterator<Item> for Bundle {
    fn from_iter<I: IntoIterator<Item = Item>>(items: I) -> Self {
        Self(items.into_iter().collect())
    }
}
