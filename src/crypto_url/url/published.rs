//! Content hashes as people publish them: in a line of text, a file of sums or a URL's fragment.
//!
//! Each reader collects the [`Spelling`]s in its input, and [`strongest`] picks one of them.

use base64::Engine;
use base64::prelude::BASE64_STANDARD_NO_PAD as BASE64;

use super::{CryptoType, CryptoUrl, Datum, Value};
use crate::ParseError;
use crate::pki::parse_hex;

/// What a parse error says was expected.
const WHAT: &str = "a content hash";
const EXPECTED: &str = "expected a SHA-256 or a SHA-512 as HEX, sha256:HEX or sha256-BASE64";

/// The hex digits of an MD5, the shortest hash that a file of sums can have.
const MIN_HEX_DIGITS: usize = 32;

/// The algorithms that pip knows. The unusable ones are here so that an error can name them.
static ALGORITHMS: [KnownAlgorithm; 6] = [
    KnownAlgorithm::new("sha256", 32, Some(CryptoType::CONTENT_SHA256)),
    KnownAlgorithm::new("sha512", 64, Some(CryptoType::CONTENT_SHA512)),
    KnownAlgorithm::new("md5", 16, None),
    KnownAlgorithm::new("sha1", 20, None),
    KnownAlgorithm::new("sha224", 28, None),
    KnownAlgorithm::new("sha384", 48, None),
];

impl Datum {
    /// Reads a published SHA-256 or SHA-512: `HEX`, `sha256:HEX`, `sha256=HEX`, or `sha256-BASE64`
    /// as in Subresource Integrity. Of several hashes with spaces between them it takes the
    /// strongest, and fails if two hashes of that algorithm differ.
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
        let words: Vec<_> = text.split_whitespace().map(Spelling::parse).collect();
        let is_list = words.len() > 1 && words.iter().all(|word| word.algorithm.is_some());
        let spellings = if is_list {
            words
        } else {
            vec![Spelling {
                text,
                ..Spelling::parse(text.trim())
            }]
        };
        Ok(strongest(spellings)?.expect("there was a candidate"))
    }

    /// Finds the hash of the file `name` in the output of `sha256sum`, `sha512sum`, BSD's `sha256`
    /// or `openssl dgst`.
    ///
    /// Other lines, such as those of a signature around them, are skipped. The signature is not
    /// checked. If no line has the path `name`, a line for a file of that name in any folder
    /// counts. Lines that disagree are an error.
    pub fn from_sums(sums: &str, name: &str) -> Result<Option<Self>, ParseError> {
        let sums = sums.trim_start_matches('\u{feff}');
        let lines: Vec<_> = sums.lines().filter_map(SumLine::parse).collect();

        let mut found: Vec<_> = lines.iter().filter(|line| line.has_path(name)).collect();
        if found.is_empty() {
            found.extend(lines.iter().filter(|line| line.has_file_name(name)));
        }
        strongest(found.into_iter().map(|line| line.hash))
    }
}

impl CryptoUrl {
    /// Reads a URL that ends in `#sha256=HEX` or `#sha512=HEX`, as pip writes it. `None` if its
    /// fragment names no hash.
    pub fn from_fragment(url: &str) -> Result<Option<Self>, ParseError> {
        let Some((target, fragment)) = url.split_once('#') else {
            return Ok(None);
        };

        // The hashes leave the fragment, and its other pairs stay in the target.
        let (hashes, rest): (Vec<_>, Vec<_>) = fragment.split('&').partition(|pair| is_hash(pair));
        let Some(hash) = strongest(hashes.into_iter().map(Spelling::parse))? else {
            return Ok(None);
        };
        let target = if rest.is_empty() {
            target.into()
        } else {
            format!("{target}#{}", rest.join("&"))
        };
        Self::new(&target, [hash]).map(Some)
    }
}

/// Whether a `name=value` pair of a fragment is a hash.
fn is_hash(pair: &str) -> bool {
    let Some((name, _)) = pair.split_once('=') else {
        return false;
    };
    ALGORITHMS
        .iter()
        .any(|known| known.name.eq_ignore_ascii_case(name))
}

/// The hash of the strongest usable algorithm, or `None` if there are no `spellings`.
///
/// A malformed hash is always an error. One of an unusable algorithm is passed over, unless there
/// is nothing better.
fn strongest<'a>(
    spellings: impl IntoIterator<Item = Spelling<'a>>,
) -> Result<Option<Datum>, ParseError> {
    let mut usable = Vec::new();
    let mut unusable = None;
    for spelling in spellings {
        let text = spelling.text;
        let Some((algorithm, hash)) = spelling.decode() else {
            return Err(ParseError::new(WHAT, text, EXPECTED));
        };
        if let Some(crypto_type) = &algorithm.crypto_type {
            usable.push((Datum::of(crypto_type.clone(), Value::Hash(hash)), text));
        } else {
            let cause = format_args!("it is {}; use sha256 or sha512", algorithm.name);
            unusable = Some(ParseError::new(WHAT, text, cause));
        }
    }

    let is_sha512 = |datum: &&Datum| *datum.crypto_type() == CryptoType::CONTENT_SHA512;
    let Some(best) = usable.iter().map(|(datum, _)| datum).max_by_key(is_sha512) else {
        return unusable.map_or(Ok(None), Err);
    };

    for (other, text) in &usable {
        if other.crypto_type() == best.crypto_type() && other != best {
            let cause = format_args!("there is also {best}");
            return Err(ParseError::new("the only hash", text, cause));
        }
    }
    Ok(Some(best.clone()))
}

