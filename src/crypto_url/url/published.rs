//! Content hashes as people publish them.

use base64::Engine;
use base64::prelude::BASE64_STANDARD_NO_PAD as BASE64;

use super::{CryptoType, CryptoUrl, Datum, Value};
use crate::ParseError;
use crate::pki::parse_hex;

const WHAT: &str = "a content hash";
const EXPECTED: &str = "expected a SHA-256 or a SHA-512 as HEX, sha256:HEX or sha256-BASE64";
const USABLE: [(&str, usize, CryptoType); 2] = [
    ("sha256", 32, CryptoType::CONTENT_SHA256),
    ("sha512", 64, CryptoType::CONTENT_SHA512),
];
/// The rest of those that pip knows.
const OTHERS: [(&str, usize); 4] = [("md5", 16), ("sha1", 20), ("sha224", 28), ("sha384", 48)];

impl Datum {
    /// Reads a published SHA-256 or SHA-512: `HEX`, `sha256:HEX`, `sha256=HEX`, or `sha256-BASE64`
    /// as in Subresource Integrity. Of several with spaces between them it takes the strongest,
    /// which must be the only one of its kind.
    ///
    /// ```
    /// use tower_httpsec::crypto_url::{CryptoUrl, Datum};
    ///
    /// let hash = Datum::content_hash("sha256-ungWv48Bz+pBQUDeXa4iI7ADYaOWF3qctBD/YfIAFa0=")?;
    /// let link = CryptoUrl::new("https://mirror.example/abc.txt", [hash])?;
    /// assert!(link.to_string().contains("[content_sha256=ba78.16bf."));
    /// # Ok::<(), tower_httpsec::ParseError>(())
    /// ```
    pub fn content_hash(text: &str) -> Result<Self, ParseError> {
        let is_hash = |word: &&str| split_name(word).0.is_some();
        let words: Vec<_> = text.split_whitespace().collect();
        match words.len() > 1 && words.iter().all(is_hash) {
            true => strongest(words.into_iter().map(|word| (split_name(word), word))),
            false => strongest([(split_name(text.trim()), text)]),
        }
        .map(|found| found.expect("there was a candidate"))
    }

    /// Finds the hash of the file `name` in the output of `sha256sum`, `sha512sum`, BSD's `sha256`
    /// or `openssl dgst`.
    ///
    /// Other lines, such as those of a signature around them, are skipped. The signature is not
    /// checked. If no line has `name` itself, one that has it inside a folder counts. Lines that
    /// disagree are an error.
    pub fn from_sums(sums: &str, name: &str) -> Result<Option<Self>, ParseError> {
        let lines: Vec<_> = sums
            .trim_start_matches('\u{feff}')
            .lines()
            .filter_map(Line::parse)
            .collect();
        let is_exact =
            |line: &&Line<'_>| line.path.strip_prefix("./").unwrap_or(&line.path) == name;
        let is_inside = |line: &&Line<'_>| line.path.rsplit('/').next() == Some(name);
        let has_exact = lines.iter().any(|line| is_exact(&line));
        let found = lines.iter().filter(|line| {
            if has_exact {
                is_exact(line)
            } else {
                is_inside(line)
            }
        });
        strongest(found.map(|line| ((line.algorithm, line.hash), line.hash)))
    }
}

impl CryptoUrl {
    /// Reads a URL that ends in `#sha256=HEX` or `#sha512=HEX`, as pip writes it. `None` if its
    /// fragment names no hash.
    pub fn from_fragment(url: &str) -> Result<Option<Self>, ParseError> {
        let Some((target, fragment)) = url.split_once('#') else {
            return Ok(None);
        };
        let is_hash = |pair: &&str| {
            let name = pair.split_once('=').map_or("", |(name, _)| name);
            names().any(|known| known.eq_ignore_ascii_case(name))
        };
        let (hashes, rest): (Vec<_>, Vec<_>) = fragment.split('&').partition(is_hash);
        let target = if rest.is_empty() {
            target.into()
        } else {
            format!("{target}#{}", rest.join("&"))
        };
        let hash = strongest(hashes.into_iter().map(|pair| (split_name(pair), pair)))?;
        hash.map(|hash| Self::new(&target, [hash])).transpose()
    }
}

/// An algorithm's name, if one was given, and the digits.
type Spelling<'a> = (Option<&'a str>, &'a str);

fn names() -> impl Iterator<Item = &'static str> {
    USABLE
        .into_iter()
        .map(|(name, ..)| name)
        .chain(OTHERS.map(|(name, _)| name))
}

