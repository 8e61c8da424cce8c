//! Makes a link from a hash that the content is published with, without fetching anything.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use percent_encoding::percent_decode_str;
use tower_httpsec::crypto_url::{ContentVerifier, CryptoUrl, Datum, Profile};

use super::Args;
use crate::client::url;
use crate::login;

/// The largest file for `--sums`, which is read into memory. Debian's list of a whole archive has a
/// few tens of MiB.
const MAX_SUMS_SIZE: u64 = 256 << 20;

/// The link with the hashes from `--hash`, `--sums` and the URL's fragment, or `None` if there is
/// no such hash. They must agree with each other, and with `--file`.
pub(super) fn link(args: &Args) -> Result<Option<CryptoUrl>> {
    let given = match &args.sums {
        Some(path) => Some(from_sums(path, &args.url)?),
        None => args.hash.clone(),
    };
    let in_url = from_fragment(args)?;

    let mut data = match &in_url {
        Some(link) => link.data().to_vec(),
        None => Vec::new(),
    };
    if let Some(given) = given {
        add_hash(&mut data, given)?;
    }
    if data.is_empty() {
        return Ok(None);
    }

    if let Some(media_type) = &args.content_type {
        ensure!(
            !media_type.is_text(),
            "text is hashed with its line breaks changed, which a published hash is not; leave out \
             --content-type"
        );
        data.push(media_type.clone().into());
    }
    let target = in_url.as_ref().map_or(args.url.as_str(), CryptoUrl::target);
    let link = CryptoUrl::new(target, data)?;

    // With `--pin` the file is a certificate, and not the content.
    if let Some(path) = &args.file
        && !args.pin
    {
        check_file(&link, path).with_context(|| path.display().to_string())?;
    }
    Ok(Some(link))
}

/// The link that the URL's fragment makes, if that has a hash.
fn from_fragment(args: &Args) -> Result<Option<CryptoUrl>> {
    let error = match CryptoUrl::from_fragment(&args.url) {
        Ok(link) => return Ok(link),
        Err(error) => error,
    };
    if names_usable_algorithm(&args.url) {
        return Err(error).context("the URL's hash cannot be used");
    }

    // PyPI's older URLs have an MD5, which is ignored if the user has brought something better.
    if args.sums.is_some() || args.hash.is_some() || args.file.is_some() {
        return Ok(None);
    }
    Err(error).context("the URL's hash cannot be used, so give --hash, --sums or --file")
}

/// Whether the URL's fragment has a `sha256=` or a `sha512=`, whatever its value.
fn names_usable_algorithm(url: &str) -> bool {
    let (_, fragment) = url.split_once('#').unwrap_or_default();
    fragment
        .split('&')
        .filter_map(|pair| pair.split_once('='))
        .any(|(name, _)| name.eq_ignore_ascii_case("sha256") || name.eq_ignore_ascii_case("sha512"))
}

/// Adds `given` to the hashes from the URL. If they have one of its algorithm, the two must agree.
fn add_hash(in_url: &mut Vec<Datum>, given: Datum) -> Result<()> {
    let has_algorithm = in_url
        .iter()
        .any(|own| own.crypto_type() == given.crypto_type());
    if has_algorithm {
        ensure!(
            in_url.contains(&given),
            "the URL has {}, but {} was given",
            in_url[0],
            given.value()
        );
    } else {
        in_url.push(given);
    }
    Ok(())
}

/// Fails unless the file has the link's hashes.
fn check_file(link: &CryptoUrl, path: &Path) -> Result<()> {
    let verifier = ContentVerifier::new(link, &Profile::download())?;
    let mut content = verifier.wrap(File::open(path)?);
    std::io::copy(&mut content, &mut std::io::sink())?;
    Ok(())
}

/// The hash that the list at `path` has for the file of `url`.
fn from_sums(path: &Path, url: &str) -> Result<Datum> {
    let name = percent_decode_str(url::file_name(url)).decode_utf8_lossy();
    ensure!(
        !name.is_empty(),
        "{} has no file name to look for; give --hash",
        login::hide(url)
    );

    let find = || {
        let sums = read_sums(path)?;
        let found = find_longest(&String::from_utf8_lossy(&sums), url)?;
        found.with_context(|| {
            format!("no line has a hash of {name}; expected the output of sha256sum or of sha256")
        })
    };
    find().with_context(|| path.display().to_string())
}

fn read_sums(path: &Path) -> Result<Vec<u8>> {
    let source: Box<dyn Read> = if path == "-" {
        Box::new(std::io::stdin())
    } else {
        Box::new(File::open(path)?)
    };

    let mut sums = Vec::new();
    let len = source.take(MAX_SUMS_SIZE + 1).read_to_end(&mut sums)?;
    ensure!(
        len as u64 <= MAX_SUMS_SIZE,
        "it is over the limit of {} MiB",
        MAX_SUMS_SIZE >> 20
    );
    Ok(sums)
}

/// The hash on the line whose path is the longest ending of the URL's path, by whole segments.
///
/// For `/a/b.iso` it tries `/a/b.iso`, `a/b.iso`, `/b.iso` and `b.iso`. The bare name also finds a
/// line that has the file in some other folder.
fn find_longest(sums: &str, url: &str) -> Result<Option<Datum>> {
    let whole = percent_decode_str(url::path(url)).decode_utf8_lossy();
    let mut ending = &*whole;
    loop {
        if let Some(found) = Datum::from_sums(sums, ending)? {
            return Ok(Some(found));
        }
        ending = match ending.find('/') {
            Some(0) => &ending[1..],
            Some(slash) => &ending[slash..],
            None => return Ok(None),
        };
    }
}
