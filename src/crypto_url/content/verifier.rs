use std::fs::File;
use std::path::PathBuf;

use percent_encoding::percent_decode_str;

use super::{ContentCheck, ContentHasher, Gate, Verified};
use crate::crypto_url::{CryptoUrl, Datum, Error, ErrorKind, Profile};
use crate::error::Escaped;

/// Checks a URL's content hashes against bytes from anywhere: a file, an ftp client, a stream.
///
/// ```
/// use std::io::Read;
/// use tower_httpsec::crypto_url::{ContentVerifier, Profile};
///
/// let url = "crypto:ftp://ftp.example/a[content_sha1=a999.3e36.4706.816a.ba3e.2571.7850.c26c.9cd0.d89d]".parse()?;
/// let mut text = String::new();
/// ContentVerifier::new(&url, &Profile::new())?.wrap(&b"abc"[..]).read_to_string(&mut text)?;
/// assert_eq!(text, "abc");
/// # Ok::<(), tower_httpsec::BoxError>(())
/// ```
#[derive(Debug)]
#[must_use = "nothing is verified until `finish` is called"]
pub struct ContentVerifier(Vec<(ContentHasher, Vec<Datum>)>);

impl ContentVerifier {
    /// Refuses a URL that has pins too, unless the profile ignores them.
    pub fn new(url: &CryptoUrl, profile: &Profile) -> Result<Self, Error> {
        let mut checks = profile.checks(url)?;
        let content = checks.content.take();
        checks.refuse_rest("a content verifier")?;
        Ok(Self::of(content))
    }

    /// Opens the file of a `file:` URL. It blocks on the file system.
    pub fn open_file(url: &CryptoUrl, profile: &Profile) -> Result<Verified<File>, Error> {
        let verifier = Self::new(url, profile)?;
        let not_local = || {
            Error::new(
                ErrorKind::InvalidUrl,
                "expected a file: URL of this machine, such as file:///srv/a.tar",
            )
        };
        let path = local_path(url).ok_or_else(not_local)?;
        let failed = |cause| {
            Error::new(
                ErrorKind::Io,
                format_args!("cannot open {}", Escaped(&path.to_string_lossy())),
            )
            .caused_by(cause)
        };
        Ok(verifier.wrap(File::open(&path).map_err(failed)?))
    }

    /// Adds the next bytes.
    pub fn update(&mut self, bytes: &[u8]) {
        self.0
            .iter_mut()
            .for_each(|(hasher, _)| hasher.update(bytes));
    }

    /// Whether all the bytes were the content.
    pub fn finish(self) -> Result<(), Error> {
        let mut pairs = self
            .0
            .into_iter()
            .flat_map(|(hasher, expected)| hasher.finish().into_iter().zip(expected));
        match pairs.find(|(actual, expected)| actual != expected) {
            Some((actual, expected)) => Err(Error::new(
                ErrorKind::Mismatch,
                format_args!("the content has {actual}, expected {}", expected.value()),
            )),
            None => Ok(()),
        }
    }

    /// Verifies a reader, an async reader or a stream of `Bytes` as it is read.
    pub fn wrap<T>(self, source: T) -> Verified<T> {
        Verified::new(source, Gate::new(self, None))
    }

    pub(in crate::crypto_url) fn of(checks: impl IntoIterator<Item = ContentCheck>) -> Self {
        let start = |check: ContentCheck| {
            (
                ContentHasher::of(
                    check.hashes.iter().map(Datum::crypto_type),
                    check.media_type,
                ),
                check.hashes,
            )
        };
        Self(checks.into_iter().map(start).collect())
    }
}

fn local_path(url: &CryptoUrl) -> Option<PathBuf> {
    let reference = url.reference();
    let is_here = reference
        .authority_str()
        .is_none_or(|host| host.is_empty() || host.eq_ignore_ascii_case("localhost"));
    let path = percent_decode_str(reference.path_str())
        .decode_utf8()
        .ok()?;
    // On Windows a drive follows the slash, and two slashes would name another machine.
    let path = PathBuf::from(if cfg!(windows) {
        path.trim_start_matches(['/', '\\'])
    } else {
        &path
    });
    (url.scheme()? == "file" && is_here && path.is_absolute()).then_some(path)
}
