//! The entry point for reading files and folders, and the bundle that comes of it.

use std::fmt;
use std::fs::File;
use std::io::BufReader;
use std::path::{Path, PathBuf};

use zeroize::Zeroizing;

use super::credentials::Source;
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
    /// The name by which to choose among several private keys.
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
        let text = text::read_text(path.as_ref())?;
        let first_line = text.split(['\r', '\n']).next().unwrap_or_default();
        Ok(self.password(first_line))
    }

    /// Of several private keys, takes for credentials the one whose certificate has `name`. A
    /// single key is always taken.
    ///
    /// Without this, the first key of a PEM file is taken, and a PKCS #12 archive with several is
    /// an error that lists them.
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

    /// Passes over a file or an item that cannot be read, with a warning in the log. By default
    /// that fails the whole read.
    #[must_use]
    pub fn skip_unreadable(mut self) -> Self {
        self.skips_unreadable = true;
        self
    }

    /// Reads everything in `bytes`. Anything unreadable fails the whole read.
    pub fn read_bytes(&self, bytes: impl AsRef<[u8]>) -> Result<Bundle, Error> {
        let items = Items::new(self.clone(), bytes.as_ref(), None);
        self.collect(Ok(items))
    }

    /// Reads everything in a file, or in the files of a folder. Anything unreadable fails the whole
    /// read.
    ///
    /// In a folder, these are passed over: subfolders, hidden files, notes, backups such as `*.old`
    /// and `*~`, and files that neither hold a key nor have an extension such as `.crt`.
    pub fn read_path(&self, path: impl AsRef<Path>) -> Result<Bundle, Error> {
        let files = self.read_each(path.as_ref())?;
        Ok(files.into_iter().flat_map(|(_, bundle)| bundle.0).collect())
    }

    /// Reads a private key with its certificates. The two paths may be the same.
    pub fn read_credentials(
        &self,
        key: impl AsRef<Path>,
        chain: impl AsRef<Path>,
    ) -> Result<Credentials, Error> {
        let key_path = key.as_ref();
        let chain_path = chain.as_ref();
        let keys = Source {
            bundle: self.read_path(key_path)?,
            path: Some(key_path),
        };
        let chain = Source {
            bundle: self.certificates_despite_keys(|reader| reader.read_path(chain_path))?,
            path: Some(chain_path),
        };
        Credentials::from_sources(&keys, &chain, self.key_for.as_deref())
    }

    /// Calls `read` for a file of certificates, and again without its private keys if that fails.
    ///
    /// A key that cannot be read must not hide the certificates beside it. Keys are tried at all
    /// because finding one here shows that the user swapped the two files.
    pub(super) fn certificates_despite_keys(
        &self,
        read: impl Fn(&Self) -> Result<Bundle, Error>,
    ) -> Result<Bundle, Error> {
        let error = match read(self) {
            Ok(bundle) => return Ok(bundle),
            Err(error) => error,
        };
        match read(&self.clone().public_only()) {
            Ok(bundle) if bundle.certificates().next().is_some() => Ok(bundle),
            _ => Err(error),
        }
    }

    /// The items of one file, as they are read. A damaged item does not hide the rest, and a PEM
    /// file is not held in memory whole.
    pub(crate) fn items(&self, file: impl AsRef<Path>) -> Result<Items<'static>, Error> {
        let path = file.as_ref();
        let file = File::open(path).map_err(|error| Error::io(error).in_file(path))?;
        Ok(Items::new(self.clone(), BufReader::new(file), Some(path)))
    }

    /// As [`items`](Self::items), for a file that was found in a folder. Unless its extension
    /// promises a key, it may hold none.
    pub(crate) fn items_if_any(&self, path: &Path) -> Result<Items<'static>, Error> {
        let mut items = self.items(path)?;
        items.may_be_stray = !folder::has_key_extension(path);
        Ok(items)
    }

    /// Reads a file, or each file of a folder in the order of their names, into a bundle of its
    /// own.
    pub(crate) fn read_each(&self, path: &Path) -> Result<Vec<(PathBuf, Bundle)>, Error> {
        if !path.is_dir() {
            let bundle = self.collect(self.items(path))?;
            return Ok(vec![(path.to_owned(), bundle)]);
        }

        let mut files = folder::files_in(path)?.collect::<Result<Vec<_>, _>>()?;
        // A dangling link stays in the list, so that it is reported.
        files.retain(|file| file.is_file() || !file.exists());
        files.sort();

        let mut bundles = Vec::new();
        for file in files {
            let bundle = self.collect(self.items_if_any(&file))?;
            bundles.push((file, bundle));
        }
        Ok(bundles)
    }

    /// Gathers the `items` of one file. A file that could not be opened is treated like an
    /// unreadable item.
    fn collect(&self, items: Result<Items<'_>, Error>) -> Result<Bundle, Error> {
        let mut readable = Vec::new();
        match items {
            Ok(items) => {
                for item in items {
                    match item {
                        Ok(item) => readable.push(item),
                        Err(error) => self.skip_or_fail(error)?,
                    }
                }
            }
            Err(error) => self.skip_or_fail(error)?,
        }
        Ok(Bundle(readable))
    }

    fn skip_or_fail(&self, error: Error) -> Result<(), Error> {
        if !self.skips_unreadable {
            return Err(error);
        }
        tracing::warn!("passed over: {error}");
        Ok(())
    }

    pub(super) fn secrets(&self) -> Secrets<'_> {
        Secrets {
            password: self.password.as_ref().map(|password| password.as_str()),
            wants_private_keys: !self.public_only,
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
    /// The items of every kind.
    pub fn items(&self) -> &[Item] {
        &self.0
    }

    /// The certificates.
    pub fn certificates(&self) -> impl Iterator<Item = &Certificate> {
        self.0.iter().filter_map(|item| match item {
            Item::Certificate(certificate) => Some(certificate),
            _ => None,
        })
    }

    /// The CRLs.
    pub fn crls(&self) -> impl Iterator<Item = &Crl> {
        self.0.iter().filter_map(|item| match item {
            Item::Crl(crl) => Some(crl),
            _ => None,
        })
    }

    /// The public keys that stand outside a certificate.
    pub fn public_keys(&self) -> impl Iterator<Item = &PublicKey> {
        self.0.iter().filter_map(|item| match item {
            Item::PublicKey(key) => Some(key),
            _ => None,
        })
    }

    /// The private keys.
    pub fn private_keys(&self) -> impl Iterator<Item = &PrivateKey> {
        self.0.iter().filter_map(|item| match item {
            Item::PrivateKey(key) => Some(key),
            _ => None,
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