struct KnownAlgorithm {
    name: &'static str,
    /// The length of a hash in bytes. No two algorithms here have the same.
    len: usize,
    /// The type that such a hash becomes, if it is usable.
    crypto_type: Option<CryptoType>,
}

impl KnownAlgorithm {
    const fn new(name: &'static str, len: usize, crypto_type: Option<CryptoType>) -> Self {
        Self {
            name,
            len,
            crypto_type,
        }
    }

    /// Finds an algorithm by any of its names: OpenSSL 3 writes `SHA2-256`, and others `SHA-256`.
    fn named(name: &str) -> Option<&'static Self> {
        let name = name
            .to_ascii_lowercase()
            .replace("sha2-", "sha")
            .replace('-', "");
        ALGORITHMS.iter().find(|known| known.name == name)
    }
}

/// A hash as it was written, not yet decoded.
#[derive(Clone, Copy)]
struct Spelling<'a> {
    /// The algorithm, if the text names one. Otherwise the hash's length tells.
    algorithm: Option<&'static KnownAlgorithm>,
    /// The hash, in hex or base64.
    digits: &'a str,
    /// What an error quotes.
    text: &'a str,
}

impl<'a> Spelling<'a> {
    /// Reads `NAME:DIGITS`, `NAME=DIGITS` or `NAME-DIGITS`. Any other text is taken for digits.
    fn parse(text: &'a str) -> Self {
        // A hyphen is tried last, since a name can have one too.
        let splits = [text.split_once([':', '=']), text.split_once('-')];
        for (name, digits) in splits.into_iter().flatten() {
            if let Some(algorithm) = KnownAlgorithm::named(name) {
                return Self {
                    algorithm: Some(algorithm),
                    digits,
                    text,
                };
            }
        }
        Self::of_digits(None, text)
    }

    fn of_digits(algorithm: Option<&'static KnownAlgorithm>, digits: &'a str) -> Self {
        Self {
            algorithm,
            digits,
            text: digits,
        }
    }

    /// The algorithm and the bytes of the hash, or `None` if it is malformed. Hex is tried first.
    fn decode(&self) -> Option<(&'static KnownAlgorithm, Vec<u8>)> {
        let readings = [parse_hex(self.digits, '.'), self.decode_base64()];
        for hash in readings.into_iter().flatten() {
            if let Some(by_length) = ALGORITHMS.iter().find(|known| known.len == hash.len())
                && self
                    .algorithm
                    .is_none_or(|named| named.name == by_length.name)
            {
                return Some((by_length, hash));
            }
        }
        None
    }

    /// Reads the digits as Subresource Integrity writes them. That always names the algorithm, and
    /// allows options after a question mark and either alphabet of base64.
    fn decode_base64(&self) -> Option<Vec<u8>> {
        self.algorithm?;
        let without_options = self.digits.split('?').next()?;
        let digits = without_options
            .trim_end_matches('=')
            .replace('-', "+")
            .replace('_', "/");
        BASE64.decode(digits).ok()
    }
}

/// One line of a file of sums.
struct SumLine<'a> {
    hash: Spelling<'a>,
    path: String,
}

impl<'a> SumLine<'a> {
    /// Reads `HEX  PATH`, `HEX *PATH`, `SHA256 (PATH) = HEX` or `SHA256(PATH)= HEX`.
    fn parse(line: &'a str) -> Option<Self> {
        // coreutils puts a backslash before a line whose path has escapes.
        let is_escaped = line.starts_with('\\');
        let line = line.strip_prefix('\\').unwrap_or(line);

        let (first, rest) = line.trim_start().split_once([' ', '\t', '('])?;
        let algorithm = KnownAlgorithm::named(first);
        let digits;
        let path;
        if algorithm.is_some() {
            let (_, after_name) = line.split_once('(')?;
            let (in_parentheses, after_path) = after_name.rsplit_once(')')?;
            digits = after_path.trim().strip_prefix('=')?.trim();
            path = in_parentheses;
        } else if is_hex_hash(first) {
            digits = first;
            path = rest.strip_prefix([' ', '*']).unwrap_or(rest);
        } else {
            return None;
        }

        Some(Self {
            hash: Spelling::of_digits(algorithm, digits),
            path: if is_escaped {
                unescape_path(path)
            } else {
                path.into()
            },
        })
    }

    fn has_path(&self, path: &str) -> bool {
        self.path.strip_prefix("./").unwrap_or(&self.path) == path
    }

    fn has_file_name(&self, name: &str) -> bool {
        self.path.rsplit('/').next() == Some(name)
    }
}

fn is_hex_hash(word: &str) -> bool {
    word.len() >= MIN_HEX_DIGITS && word.bytes().all(|byte| byte.is_ascii_hexdigit())
}

/// Undoes the escapes of coreutils. The path is split at each escaped backslash first, so that an
/// `n` or an `r` after one stays a letter.
fn unescape_path(path: &str) -> String {
    let parts: Vec<_> = path
        .split(r"\\")
        .map(|part| part.replace(r"\n", "\n").replace(r"\r", "\r"))
        .collect();
    parts.join(r"\")
}
