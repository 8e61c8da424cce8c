//! An entry to each parser, for `cargo fuzz` and for the property tests. No other build has it.
//!
//! Each entry takes any bytes. It panics if the parser panics, or if the parser's result breaks a
//! rule that the entry asserts. Where a parser needs several values, the entry splits its input
//! into them, as its comment describes. The seeds in `tests/fixtures/seeds/` have the same layout.

use std::fmt::{Debug, Display};
use std::pin::pin;
use std::str::FromStr;
use std::task::{Context, Poll, Waker};

use bytes::Bytes;
use http::header::{CONTENT_TYPE, HOST, WWW_AUTHENTICATE};
use http::{HeaderMap, HeaderName, HeaderValue, Method, Response, StatusCode, Uri};
use rustls::pki_types::UnixTime;

use crate::cert_store::client::reply::parts;
use crate::cert_store::{CrlQuery, Query, StoreLocation};
use crate::crypto_url::{
    ContentVerifier, CryptoUrl, Datum, PgpKey, PinVerifier, Profile, resolve_location,
};
use crate::error::Causes;
use crate::httpsec::protocol::standard::{
    self, ContinuationRequest, Count, Exchange, Header, Keys,
};
use crate::httpsec::protocol::{Origin, Target};
use crate::httpsy::HttpsyUrl;
use crate::httpsy::client::reply::Reply;
use crate::pki::{Crl, Purpose, Reader, Roots};

#[cfg(test)]
mod properties;
mod sealed;

pub use sealed::{sealed_handshake, sealed_head, sealed_records};

/// The most lines of an input that become headers. A `HeaderMap` panics if it gets too many.
const MAX_HEADER_LINES: usize = 100;

/// The input is the value of an HTTPsec/1.0 header, and then other headers as `name:value`, one on
/// each line.
pub fn httpsec_header(input: &[u8]) {
    let (line, rest) = first_line(input);
    let Ok(line) = HeaderValue::from_bytes(line) else {
        return;
    };
    let mut headers: HeaderMap = rest
        .split(|byte| *byte == b'\n')
        .filter_map(parse_header_line)
        .take(MAX_HEADER_LINES)
        .collect();
    headers.append(WWW_AUTHENTICATE, line.clone());

    let of_request = checked(Header::parse(line.as_bytes()));
    let of_response = checked(Header::of_response(&headers)).flatten();
    for header in [of_request, of_response].into_iter().flatten() {
        checked(standard::InitRequest::parse(&header));
        checked(standard::InitResponse::parse(&header, &headers));

        let keys = Keys::from_bytes(header.dialect, &[7; Keys::LEN]);
        let exchange = Exchange {
            keys: &keys,
            token: "t",
            url: "http://a/",
            method: &Method::GET,
            count: Count::new(1).unwrap(),
        };
        // No input was made with these keys, so no MAC may pass.
        assert!(checked(exchange.verify_response(&header, StatusCode::OK, &headers)).is_none());
        if let Some(request) = checked(ContinuationRequest::parse(&header)) {
            assert!(checked(exchange.verify_request(&request, &headers)).is_none());
        }
    }

    standard::remove_ours(&mut headers);
    assert!(matches!(Header::of_response(&headers), Ok(None)));
}

fn parse_header_line(line: &[u8]) -> Option<(HeaderName, HeaderValue)> {
    let colon = line.iter().position(|byte| *byte == b':')?;
    let name = HeaderName::from_bytes(&line[..colon]).ok()?;
    let value = HeaderValue::from_bytes(&line[colon + 1..]).ok()?;
    Some((name, value))
}

