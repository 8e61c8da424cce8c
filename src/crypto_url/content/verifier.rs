//! Compares the hashes of some bytes with those in a URL.

use std::fmt;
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
pub struct ContentVerifier(Vec<RunningCheck>);

/// The check of one URL. Each URL in a chain of redirects has its own hasher, since their media
/// types may normalise the content differently.
struct RunningCheck {
    hasher: ContentHasher,
    /// The URL's hashes, in the order in which `hasher` gives its own.
    expected: Vec<Datum>,
}

impl ContentVerifier {
    /// A verifier for the content hashes of `url`. It cannot check pins, so it refuses a URL that
    /// has any, unless the profile ignores them.
    pub fn new(url: &CryptoUrl, profile: &Profile) -> Result<Self, Error> {
        let mut checks = profile.checks(url)?;
        let content = checks.content.take();
        checks.refuse_rest("a content verifier")?;
        Ok(Self::of(content))
    }

    /// Opens the file of a `file:` URL. It blocks on the file system.
    pub fn open_file(url: &CryptoUrl, profile: &Profile) -> Result<Verified<File>, Error> {
        let verifier = Self::new(url, profile)?;
        let Some(path) = local_path(url) else {
            return Err(Error::new(
                ErrorKind::InvalidUrl,
                "expected a file: URL of this machine, such as file:///srv/a.tar",
            ));
        };

        let file = File::open(&path).map_err(|cause| {
            let message = format!("cannot open {}", Escaped(&path.to_string_lossy()));
            Error::new(ErrorKind::Io, message).caused_by(cause)
        })?;
        Ok(verifier.wrap(file))
    }

    /// Adds the next bytes.
    pub fn update(&mut self, bytes: &[u8]) {
        for check in &mut self.0 {
            check.hasher.update(bytes);
        }
    }

    /// Checks that the bytes which were added have every hash in the URL.
    pub fn finish(self) -> Result<(), Error> {
        for check in self.0 {
            for (actual, expected) in check.hasher.finish().into_iter().zip(check.expected) {
                if actual != expected {
                    return Err(Error::new(
                        ErrorKind::Mismatch,
                        format_args!("the content has {actual}, expected {}", expected.value()),
                    ));
                }
            }
        }
        Ok(())
    }

    /// Verifies a reader, an async reader or a stream of `Bytes` as it is read.
    pub fn wrap<T>(self, source: T) -> Verified<T> {
        Verified::new(source, Gate::new(self, None))
    }

    /// A verifier that passes only if all of `checks` do.
    pub(in crate::crypto_url) fn of(checks: impl IntoIterator<Item = ContentCheck>) -> Self {
        Self(checks.into_iter().map(RunningCheck::start).collect())
    }
}

impl RunningCheck {
    fn start(check: ContentCheck) -> Self {
        let hash_types = check.hashes.iter().map(Datum::crypto_type);
        Self {
            hasher: ContentHasher::of(hash_types, check.media_type),
            expected: check.hashes,
        }
    }
}

impl fmt::Debug for RunningCheck {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        (&self.hasher, &self.expected).fmt(f)
    }
}

/// The absolute path that a `file:` URL names, unless it is on another host.
fn local_path(url: &CryptoUrl) -> Option<PathBuf> {
    let reference = url.reference();
    let is_local = reference
        .authority_str()
        .is_none_or(|host| host.is_empty() || host.eq_ignore_ascii_case("localhost"));
    if url.scheme()? != "file" || !is_local {
        return None;
    }

    let decoded = percent_decode_str(reference.path_str())
        .decode_utf8()
        .ok()?;
    // On Windows a drive follows the slash, and two slashes would name another machine.
    let path = if cfg!(windows) {
        PathBuf::from(decoded.trim_start_matches(['/', '\\']))
    } else {
        PathBuf::from(&*decoded)
    };
    path.is_absolute().then_some(path)
}
