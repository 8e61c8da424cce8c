//! An entry to each parser, for `cargo fuzz` and for the property tests. It is in no other build.
//!
//! Each takes any bytes, and panics if the parser does or if its answer breaks a rule.

#![allow(missing_docs, reason = "each is named after its parser")]

use std::fmt::{Debug, Display};
use std::pin::pin;
use std::str::FromStr;
use std::task::{Context, Poll, Waker};

use bytes::Bytes;
use http::header::{CONTENT_TYPE, HOST, WWW_AUTHENTICATE};
use http::{HeaderMap, HeaderName, HeaderValue, Method, Response, StatusCode, Uri};

use crate::cert_store::client::reply::parts;
use crate::cert_store::{CrlQuery, Query, StoreLocation};
use crate::crypto_url::{CryptoUrl, Datum, PgpKey, PinVerifier, Profile, resolve_location};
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

/// Our header's value, then further headers, one on each line.
pub fn httpsec_header(input: &[u8]) {
    let (line, rest) = first_line(input);
    let Ok(line) = HeaderValue::from_bytes(line) else {
        return;
    };
    let others = rest.split(|byte| *byte == b'\n').filter_map(|line| {
        let (name, value) = line.split_at(line.iter().position(|byte| *byte == b':')?);
        Some((
            HeaderName::from_bytes(name).ok()?,
            HeaderValue::from_bytes(&value[1..]).ok()?,
        ))
    });
    let mut headers: HeaderMap = others
        .take(100)
        .chain([(WWW_AUTHENTICATE, line.clone())])
        .collect();

    let readings = [
        checked(Header::parse(line.as_bytes())),
        checked(Header::of_response(&headers)).flatten(),
    ];
    for header in readings.into_iter().flatten() {
        checked(standard::InitRequest::parse(&header));
        checked(standard::InitResponse::parse(&header, &headers));
        let (keys, count) = (
            Keys::from_bytes(header.dialect, &[7; Keys::LEN]),
            Count::new(1).unwrap(),
        );
        let exchange = Exchange {
            keys: &keys,
            token: "t",
            url: "http://a/",
            method: &Method::GET,
            count,
        };
        // No input knows these keys.
        assert!(checked(exchange.verify_response(&header, StatusCode::OK, &headers)).is_none());
        if let Some(request) = checked(ContinuationRequest::parse(&header)) {
            assert!(checked(exchange.verify_request(&request, &headers)).is_none());
        }
    }
    standard::remove_ours(&mut headers);
    assert!(matches!(Header::of_response(&headers), Ok(None)));
}

/// The signed URL, the request's target, its host and a public URL, one on each line.
pub fn url_comparison(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    let mut lines = text.split('\n');
    let [signed, target, host, public] = [(); 4].map(|()| lines.next().unwrap_or_default());
    let (Ok(uri), Ok(host)) = (target.parse::<Uri>(), HeaderValue::from_str(host)) else {
        return;
    };
    let (headers, public) = (
        HeaderMap::from_iter([(HOST, host)]),
        Vec::from_iter(checked(public.parse())),
    );
    let target = Target {
        uri: &uri,
        headers: &headers,
        proven: None,
    };
    checked(target.check(signed, &public));
    // Only an escape or a dot segment lets two spellings of a path agree.
    if checked(target.check(signed, &[])).is_some()
        && !signed.contains('%')
        && !signed.contains("/.")
    {
        let received = uri.path_and_query().map_or("/", |path| path.as_str());
        let [signed, received] = [Origin::split(signed).unwrap().1, received];
        assert_eq!(
            signed.strip_prefix('/').unwrap_or(signed),
            received.strip_prefix('/').unwrap_or(received)
        );
    }
}

/// A URL, then a reference to resolve against it.
pub fn httpsy_url(input: &[u8]) {
    let (url, reference) = first_line(input);
    let Some(url) = parse_round_trip::<HttpsyUrl>(url) else {
        return;
    };
    let carried = HttpsyUrl::try_from(&Uri::from(&url)).unwrap();
    assert_eq!(
        (carried.key_id(), carried.locators()),
        (url.key_id(), url.locators())
    );
    if let Some(joined) = checked(url.join(&String::from_utf8_lossy(reference))) {
        assert_eq!(
            parse_round_trip(joined.to_string().as_bytes()),
            Some(joined)
        );
    }
}