/// The input is the signed URL, the request's target, its host and a public URL, one on each line.
pub fn url_comparison(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    let mut lines = text.split('\n');
    let mut next_line = || lines.next().unwrap_or_default();
    let signed = next_line();
    let Ok(uri) = next_line().parse::<Uri>() else {
        return;
    };
    let Ok(host) = HeaderValue::from_str(next_line()) else {
        return;
    };
    let public = checked(next_line().parse());

    let headers = HeaderMap::from_iter([(HOST, host)]);
    let target = Target {
        uri: &uri,
        headers: &headers,
        proven_authority: None,
    };
    checked(target.check(signed, public.as_slice()));

    // Only an escape or a dot segment lets two spellings of a path agree.
    let passes = checked(target.check(signed, &[])).is_some();
    if passes && !signed.contains('%') && !signed.contains("/.") {
        let (_, signed_path) = Origin::split(signed).unwrap();
        let received = uri.path_and_query().map_or("/", |path| path.as_str());
        assert_eq!(
            signed_path.strip_prefix('/').unwrap_or(signed_path),
            received.strip_prefix('/').unwrap_or(received)
        );
    }
}

/// The input is a URL on one line, and then a reference to resolve against it.
pub fn httpsy_url(input: &[u8]) {
    let (url, reference) = first_line(input);
    let Some(url) = parse_round_trip::<HttpsyUrl>(url) else {
        return;
    };

    let through_uri = HttpsyUrl::try_from(&Uri::from(&url)).unwrap();
    assert_eq!(through_uri.key_id(), url.key_id());
    assert_eq!(through_uri.locators(), url.locators());

    if let Some(joined) = checked(url.join(&String::from_utf8_lossy(reference))) {
        assert_eq!(
            parse_round_trip(joined.to_string().as_bytes()),
            Some(joined)
        );
    }
}

/// The input is one line and then the rest, which are read in each of the ways that the comments
/// below give.
pub fn crypto_url(input: &[u8]) {
    let (line_bytes, rest) = first_line(input);
    let line = String::from_utf8_lossy(line_bytes);
    let rest = String::from_utf8_lossy(rest);

    // A published hash, or the name of a file and then a list of sums.
    let published = checked(Datum::content_hash(&line));
    let listed = checked(Datum::from_sums(&rest, &line)).flatten();
    for hash in [published, listed].into_iter().flatten() {
        assert_eq!(parse_round_trip(hash.to_string().as_bytes()), Some(hash));
    }

    // A link that has a hash in its fragment.
    if let Some(link) = checked(CryptoUrl::from_fragment(&line)).flatten() {
        assert_eq!(link.data().len(), 1);
    }

    // A `Location`, and then the URL that was redirected.
    if let Ok(location) = HeaderValue::from_bytes(line_bytes)
        && let Ok(base) = rest.parse::<Uri>()
        && let Some(next) = checked(resolve_location(&base, &location))
    {
        assert!(next.to_string().is_ascii());
    }

    // A crypto URL, and then a base to resolve it against.
    let Some(url) = parse_round_trip::<CryptoUrl>(line_bytes) else {
        return;
    };
    checked(PinVerifier::new(&url, &Profile::new().ignore_unknown(true)));
    checked(ContentVerifier::new(&url, &Profile::download()));
    if let Some(resolved) = checked(url.resolve(&rest)) {
        assert_eq!(resolved.data(), url.data());
    }
}

/// The input is what a server sends in reply to HTTPSY's upgrade request.
pub fn upgrade_reply(input: &[u8]) {
    let mut rest = input;
    let reply = pin!(Reply::read(&mut rest)).poll(&mut Context::from_waker(Waker::noop()));
    let Poll::Ready(reply) = reply else {
        panic!("it waited after the end of the input")
    };

    let taken = &input[..input.len() - rest.len()];
    assert!(taken.len() <= 16 << 10, "it read past the limit of a reply");
    if checked(reply).is_some() {
        // What follows the blank line is TLS, and must be left unread.
        assert!(taken.ends_with(b"\n\r\n") || taken.ends_with(b"\n\n"));
    }
}

/// The input is a certificate store's query, which is read both as text and as a form.
pub fn store_query(input: &[u8]) {
    parse_round_trip::<Query>(input);
    if let Some(query) = checked(Query::from_form(&String::from_utf8_lossy(input))) {
        // Escaping can take a form over its limit, and it then does not parse again.
        let form = query.to_form();
        if form.len() <= 8 << 10 {
            assert_eq!(Query::from_form(&form), Ok(query));
        }
    }
}