fn split_name(text: &str) -> Spelling<'_> {
    let named = text
        .split_once([':', '='])
        .filter(|(name, _)| algorithm(name).is_some());
    let named = named.or_else(|| {
        text.split_once('-')
            .filter(|(name, _)| algorithm(name).is_some())
    });
    named.map_or((None, text), |(name, digits)| (Some(name), digits))
}

/// OpenSSL 3 writes `SHA2-256`, and others `SHA-256`.
fn algorithm(name: &str) -> Option<&'static str> {
    let name = name
        .to_ascii_lowercase()
        .replace("sha2-", "sha")
        .replace('-', "");
    names().find(|known| *known == name)
}

/// Each candidate comes with the text that an error shows.
fn strongest<'a>(
    candidates: impl IntoIterator<Item = (Spelling<'a>, &'a str)>,
) -> Result<Option<Datum>, ParseError> {
    let (mut usable, mut unusable) = (Vec::new(), None);
    for (spelling, text) in candidates {
        match read(spelling) {
            Ok(datum) => usable.push((datum, text)),
            Err(Flaw::Algorithm(name)) => {
                unusable = Some(ParseError::new(
                    WHAT,
                    text,
                    format_args!("it is {name}; use sha256 or sha512"),
                ));
            }
            Err(Flaw::Syntax) => return Err(ParseError::new(WHAT, text, EXPECTED)),
        }
    }
    let best = usable
        .iter()
        .max_by_key(|(datum, _)| *datum.crypto_type() == CryptoType::CONTENT_SHA512);
    let Some((best, _)) = best else {
        return unusable.map_or(Ok(None), Err);
    };
    match usable
        .iter()
        .find(|(other, _)| other.crypto_type() == best.crypto_type() && other != best)
    {
        Some((_, text)) => Err(ParseError::new(
            "the only hash",
            text,
            format_args!("there is also {best}"),
        )),
        None => Ok(Some(best.clone())),
    }
}

enum Flaw {
    Algorithm(&'static str),
    Syntax,
}

fn read((name, digits): Spelling<'_>) -> Result<Datum, Flaw> {
    let name = name
        .map(|name| algorithm(name).ok_or(Flaw::Syntax))
        .transpose()?;
    // Subresource Integrity allows options behind a question mark, and either alphabet of base64.
    let base64 = || {
        let digits = digits
            .split('?')
            .next()?
            .trim_end_matches('=')
            .replace('-', "+")
            .replace('_', "/");
        BASE64.decode(digits).ok().filter(|_| name.is_some())
    };
    for hash in parse_hex(digits, '.').into_iter().chain(base64()) {
        let fits = |known, len| hash.len() == len && name.is_none_or(|name| name == known);
        if let Some((.., crypto_type)) = USABLE
            .into_iter()
            .find(|(known, len, _)| fits(*known, *len))
        {
            return Ok(Datum::of(crypto_type, Value::Hash(hash)));
        }
        if let Some((known, _)) = OTHERS.into_iter().find(|(known, len)| fits(*known, *len)) {
            return Err(Flaw::Algorithm(known));
        }
    }
    Err(Flaw::Syntax)
}

/// `HEX  PATH`, `HEX *PATH`, `SHA256 (PATH) = HEX` or `SHA256(PATH)= HEX`.
struct Line<'a> {
    algorithm: Option<&'a str>,
    hash: &'a str,
    path: String,
}

impl<'a> Line<'a> {
    fn parse(line: &'a str) -> Option<Self> {
        // coreutils marks the lines whose path has escapes.
        let (is_escaped, line) = line
            .strip_prefix('\\')
            .map_or((false, line), |line| (true, line));
        let (first, rest) = line.trim_start().split_once([' ', '\t', '('])?;
        let (name, hash, path) = if algorithm(first).is_some() {
            let (path, hash) = line.split_once('(')?.1.rsplit_once(')')?;
            (Some(first), hash.trim().strip_prefix('=')?.trim(), path)
        } else if first.len() >= 32 && first.bytes().all(|byte| byte.is_ascii_hexdigit()) {
            (None, first, rest.strip_prefix([' ', '*']).unwrap_or(rest))
        } else {
            return None;
        };
        let unescape = |part: &str| part.replace("\\n", "\n").replace("\\r", "\r");
        let path = match is_escaped {
            true => path
                .split("\\\\")
                .map(unescape)
                .collect::<Vec<_>>()
                .join("\\"),
            false => path.into(),
        };
        Some(Self {
            algorithm: name,
            hash,
            path,
        })
    }
}
