//! The URL: its syntax, and the rules on what it may hold.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use iri_string::types::{UriReferenceStr, UriReferenceString};

use crate::ParseError;
use crate::primitives::any_hash::Algorithm;

mod crypto_type;
mod datum;
mod escape;
mod published;

pub use crypto_type::CryptoType;
pub(super) use crypto_type::Meaning;
pub use datum::Datum;
pub(super) use datum::Value;
pub(super) use escape::dotted_hex;

const SCHEME: &str = "crypto:";
const WHAT: &str = "a crypto URL";
/// Each datum can cost a hash of the content or a fetch.
const MAX_DATA: usize = 32;

/// `crypto:URL[type=value,…]`: a URL, perhaps relative, with what it takes to verify what it leads
/// to. Clones are cheap.
///
/// It also parses pip's `URL#sha256=HEX`.
///
/// ```
/// use tower_httpsec::crypto_url::{Category, ContentHasher, CryptoUrl};
///
/// let mut hasher = ContentHasher::new(None);
/// hasher.update(b"abc");
/// let link = CryptoUrl::new("../a.bin", hasher.finish())?.resolve("https://example.com/docs/index.html")?;
/// assert!(link.to_string().starts_with("crypto:https://example.com/a.bin[content_sha256=ba78.16bf."));
/// assert_eq!(link.categories(), [Category::StronglyHashed]);
/// # Ok::<(), tower_httpsec::BoxError>(())
/// ```
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct CryptoUrl(Arc<(UriReferenceString, Vec<Datum>)>);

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
    /// Attaches `data` to `target`, which may be relative. Tails follow their head.
    pub fn new(target: &str, data: impl IntoIterator<Item = Datum>) -> Result<Self, ParseError> {
        let invalid = |_| {
            ParseError::new(
                "a URL",
                target,
                "it is malformed, or has a character that must be escaped",
            )
        };
        let url = Self(Arc::new((
            UriReferenceStr::new(target).map_err(invalid)?.to_owned(),
            data.into_iter().collect(),
        )));
        url.check_rules()
            .map_err(|cause| ParseError::new(WHAT, &url.to_string(), cause))?;
        Ok(url)
    }

    /// The underlying URL. Whoever fetches it alone has checked nothing.
    pub fn target(&self) -> &str {
        self.0.0.as_str()
    }

    /// The crypto data, in order.
    pub fn data(&self) -> &[Datum] {
        &self.0.1
    }

    /// The categories that it falls into, strongest first. Empty if it has only unknown types.
    pub fn categories(&self) -> Vec<Category> {
        let category = |datum: &Datum| match datum.meaning()? {
            Meaning::Content(Algorithm::Sha256 | Algorithm::Sha512) => {
                Some(Category::StronglyHashed)
            }
            Meaning::Content(_) => Some(Category::WeaklyHashed),
            Meaning::Certificate(_) | Meaning::Root(_) | Meaning::Pgp => {
                Some(Category::Fingerprinted)
            }
            _ => None,
        };
        let all = [
            Category::StronglyHashed,
            Category::WeaklyHashed,
            Category::Fingerprinted,
        ];
        all.into_iter()
            .filter(|one| {
                self.data()
                    .iter()
                    .any(|datum| category(datum) == Some(*one))
            })
            .collect()
    }

    /// Whether the target has no scheme.
    pub fn is_relative(&self) -> bool {
        self.scheme().is_none()
    }

    /// Resolves the target against the URL of the document that holds the link. The data stay as
    /// they are.
    pub fn resolve(&self, base: &str) -> Result<Self, ParseError> {
        let target = crate::fetch::resolve(base, self.target());
        Self::new(
            &target.ok_or_else(|| ParseError::new("a base URL", base, "it must be absolute"))?,
            self.data().to_vec(),
        )
    }

    /// A GET of the target, with this URL in its extensions for a
    /// [`CryptoUrlVerifyLayer`](super::CryptoUrlVerifyLayer).
    ///
    /// An `http::Uri` cannot hold a crypto URL. A client that lacks the layer checks nothing.
    pub fn request(&self) -> http::request::Builder {
        http::Request::get(self.target()).extension(self.clone())
    }

    pub(super) fn scheme(&self) -> Option<String> {
        self.0.0.scheme_str().map(str::to_ascii_lowercase)
    }

    pub(super) fn reference(&self) -> &UriReferenceStr {
        &self.0.0
    }

    pub(super) fn has_prefix(text: &str) -> bool {
        text.get(..SCHEME.len())
            .is_some_and(|start| start.eq_ignore_ascii_case(SCHEME))
    }

    /// Sections 5 and 6.
    fn check_rules(&self) -> Result<(), String> {
        let (data, scheme, mut head) = (self.data(), self.scheme(), None);
        if data.len() > MAX_DATA {
            return Err(format!("it has over {MAX_DATA} data"));
        }
        for (index, datum) in data.iter().enumerate() {
            let name = datum.crypto_type();
            if !datum.is_tail() {
                head = datum.meaning();
            }
            let Some(meaning) = datum.meaning() else {
                continue;
            };
            if meaning.is_tail() && !head.is_some_and(|head| meaning.may_follow(head)) {
                return Err(format!(
                    "{name} must follow the fingerprint that it belongs to"
                ));
            }
            let is_single = matches!(
                meaning,
                Meaning::Content(_) | Meaning::ContentType | Meaning::Pgp
            );
            if is_single
                && data[..index]
                    .iter()
                    .any(|earlier| earlier.crypto_type() == name)
            {
                return Err(format!("{name} may not be repeated"));
            }
            if let Some(scheme) = scheme.as_deref().filter(|scheme| !meaning.fits(scheme)) {
                return Err(format!("{name} does not apply to {scheme} URLs"));
            }
        }
        let has =
            |wanted: fn(Option<Meaning>) -> bool| data.iter().any(|datum| wanted(datum.meaning()));
        // An unknown type may be a hash too.
        if has(|meaning| meaning == Some(Meaning::ContentType))
            && !has(|meaning| matches!(meaning, None | Some(Meaning::Content(_))))
        {
            return Err("content_type checks nothing without a content hash".into());
        }
        if data.is_empty() {
            Err("it has no crypto data, so it would check nothing".into())
        } else {
            Ok(())
        }
    }
}