/// The input is the content type of a certificate store's response on one line, and then its body.
pub fn multipart(input: &[u8]) {
    const MAX_PARTS: usize = 4;

    let (content_type, body) = first_line(input);
    let response = Response::builder()
        .header(CONTENT_TYPE, content_type)
        .body(Bytes::copy_from_slice(body));
    if let Ok(response) = response
        && let Some(parts) = checked(parts(response, MAX_PARTS))
    {
        assert!(parts.len() <= MAX_PARTS);
        assert!(parts.iter().map(Bytes::len).sum::<usize>() <= body.len());
    }
}

/// The input is a fingerprint on one line, and then a file of OpenPGP keys to look for it in.
pub fn openpgp(input: &[u8]) {
    let (wanted, file) = first_line(input);
    let Some(wanted) = parse_round_trip::<Datum>(wanted) else {
        return;
    };
    match PgpKey::find(file, &wanted) {
        Ok(key) => assert_eq!(key.fingerprint(), wanted),
        Err(error) => assert_printable(&*error),
    }
}

/// The input is a file of keys, certificates and CRLs.
///
/// Some of their fields are parsed only on demand, so this also uses each certificate and CRL as a
/// peer's would be used.
pub fn key_file(input: &[u8]) {
    checked(Reader::new().read_bytes(input));

    let (crls, failures) = Crl::in_reply(input);
    assert!((1..=256).contains(&(crls.len() + failures.len())));
    for error in &failures {
        assert_printable(error);
    }
    for crl in &crls {
        assert!(crl.entry_count() < crl.as_der().len());
        let _ = crl.issuer();
        let _ = crl.this_update();
        let _ = crl.next_update();
        let _ = crl.number().map(|number| number.to_string());
    }

    let Some(bundle) = checked(Reader::new().public_only().read_bytes(input)) else {
        return;
    };
    assert_eq!(bundle.private_keys().count(), 0);
    assert!(bundle.crls().all(|crl| !CrlQuery::all_for(crl).is_empty()));

    let chain: Vec<_> = bundle.certificates().take(8).cloned().collect();
    for certificate in &chain {
        assert!(Query::all_for(certificate).len() >= 4);
        let _ = StoreLocation::of_issuer(certificate);
        let _ = certificate.crl_urls();
        let _ = certificate.public_key().rsa();
        for crl in &crls {
            crl.consult(certificate);
        }

        // Each certificate takes a turn as the root.
        let roots =
            Roots::new([certificate.clone()]).and_then(|roots| roots.crls(bundle.crls().cloned()));
        let Some(roots) = checked(roots) else {
            continue;
        };
        for warning in &roots.crl_warnings() {
            assert_printable(warning);
        }
        checked(roots.validate(&chain[0], &chain, Purpose::Client, UnixTime::now()));
    }
}

/// Splits `input` at its first line feed, which neither part keeps.
fn first_line(input: &[u8]) -> (&[u8], &[u8]) {
    match memchr::memchr(b'\n', input) {
        Some(end) => (&input[..end], &input[end + 1..]),
        None => (input, &[]),
    }
}

/// Parses `input`, and asserts that the value prints as text which parses to the same value.
fn parse_round_trip<T>(input: &[u8]) -> Option<T>
where
    T: FromStr<Err = crate::ParseError> + Display + Debug + PartialEq,
{
    let value: T = checked(String::from_utf8_lossy(input).parse())?;
    assert_eq!(value.to_string().parse().as_ref(), Ok(&value));
    Some(value)
}

/// As [`Result::ok`], after asserting that an error is [printable](assert_printable).
fn checked<T>(result: Result<T, impl std::error::Error + 'static>) -> Option<T> {
    result.inspect_err(|error| assert_printable(error)).ok()
}

/// An error may be logged or shown, so it must not pass on a peer's control characters.
fn assert_printable(error: &(dyn std::error::Error + 'static)) {
    let text = Causes(error).to_string();
    assert!(!text.contains(char::is_control), "{text:?}");
}
