//! HTTPSY URLs: parsing, printing, resolving references, and converting to and from `http::Uri`.

use std::fmt;
use std::str::FromStr;

use http::Uri;
use http::uri::PathAndQuery;
use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

use super::{KeyId, Locator};
use crate::ParseError;
use crate::pki::Certificate;
use crate::support::login;

/// A URL that names its server by key-id: `httpsy://+KEYID@LOCATOR,LOCATOR/path`, or
/// `https://+KEYID@LOCATOR/path`, which an ordinary HTTPS client can use too.
///
/// ```
/// # use tower_httpsec::httpsy::HttpsyUrl;
/// let text = "httpsy://+c7yfi2hhx6qg33fmkhblpfccvtud6mrv@a.example:8080,[::1]/docs/";
/// let url: HttpsyUrl = text.parse()?;
/// assert_eq!(url.locators().len(), 2);
/// let request = http::Request::get(url.join("../news?page=2")?).body(())?;
/// # Ok::<(), tower_httpsec::BoxError>(())
/// ```
///
/// An `http::Uri` has room for one locator, so the conversion puts the others behind the key-id.
/// Only this crate reads that form: give people the `Display` text.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct HttpsyUrl {
    /// Whether the scheme is `https`. Such a URL always has exactly one locator.
    is_https: bool,
    key_id: KeyId,
    locators: Vec<Locator>,
    path: PathAndQuery,
    fragment: Option<String>,
}

impl HttpsyUrl {
    /// The URL of a server's root. With no locator, clients ask their redirectories.
    pub fn new(key_id: KeyId, locators: impl IntoIterator<Item = Locator>) -> Self {
        Self {
            is_https: false,
            key_id,
            locators: locators.into_iter().collect(),
            path: PathAndQuery::from_static("/"),
            fragment: None,
        }
    }

    /// Names the server by the SHA-256 of this certificate's key.
    ///
    /// With an issuer's certificate, the URL accepts every server that the issuer certifies. Never
    /// give a public CA's.
    pub fn from_certificate(
        certificate: &Certificate,
        locators: impl IntoIterator<Item = Locator>,
    ) -> Self {
        Self::new(KeyId::sha256(certificate.public_key()), locators)
    }

    /// The key-id that the server must prove.
    pub fn key_id(&self) -> KeyId {
        self.key_id
    }

    /// The hints of where the server may be found.
    pub fn locators(&self) -> &[Locator] {
        &self.locators
    }

    /// The path and the query.
    pub fn path_and_query(&self) -> &PathAndQuery {
        &self.path
    }

    /// The same resource as `https://+KEYID@LOCATOR/path`. `None` unless there is exactly one
    /// locator.
    pub fn to_https(&self) -> Option<Self> {
        if self.locators.len() != 1 {
            return None;
        }
        Some(Self {
            is_https: true,
            ..self.clone()
        })
    }

    /// Resolves a reference, as in a link or a `Location` header. It is an error if the result is
    /// not an HTTPSY URL.
    pub fn join(&self, reference: &str) -> Result<Self, ParseError> {
        // A relative reference keeps the authority, so it is resolved under a plain one.
        const STAND_IN: &str = "http://host";

        if reference.starts_with("//") {
            return format!("{}:{reference}", self.scheme()).parse();
        }
        let (first_segment, _) = split_before_path(reference);
        let has_scheme = first_segment.contains(':');
        if has_scheme {
            return reference.parse();
        }

        let invalid = || ParseError::new("a relative URL", reference, UNESCAPED);
        let base = format!("{STAND_IN}{}", self.path);
        let resolved = crate::support::redirect::resolve(&base, reference).ok_or_else(invalid)?;
        let tail = resolved.strip_prefix(STAND_IN).ok_or_else(invalid)?;
        let Tail { path, fragment } = Tail::parse(tail).ok_or_else(invalid)?;
        Ok(Self {
            path,
            fragment,
            ..self.clone()
        })
    }

    fn scheme(&self) -> &'static str {
        if self.is_https { "https" } else { "httpsy" }
    }
}

const UNESCAPED: &str = "it has a character that must be escaped";

/// What follows the authority of a URL.
struct Tail {
    path: PathAndQuery,
    fragment: Option<String>,
}