/// The target and the data. The last bracket group is the data, since an IPv6 host has brackets
/// too.
fn split(text: &str) -> Option<(&str, &str)> {
    if let Some(text) = text.strip_suffix(']') {
        return text.rsplit_once('[');
    }
    // Where the brackets were escaped on the way, those of a URL among the data look the same, and
    // come in pairs.
    let end = text
        .len()
        .checked_sub(3)
        .filter(|end| text.get(*end..).and_then(escape::our_escape) == Some(']'))?;
    let mut depth = 0;
    let (start, _) = text.rmatch_indices('%').find(|(at, _)| {
        depth += match escape::our_escape(&text[*at..]) {
            Some(']') => 1,
            Some('[') => -1,
            _ => 0,
        };
        depth == 0
    })?;
    Some((&text[..start], &text[start + 3..end]))
}

impl FromStr for CryptoUrl {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let parts = match Self::has_prefix(text) {
            true => split(&text[SCHEME.len()..]),
            false => match Self::from_fragment(text)? {
                Some(url) => return Ok(url),
                None => None,
            },
        };
        let (target, data) = parts
            .ok_or_else(|| ParseError::new(WHAT, text, "expected crypto:URL[type=value,…]"))?;
        let data = data
            .split(',')
            .filter(|_| !data.is_empty())
            .take(MAX_DATA + 1);
        Self::new(target, data.map(str::parse).collect::<Result<Vec<_>, _>>()?)
    }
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
