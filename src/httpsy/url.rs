use std::fmt;
use std::str::FromStr;

use http::Uri;
use http::uri::PathAndQuery;
use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

use super::{KeyId, Locator};
use crate::ParseError;
use crate::pki::Certificate;
use crate::support::login;

/// `httpsy://+KEYID@LOCATOR,LOCATOR/path`, or `https://+KEYID@LOCATOR/path`, which an HTTPS client
/// can use too.
///
/// ```
/// # use tower_httpsec::httpsy::HttpsyUrl;
/// let url: HttpsyUrl = "httpsy://+c7yfi2hhx6qg33fmkhblpfccvtud6mrv@a.example:8080,[::1]/docs/".parse()?;
/// assert_eq!(url.locators().len(), 2);
/// let request = http::Request::get(url.join("../news?page=2")?).body(())?;
/// # Ok::<(), tower_httpsec::BoxError>(())
/// ```
///
/// An `http::Uri` has room for one locator, so the conversion puts the others behind the key-id.
/// Only this crate reads that form: give people the `Display` text.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct HttpsyUrl {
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

    /// Who the server is.
    pub fn key_id(&self) -> KeyId {
        self.key_id
    }

    /// Where to look for it.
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
        (self.locators.len() == 1).then(|| Self {
            is_https: true,
            ..self.clone()
        })
    }

    /// Resolves a reference, as in a link or a `Location` header. One that leaves HTTPSY is an
    /// error.
    pub fn join(&self, reference: &str) -> Result<Self, ParseError> {
        if reference.starts_with("//") {
            return format!("{}:{reference}", self.scheme()).parse();
        }
        if reference
            .split(['/', '?', '#'])
            .next()
            .is_some_and(|start| start.contains(':'))
        {
            return reference.parse();
        }
        const STAND_IN: &str = "http://host";
        let resolved = crate::fetch::resolve(&format!("{STAND_IN}{}", self.path), reference);
        let rest = resolved
            .as_deref()
            .and_then(|resolved| resolved.strip_prefix(STAND_IN));
        let (path, fragment) = rest
            .and_then(parse_rest)
            .ok_or_else(|| ParseError::new("a relative URL", reference, UNESCAPED))?;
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

fn parse_rest(rest: &str) -> Option<(PathAndQuery, Option<String>)> {
    if !rest.bytes().all(|byte| byte.is_ascii_graphic()) {
        return None;
    }
    let (path, fragment) = rest
        .split_once('#')
        .map_or((rest, None), |(path, fragment)| {
            (path, Some(fragment.to_owned()))
        });
    Some((
        format!("/{}", path.strip_prefix('/').unwrap_or(path))
            .parse()
            .ok()?,
        fragment,
    ))
}

impl FromStr for HttpsyUrl {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let invalid = |cause: &dyn fmt::Display| {
            let shown = login::hide(text);
            // The cause would quote the password, as a bad key-id or a bad locator.
            let cause = if shown == text {
                cause
            } else {
                &"it has a login in place of a key-id"
            };
            ParseError::new("an HTTPSY URL", &shown, cause)
        };
        let is_ours = |(scheme, _): &(&str, &str)| {
            ["httpsy", "https"]
                .iter()
                .any(|ours| scheme.eq_ignore_ascii_case(ours))
        };
        let (scheme, rest) = text
            .split_once("://+")
            .filter(is_ours)
            .ok_or_else(|| invalid(&"it must start with httpsy://+ or https://+"))?;
        let (authority, rest) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
        let (user, hints) = authority
            .split_once('@')
            .map_or((authority, None), |(user, hints)| (user, Some(hints)));
        let (key_id, folded) = user
            .split_once(';')
            .map_or((user, None), |(key_id, folded)| (key_id, Some(folded)));
        let folded = folded.map(|folded| percent_decode_str(folded).decode_utf8_lossy());
        let locators = Locator::parse_list(
            hints
                .into_iter()
                .chain(folded.as_deref())
                .flat_map(|list| list.split(',')),
        );
        let (path, fragment) = parse_rest(rest).ok_or_else(|| invalid(&UNESCAPED))?;
        let url = Self {
            is_https: scheme.eq_ignore_ascii_case("https"),
            key_id: key_id.parse().map_err(|error| invalid(&error))?,
            locators: locators.map_err(|error| invalid(&error))?,
            path,
            fragment,
        };
        if url.is_https && url.locators.len() != 1 {
            return Err(invalid(&"the https form has exactly one locator"));
        }
        Ok(url)
    }
}

impl TryFrom<&Uri> for HttpsyUrl {
    type Error = ParseError;

    fn try_from(uri: &Uri) -> Result<Self, ParseError> {
        let (scheme, authority) = (
            uri.scheme_str().unwrap_or_default(),
            uri.authority().map_or("", |authority| authority.as_str()),
        );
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
                authority += &format!(";{}", utf8_percent_encode(&join(others), NON_ALPHANUMERIC));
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

fn join(locators: &[Locator]) -> String {
    locators
        .iter()
        .map(Locator::to_string)
        .collect::<Vec<_>>()
        .join(",")
}

impl fmt::Display for HttpsyUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let at = if self.locators.is_empty() { "" } else { "@" };
        write!(
            f,
            "{}://+{}{at}{}{}",
            self.scheme(),
            self.key_id,
            join(&self.locators),
            self.path
        )?;
        self.fragment
            .as_ref()
            .map_or(Ok(()), |fragment| write!(f, "#{fragment}"))
    }
}

impl fmt::Debug for HttpsyUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "HttpsyUrl({self})")
    }
}