/// A URL, then a base to resolve it against. Also a published hash, a name then sums, or a location
/// then its base.
pub fn crypto_url(input: &[u8]) {
    let (url, base) = first_line(input);
    let [line, rest] = [url, base].map(String::from_utf8_lossy);
    for hash in [
        checked(Datum::content_hash(&line)),
        checked(Datum::from_sums(&rest, &line)).flatten(),
    ] {
        assert!(
            hash.is_none_or(|hash| parse_round_trip(hash.to_string().as_bytes()) == Some(hash))
        );
    }
    if let Some(link) = checked(CryptoUrl::from_fragment(&line)).flatten() {
        assert_eq!(link.data().len(), 1);
    }
    if let (Ok(location), Ok(base)) = (HeaderValue::from_bytes(url), rest.parse::<Uri>()) {
        assert!(
            checked(resolve_location(&base, &location))
                .is_none_or(|next| next.to_string().is_ascii())
        );
    }
    let Some(url) = parse_round_trip::<CryptoUrl>(url) else {
        return;
    };
    checked(PinVerifier::new(&url, &Profile::new().ignore_unknown(true)));
    checked(crate::crypto_url::ContentVerifier::new(
        &url,
        &Profile::download(),
    ));
    if let Some(resolved) = checked(url.resolve(&String::from_utf8_lossy(base))) {
        assert_eq!(resolved.data(), url.data());
    }
}

pub fn upgrade_reply(input: &[u8]) {
    let mut rest = input;
    let reply = pin!(Reply::read(&mut rest)).poll(&mut Context::from_waker(Waker::noop()));
    let Poll::Ready(reply) = reply else {
        panic!("it waited after the end of the input")
    };
    let taken = &input[..input.len() - rest.len()];
    // What follows the blank line is TLS, and must be left.
    assert!(
        taken.len() <= 16 << 10
            && (checked(reply).is_none() || taken.ends_with(b"\n\r\n") || taken.ends_with(b"\n\n"))
    );
}

pub fn store_query(input: &[u8]) {
    parse_round_trip::<Query>(input);
    if let Some(query) = checked(Query::from_form(&String::from_utf8_lossy(input))) {
        let form = query.to_form();
        assert!(form.len() > 8 << 10 || Query::from_form(&form) == Ok(query));
    }
}

/// A content type, then a body.
pub fn multipart(input: &[u8]) {
    let (content_type, body) = first_line(input);
    let response = Response::builder()
        .header(CONTENT_TYPE, content_type)
        .body(Bytes::copy_from_slice(body));
    if let Some(parts) = response
        .ok()
        .and_then(|response| checked(parts(response, 4)))
    {
        assert!(parts.len() <= 4 && parts.iter().map(Bytes::len).sum::<usize>() <= body.len());
    }
}

/// A fingerprint, then a file.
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

/// Also does to each certificate and CRL what is done to a peer's.
pub fn key_file(input: &[u8]) {
    checked(Reader::new().read_bytes(input));
    let (crls, failures) = Crl::in_reply(input);
    assert!((1..=256).contains(&(crls.len() + failures.len())));
    failures.iter().for_each(|error| assert_printable(error));
    for crl in &crls {
        assert!(crl.entry_count() < crl.as_der().len());
        let _ = (
            crl.issuer(),
            crl.this_update(),
            crl.next_update(),
            crl.number().map(|n| n.to_string()),
        );
    }
    let Some(bundle) = checked(Reader::new().public_only().read_bytes(input)) else {
        return;
    };
    assert_eq!(bundle.private_keys().count(), 0);
    assert!(bundle.crls().all(|crl| !CrlQuery::all_for(crl).is_empty()));
    let chain: Vec<_> = bundle.certificates().take(8).cloned().collect();
    for certificate in &chain {
        assert!(Query::all_for(certificate).len() >= 4);
        let _ = (
            StoreLocation::of_issuer(certificate),
            certificate.crl_urls(),
            certificate.public_key().rsa(),
        );
        crls.iter().for_each(|crl| crl.consult(certificate));
        let roots =
            Roots::new([certificate.clone()]).and_then(|roots| roots.crls(bundle.crls().cloned()));
        checked(roots.and_then(|roots| {
            roots
                .crl_warnings()
                .iter()
                .for_each(|warning| assert_printable(warning));
            roots.validate(
                &chain[0],
                &chain,
                Purpose::Client,
                rustls::pki_types::UnixTime::now(),
            )
        }));
    }
}

fn first_line(input: &[u8]) -> (&[u8], &[u8]) {
    memchr::memchr(b'\n', input).map_or((input, &[]), |end| (&input[..end], &input[end + 1..]))
}

/// Whatever parses must print as text that parses to the same.
fn parse_round_trip<T: FromStr<Err = crate::ParseError> + Display + Debug + PartialEq>(
    input: &[u8],
) -> Option<T> {
    let value: T = checked(String::from_utf8_lossy(input).parse())?;
    assert_eq!(value.to_string().parse().as_ref(), Ok(&value));
    Some(value)
}

fn checked<T>(result: Result<T, impl std::error::Error + 'static>) -> Option<T> {
    result.inspect_err(|error| assert_printable(error)).ok()
}

/// An error may be logged or shown, so it must not pass on a peer's control characters.
fn assert_printable(error: &(dyn std::error::Error + 'static)) {
    let text = Causes(error).to_string();
    assert!(!text.contains(char::is_control), "{text:?}");
}