impl Tail {
    /// Returns `None` if `text` has a character that must be escaped.
    fn parse(text: &str) -> Option<Self> {
        if !text.bytes().all(|byte| byte.is_ascii_graphic()) {
            return None;
        }
        let (path, fragment) = split_optional(text, '#');
        let path = path.strip_prefix('/').unwrap_or(path);
        Some(Self {
            path: format!("/{path}").parse().ok()?,
            fragment: fragment.map(str::to_owned),
        })
    }
}

/// Splits `text` where a path, a query or a fragment begins.
fn split_before_path(text: &str) -> (&str, &str) {
    let end = text.find(['/', '?', '#']).unwrap_or(text.len());
    text.split_at(end)
}

/// Splits `text` at the first `separator`. Without a separator, there is no second part.
fn split_optional(text: &str, separator: char) -> (&str, Option<&str>) {
    match text.split_once(separator) {
        Some((before, after)) => (before, Some(after)),
        None => (text, None),
    }
}

/// The error for a URL that does not parse. It never shows a password.
fn invalid_url(text: &str, cause: impl fmt::Display) -> ParseError {
    const WHAT: &str = "an HTTPSY URL";

    let shown = login::hide(text);
    if shown == text {
        ParseError::new(WHAT, &shown, cause)
    } else {
        // `cause` would quote the password, as a bad key-id or a bad locator.
        ParseError::new(WHAT, &shown, "it has a login in place of a key-id")
    }
}

impl FromStr for HttpsyUrl {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let bad_scheme = || invalid_url(text, "it must start with httpsy://+ or https://+");
        let (scheme, rest) = text.split_once("://+").ok_or_else(bad_scheme)?;
        let is_https = scheme.eq_ignore_ascii_case("https");
        if !is_https && !scheme.eq_ignore_ascii_case("httpsy") {
            return Err(bad_scheme());
        }

        let (authority, tail) = split_before_path(rest);
        let Tail { path, fragment } =
            Tail::parse(tail).ok_or_else(|| invalid_url(text, UNESCAPED))?;

        // The authority is `KEYID[;FOLDED][@HINTS]`. The conversion to a `Uri` writes `FOLDED`.
        let (user, hints) = split_optional(authority, '@');
        let (key_id, folded) = split_optional(user, ';');
        let key_id: KeyId = key_id.parse().map_err(|error| invalid_url(text, error))?;

        let folded = folded.map(|folded| percent_decode_str(folded).decode_utf8_lossy());
        let lists = hints.into_iter().chain(folded.as_deref());
        let locators = Locator::parse_list(lists.flat_map(|list| list.split(',')))
            .map_err(|error| invalid_url(text, error))?;
        if is_https && locators.len() != 1 {
            return Err(invalid_url(text, "the https form has exactly one locator"));
        }

        Ok(Self {
            is_https,
            key_id,
            locators,
            path,
            fragment,
        })
    }
}

impl TryFrom<&Uri> for HttpsyUrl {
    type Error = ParseError;

    fn try_from(uri: &Uri) -> Result<Self, ParseError> {
        let scheme = uri.scheme_str().unwrap_or_default();
        let authority = uri.authority().map_or("", |authority| authority.as_str());
        let root: Self = format!("{scheme}://{authority}").parse()?;
        Ok(Self {
            path: uri.path_and_query().cloned().unwrap_or(root.path),
            ..root
        })
    }
}

impl From<&HttpsyUrl> for Uri {
    fn from(url: &HttpsyUrl) -> Self {
        let mut authority = format!("+{}", url.key_id);
        if let [first, others @ ..] = &url.locators[..] {
            if !others.is_empty() {
                // A `Uri` has room for one host, so the others are folded into the userinfo.
                let others = Locator::format_list(others);
                authority += &format!(";{}", utf8_percent_encode(&others, NON_ALPHANUMERIC));
            }
            authority += &format!("@{first}");
        }
        let uri = Self::builder()
            .scheme(url.scheme())
            .authority(authority)
            .path_and_query(url.path.clone());
        uri.build().expect("each part is valid")
    }
}

impl From<HttpsyUrl> for Uri {
    fn from(url: HttpsyUrl) -> Self {
        Self::from(&url)
    }
}

impl fmt::Display for HttpsyUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://+{}", self.scheme(), self.key_id)?;
        if !self.locators.is_empty() {
            write!(f, "@{}", Locator::format_list(&self.locators))?;
        }
        write!(f, "{}", self.path)?;
        if let Some(fragment) = &self.fragment {
            write!(f, "#{fragment}")?;
        }
        Ok(())
    }
}

impl fmt::Debug for HttpsyUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "HttpsyUrl({self})")
    }
}
