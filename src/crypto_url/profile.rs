use super::content::ContentCheck;
use super::pins::{Pin, Pins};
use super::url::{Meaning, Value};
use super::{CryptoType, CryptoUrl, Datum, Error, ErrorKind};
use crate::primitives::any_hash::Algorithm;

/// Which of a URL's types are checked, required or ignored (section 5). Ignoring a head ignores its
/// tails.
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
    required: Vec<CryptoType>,
    ignored: Vec<CryptoType>,
    ignores_unknown: bool,
    ignores_unrequired: bool,
    allows_md5: bool,
    is_download: bool,
}

/// What a URL asks for under a profile. At least one part is there.
#[derive(Default)]
pub(super) struct Checks {
    pub(super) content: Option<ContentCheck>,
    pub(super) pins: Option<Pins>,
    pub(super) pgp: Option<Pin>,
}

impl Profile {
    /// The default: every type must be checked, and a hashed response that has a `Content-Type`
    /// needs a `content_type`.
    pub fn new() -> Self {
        Self::default()
    }

    /// For bytes that go to a file: where the URL has no `content_type`, the response's
    /// `Content-Type` is removed.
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

    pub(super) fn checks(&self, url: &CryptoUrl) -> Result<Checks, Error> {
        let has =
            |wanted: &CryptoType| url.data().iter().any(|datum| datum.crypto_type() == wanted);
        if let Some(missing) = self.required.iter().find(|required| !has(required)) {
            return Err(Error::new(
                ErrorKind::Profile,
                format_args!("the profile requires {missing}, which the URL lacks"),
            ));
        }
        match self.further_checks(url)? {
            Checks {
                content: None,
                pins: None,
                pgp: None,
            } => Err(Error::new(
                ErrorKind::NothingToCheck,
                "the profile ignores all that the URL could check",
            )),
            checks => Ok(checks),
        }
    }

    /// For a URL that adds to another's checks, and so need not satisfy the profile by itself.
    pub(super) fn further_checks(&self, url: &CryptoUrl) -> Result<Checks, Error> {
        let (mut content, mut pins, mut pgp) = (ContentCheck::default(), Pins::default(), None);
        for compound in url.data().chunk_by(|_, next| next.is_tail()) {
            let (head, name) = (&compound[0], compound[0].crypto_type());
            let refuse = |why| {
                Err(Error::new(
                    ErrorKind::Profile,
                    format_args!("{name} cannot be checked: {why}"),
                ))
            };
            let tails = || {
                compound[1..]
                    .iter()
                    .filter(|tail| !self.ignored.contains(tail.crypto_type()))
                    .map(Datum::clone)
                    .collect()
            };
            let pin = || Pin {
                head: head.clone(),
                tails: tails(),
            };
            match (head.meaning(), &head.value) {
                // Even where it is not compared, it says how the hash was made.
                (_, Value::MediaType(media_type)) => content.media_type = Some(media_type.clone()),
                _ if self.ignores(name) => {}
                (Some(Meaning::Content(Algorithm::Md5)), _) if !self.allows_md5 => {
                    return refuse(
                        "MD5 is broken, and must be allowed explicitly (`--allow-md5`, or `dangerous_allow_md5`)",
                    );
                }
                (Some(Meaning::Content(_)), _) => content.hashes.push(head.clone()),
                (Some(Meaning::Certificate(_)), _) => pins.certificates.push(pin()),
                (Some(Meaning::Root(_)), _) => pins.roots.push(pin()),
                (Some(Meaning::Pgp), _) => pgp = Some(pin()),
                _ => return refuse("the type is unknown, and the profile does not ignore it"),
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

    fn ignores(&self, name: &CryptoType) -> bool {
        let may_ignore = self.ignores_unrequired
            || self.ignored.contains(name)
            || (self.ignores_unknown && name.meaning().is_none());
        may_ignore && !self.required.contains(name)
    }
}

impl Checks {
    /// Refuses what is left once `checker` has taken the parts that it can check.
    pub(super) fn refuse_rest(&self, checker: &str) -> Result<(), Error> {
        let content = self.content.iter().flat_map(|content| &content.hashes);
        let pins = self
            .pins
            .iter()
            .flat_map(Pins::all)
            .chain(&self.pgp)
            .map(|pin| &pin.head);
        match content.chain(pins).next().map(Datum::crypto_type) {
            Some(name) => Err(Error::new(
                ErrorKind::Profile,
                format_args!("{checker} cannot check {name}, and the profile does not ignore it"),
            )),
            None => Ok(()),
        }
    }
}
