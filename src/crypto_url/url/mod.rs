//! The URL: its syntax, and the rules on what it may hold.
//!
//! A crypto URL is a target and a list of data, each of which is a `datum` of some `crypto_type`.
//! A *tail* is a datum that belongs to the *head* before it, as `x509_url` says where to get the
//! certificate of the `x509_sha1` before it (section 5). `escape` has the encoding of values, and
//! `published` reads hashes in the forms that other tools write.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use iri_string::types::{UriReferenceStr, UriReferenceString};

use crate::ParseError;

mod crypto_type;
mod datum;
mod escape;
mod published;

pub use crypto_type::CryptoType;
pub(super) use crypto_type::Meaning;
pub use datum::Datum;
pub(super) use datum::Value;
pub(super) use escape::dotted_hex;
use escape::{ESCAPE_LEN, our_escape};

const SCHEME: &str = "crypto:";
/// What a parse error says was expected.
const WHAT: &str = "a crypto URL";
/// The most data in one URL. Each datum can cost a hash of the content or a fetch.
const MAX_DATA: usize = 32;

/// A link of the form `crypto:URL[type=value,…]`. It joins a URL, which may be relative, to the
/// hashes or pins that verify what that URL leads to. Clones are cheap.
///
/// It also parses pip's `URL#sha256=HEX`.
///
/// ```
/// use tower_httpsec::crypto_url::{Category, ContentHasher, CryptoUrl};
///
/// let mut hasher = ContentHasher::new(None);
/// hasher.update(b"abc");
/// let link = CryptoUrl::new("../a.bin", hasher.finish())?;
/// let link = link.resolve("https://example.com/docs/index.html")?;
/// assert!(link.to_string().starts_with("crypto:https://example.com/a.bin[content_sha256=ba78.16bf."));
/// assert_eq!(link.categories(), [Category::StronglyHashed]);
/// # Ok::<(), tower_httpsec::BoxError>(())
/// ```
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct CryptoUrl(Arc<Parts>);

#[derive(PartialEq, Eq, Hash)]
struct Parts {
    target: UriReferenceString,
    data: Vec<Datum>,
}

/// What a crypto URL guarantees (section 2).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Category {
    /// The content is exactly what the link's creator had.
    StronglyHashed,
    /// The content is one that the link's creator knew. The creator may have prepared several.
    WeaklyHashed,
    /// The content is whatever the holder of a key chooses.
    Fingerprinted,
}

impl CryptoUrl {
    /// Attaches `data` to `target`, which may be relative. A datum that says where to get a
    /// certificate or a key, such as `x509_url`, must follow the fingerprint that it belongs to.
    pub fn new(target: &str, data: impl IntoIterator<Item = Datum>) -> Result<Self, ParseError> {
        let invalid = |_| {
            ParseError::new(
                "a URL",
                target,
                "it is malformed, or has a character that must be escaped",
            )
        };
        let url = Self(Arc::new(Parts {
            target: UriReferenceStr::new(target).map_err(invalid)?.to_owned(),
            data: data.into_iter().collect(),
        }));

        url.check_rules()
            .map_err(|cause| ParseError::new(WHAT, &url.to_string(), cause))?;
        Ok(url)
    }

    /// The underlying URL. Fetching it without the crypto data checks nothing.
    pub fn target(&self) -> &str {
        self.0.target.as_str()
    }

    /// The crypto data, in order.
    pub fn data(&self) -> &[Datum] {
        &self.0.data
    }

    /// The categories that the URL falls into, strongest first. There is none if it has only
    /// unknown types.
    pub fn categories(&self) -> Vec<Category> {
        let present: Vec<_> = self
            .meanings()
            .flatten()
            .filter_map(Meaning::category)
            .collect();
        let mut categories = vec![
            Category::StronglyHashed,
            Category::WeaklyHashed,
            Category::Fingerprinted,
        ];
        categories.retain(|category| present.contains(category));
        categories
    }

    /// Whether the target has no scheme.
    pub fn is_relative(&self) -> bool {
        self.scheme().is_none()
    }

    /// Resolves the target against the URL of the document that holds the link. The data stay as
    /// they are.
    pub fn resolve(&self, base: &str) -> Result<Self, ParseError> {
        let target = crate::support::redirect::resolve(base, self.target())
            .ok_or_else(|| ParseError::new("a base URL", base, "it must be absolute"))?;
        Self::new(&target, self.data().to_vec())
    }

    /// A GET of the target, with this URL in its extensions for a
    /// [`CryptoUrlVerifyLayer`](super::CryptoUrlVerifyLayer).
    ///
    /// An `http::Uri` cannot hold a crypto URL. A client that lacks the layer checks nothing.
    pub fn request(&self) -> http::request::Builder {
        http::Request::get(self.target()).extension(self.clone())
    }

