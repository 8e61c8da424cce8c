//! The hash that a link's content is published with.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use percent_encoding::percent_decode_str;
use tower_httpsec::crypto_url::Datum;
use tower_httpsec::crypto_url::{ContentVerifier, CryptoUrl, MediaType, Profile};

use super::Args;

/// Debian's list of a whole archive has a few tens of MiB.
const MAX_SUMS: u64 = 256 << 20;

/// `None` if no hash was given.
pub(super) fn link(args: &Args) -> Result<Option<CryptoUrl>> {
    let mut given = args
        .sums
        .as_deref()
        .map(|path| from_sums(path, &args.url))
        .transpose()?
        .or(args.hash.clone());
    let in_url = match CryptoUrl::from_fragment(&args.url) {
        Err(error) if names_usable_hash(&args.url) => {
            return Err(error).context("the URL's hash cannot be used");
        }
        // PyPI's older URLs have an MD5, and the user has brought something better.
        Err(_) if given.is_some() || args.file.is_some() => None,
        result => {
            result.context("the URL's hash cannot be used, so give --hash, --sums or --file")?
        }
    };
    let mut data = in_url
        .as_ref()
        .map_or(Vec::new(), |url| url.data().to_vec());
    if let Some(same) = given.take_if(|given| {
        data.iter()
            .any(|own| own.crypto_type() == given.crypto_type())
    }) {
        ensure!(
            data.contains(&same),
            "the URL has {}, but {} was given",
            data[0],
            same.value()
        );
    }
    data.extend(given);
    if data.is_empty() {
        return Ok(None);
    }
    ensure!(
        !args.content_type.as_ref().is_some_and(MediaType::is_text),
        "text is hashed with its line breaks changed, which a published hash is not; leave out --content-type"
    );
    data.extend(args.content_type.clone().map(Datum::from));
    let link = CryptoUrl::new(in_url.as_ref().map_or(&args.url, CryptoUrl::target), data)?;
    // With --pin that file is a certificate.
    if let Some(path) = args.file.as_ref().filter(|_| !args.pin) {
        let check = || {
            let mut copy =
                ContentVerifier::new(&link, &Profile::download())?.wrap(File::open(path)?);
            anyhow::Ok(std::io::copy(&mut copy, &mut std::io::sink())?)
        };
        check().with_context(|| path.display().to_string())?;
    }
    Ok(Some(link))
}

fn names_usable_hash(url: &str) -> bool {
    let pairs = url.split_once('#').unwrap_or_default().1.split('&');
    let mut names = pairs.filter_map(|pair| Some(pair.split_once('=')?.0));
    names.any(|name| name.eq_ignore_ascii_case("sha256") || name.eq_ignore_ascii_case("sha512"))
}

fn from_sums(path: &Path, url: &str) -> Result<Datum> {
    let name = percent_decode_str(crate::client::url::file_name(url)).decode_utf8_lossy();
    ensure!(
        !name.is_empty(),
        "{} has no file name to look for; give --hash",
        crate::login::hide(url)
    );
    let find = || {
        let source: Box<dyn Read> = if path == "-" {
            Box::new(std::io::stdin())
        } else {
            Box::new(File::open(path)?)
        };
        let mut sums = Vec::new();
        let len = source.take(MAX_SUMS + 1).read_to_end(&mut sums)?;
        ensure!(
            len as u64 <= MAX_SUMS,
            "it is over the limit of {} MiB",
            MAX_SUMS >> 20
        );
        let found = find_longest(&String::from_utf8_lossy(&sums), url)?;
        found.with_context(|| {
            format!("no line has a hash of {name}; expected the output of sha256sum or of sha256")
        })
    };
    find().with_context(|| path.display().to_string())
}

/// The hash on the line with the longest path that ends the URL's, by whole segments.
fn find_longest(sums: &str, url: &str) -> Result<Option<Datum>> {
    let whole = percent_decode_str(crate::client::url::path(url)).decode_utf8_lossy();
    let mut ending = &*whole;
    loop {
        // The last ending is the file's name, which also finds a line that has it in some other
        // folder.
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
