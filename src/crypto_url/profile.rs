//! Turns a URL's data into the checks to make, under a profile.

use super::content::ContentCheck;
use super::pins::{Pin, Pins};
use super::url::{Meaning, Value};
use super::{CryptoType, CryptoUrl, Datum, Error, ErrorKind};
use crate::primitives::any_hash::Algorithm;

/// Which of a URL's types are checked, required or ignored (section 5 of the cryptoURL draft).
///
/// Ignoring a fingerprint also ignores the URLs that follow it, such as `x509_url`.
///
/// ```
/// use tower_httpsec::crypto_url::{CryptoType, Profile};
///
/// // For the references of a signed document.
/// let profile = Profile::new().require(CryptoType::CONTENT_SHA256).ignore_unrequired(true);
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Profile {
    /// The types that a URL must have. They are checked even if another setting would ignore them.
    required: Vec<CryptoType>,
    ignored: Vec<CryptoType>,
    ignores_unknown: bool,
    ignores_unrequired: bool,
    allows_md5: bool,
    /// Whether a `Content-Type` that the URL does not vouch for is removed, rather than refused.
    is_download: bool,
}

/// What a URL asks for under a profile.
///
/// A verifier takes the parts that it can check, and calls [`refuse_rest`](Self::refuse_rest) so
/// that no other part is skipped in silence.
#[derive(Default)]
pub(super) struct Checks {
    pub(super) content: Option<ContentCheck>,
    /// The pins of X.509 certificates.
    pub(super) pins: Option<Pins>,
    /// The fingerprint of an OpenPGP key.
    pub(super) pgp: Option<Pin>,
}

impl Profile {
    /// The default: every type must be checked, and a hashed response that has a `Content-Type`
    /// needs a `content_type`.
    pub fn new() -> Self {
        Self::default()
    }

    /// The profile for bytes that go to a file. If the URL has no `content_type`, the response's
    /// `Content-Type` is removed, where the default profile would refuse it.
    pub fn download() -> Self {
        Self {
            is_download: true,
            ..Self::default()
        }
    }

    /// Refuses a URL that lacks this type.
    pub fn require(mut self, crypto_type: CryptoType) -> Self {
        self.required.push(crypto_type);
        self
    }

    /// Leaves this type unchecked, unless it is required. With `content_type` ignored,
    /// `Content-Type` is removed.
    pub fn ignore(mut self, crypto_type: CryptoType) -> Self {
        self.ignored.push(crypto_type);
        self
    }

    /// Ignores the types that this crate does not know.
    pub fn ignore_unknown(mut self, ignore: bool) -> Self {
        self.ignores_unknown = ignore;
        self
    }

    /// Ignores every type that is not required.
    pub fn ignore_unrequired(mut self, ignore: bool) -> Self {
        self.ignores_unrequired = ignore;
        self
    }

    /// Accepts `content_md5`, for which anyone can make two contents with one hash.
    pub fn dangerous_allow_md5(mut self, allow: bool) -> Self {
        self.allows_md5 = allow;
        self
    }

    /// The checks of `url`. It must have every required type, and at least one thing to check.
    pub(super) fn checks(&self, url: &CryptoUrl) -> Result<Checks, Error> {
        for required in &self.required {
            if !url
                .data()
                .iter()
                .any(|datum| datum.crypto_type() == required)
            {
                return Err(Error::new(
                    ErrorKind::Profile,
                    format_args!("the profile requires {required}, which the URL lacks"),
                ));
            }
        }

        let checks = self.further_checks(url)?;
        if checks.content.is_none() && checks.pins.is_none() && checks.pgp.is_none() {
            return Err(Error::new(
                ErrorKind::NothingToCheck,
                "the profile ignores all that the URL could check",
            ));
        }
        Ok(checks)
    }

    /// The checks of a URL that adds to another's, as in a redirect. It need not have the required
    /// types, and may have nothing to check.
    pub(super) fn further_checks(&self, url: &CryptoUrl) -> Result<Checks, Error> {
        let mut content = ContentCheck::default();
        let mut pins = Pins::default();
        let mut pgp = None;

        // Each group is a head and the tails that follow it.
        for group in url.data().chunk_by(|_, next| next.is_tail()) {
            let head = &group[0];
            let tails = &group[1..];

            // Even an ignored `content_type` is kept, since it says how the hash was made.
            if let Value::MediaType(media_type) = &head.value {
                content.media_type = Some(media_type.clone());
                continue;
            }
            if self.ignores(head.crypto_type()) {
                continue;
            }

            match head.meaning() {
                Some(Meaning::Content(Algorithm::Md5)) if !self.allows_md5 => {
                    let why = "MD5 is broken, and must be allowed explicitly (`--allow-md5`, or `dangerous_allow_md5`)";
                    return Err(cannot_check(head, why));
                }
                Some(Meaning::Content(_)) => content.hashes.push(head.clone()),
                Some(Meaning::Certificate(_)) => pins.certificates.push(self.pin(head, tails)),
                Some(Meaning::Root(_)) => pins.roots.push(self.pin(head, tails)),
                Some(Meaning::Pgp) => pgp = Some(self.pin(head, tails)),
                _ => {
                    let why = "the type is unknown, and the profile does not ignore it";
                    return Err(cannot_check(head, why));
                }
            }
        }

        content.drops_type = self.ignores(&CryptoType::CONTENT_TYPE)
            || (self.is_download && content.media_type.is_none());
        Ok(Checks {
            content: (!content.hashes.is_empty()).then_some(content),
            pins: (pins != Pins::default()).then_some(pins),
            pgp,
        })
    }

    /// A pin keeps every tail that is not ignored by name, so `ignore_unrequired` leaves a required
    /// pin its URLs.
    fn pin(&self, head: &Datum, tails: &[Datum]) -> Pin {
        let mut tails = tails.to_vec();
        tails.retain(|tail| !self.ignored.contains(tail.crypto_type()));
        Pin {
            head: head.clone(),
            tails,
        }
    }

    fn ignores(&self, name: &CryptoType) -> bool {
        let may_ignore = self.ignores_unrequired
            || self.ignored.contains(name)
            || (self.ignores_unknown && name.meaning().is_none());
        may_ignore && !self.required.contains(name)
    }
}

fn cannot_check(datum: &Datum, why: &str) -> Error {
    let name = datum.crypto_type();
    Error::new(
        ErrorKind::Profile,
        format_args!("{name} cannot be checked: {why}"),
    )
}

impl Checks {
    /// Fails if any check is left, once a verifier has taken the parts that it can check. `checker`
    /// names that verifier in the error.
    pub(super) fn refuse_rest(&self, checker: &str) -> Result<(), Error> {
        let hashes = self.content.iter().flat_map(|content| &content.hashes);
        let pins = self.pins.iter().flat_map(Pins::all).chain(&self.pgp);
        let Some(first_left) = hashes.chain(pins.map(|pin| &pin.head)).next() else {
            return Ok(());
        };

        let name = first_left.crypto_type();
        Err(Error::new(
            ErrorKind::Profile,
            format_args!("{checker} cannot check {name}, and the profile does not ignore it"),
        ))
    }
}