    /// The target's scheme, in lower case.
    pub(super) fn scheme(&self) -> Option<String> {
        self.0.target.scheme_str().map(str::to_ascii_lowercase)
    }

    /// The target, for reading its parts.
    pub(super) fn reference(&self) -> &UriReferenceStr {
        &self.0.target
    }

    /// Whether `text` starts with `crypto:`, in any case.
    pub(super) fn has_prefix(text: &str) -> bool {
        text.get(..SCHEME.len())
            .is_some_and(|start| start.eq_ignore_ascii_case(SCHEME))
    }

    /// The meaning of each datum, which is `None` for an unknown type.
    fn meanings(&self) -> impl Iterator<Item = Option<Meaning>> {
        self.data().iter().map(Datum::meaning)
    }

    /// Checks which data may stand together, and on which schemes (sections 5 and 6).
    fn check_rules(&self) -> Result<(), String> {
        if self.data().is_empty() {
            return Err("it has no crypto data, so it would check nothing".into());
        }
        if self.data().len() > MAX_DATA {
            return Err(format!("it has over {MAX_DATA} data"));
        }
        self.check_each_datum()?;

        let has_content_type = self
            .meanings()
            .any(|meaning| meaning == Some(Meaning::ContentType));
        // An unknown type may be a content hash too.
        let may_have_hash = self
            .meanings()
            .any(|meaning| matches!(meaning, None | Some(Meaning::Content(_))));
        if has_content_type && !may_have_hash {
            return Err("content_type checks nothing without a content hash".into());
        }
        Ok(())
    }

    /// Checks each datum of a known type against the data before it, and against the scheme.
    fn check_each_datum(&self) -> Result<(), String> {
        let data = self.data();
        let scheme = self.scheme();
        let mut latest_head = None;

        for (index, datum) in data.iter().enumerate() {
            if !datum.is_tail() {
                latest_head = datum.meaning();
            }
            let Some(meaning) = datum.meaning() else {
                continue;
            };
            let name = datum.crypto_type();

            if meaning.is_tail() && !latest_head.is_some_and(|head| meaning.may_follow(head)) {
                return Err(format!(
                    "{name} must follow the fingerprint that it belongs to"
                ));
            }
            let is_repeated = data[..index]
                .iter()
                .any(|earlier| earlier.crypto_type() == name);
            if is_repeated && !meaning.may_repeat() {
                return Err(format!("{name} may not be repeated"));
            }
            if let Some(scheme) = &scheme
                && !meaning.applies_to(scheme)
            {
                return Err(format!("{name} does not apply to {scheme} URLs"));
            }
        }
        Ok(())
    }
}

impl FromStr for CryptoUrl {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let malformed = || ParseError::new(WHAT, text, "expected crypto:URL[type=value,…]");
        if !Self::has_prefix(text) {
            return Self::from_fragment(text)?.ok_or_else(malformed);
        }
        let (target, list) = split_off_data(&text[SCHEME.len()..]).ok_or_else(malformed)?;

        let mut data = Vec::new();
        if !list.is_empty() {
            // One datum past the limit is enough for `new` to refuse the URL.
            for datum in list.split(',').take(MAX_DATA + 1) {
                data.push(datum.parse()?);
            }
        }
        Self::new(target, data)
    }
}

/// Splits `TARGET[DATA]` into the target and the data. The data are in the last pair of brackets,
/// since a target with an IPv6 host has brackets too.
fn split_off_data(text: &str) -> Option<(&str, &str)> {
    match text.strip_suffix(']') {
        Some(text) => text.rsplit_once('['),
        None => split_off_escaped_data(text),
    }
}

/// Splits `TARGET%5BDATA%5D`, which is a URL whose brackets were escaped on the way.
///
/// The brackets of a URL among the data are escaped in the same way. They come in pairs, so the
/// opening bracket is found by counting backwards from the end.
fn split_off_escaped_data(text: &str) -> Option<(&str, &str)> {
    let close = text.len().checked_sub(ESCAPE_LEN)?;
    if our_escape(text.get(close..)?) != Some(']') {
        return None;
    }

    let mut depth = 0;
    for (at, _) in text.rmatch_indices('%') {
        match our_escape(&text[at..]) {
            Some(']') => depth += 1,
            Some('[') => depth -= 1,
            _ => {}
        }
        if depth == 0 {
            return Some((&text[..at], &text[at + ESCAPE_LEN..close]));
        }
    }
    None
}

impl fmt::Display for CryptoUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let data: Vec<_> = self.data().iter().map(Datum::to_string).collect();
        write!(f, "{SCHEME}{}[{}]", self.target(), data.join(","))
    }
}

impl fmt::Debug for CryptoUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "CryptoUrl({self})")
    }
}
