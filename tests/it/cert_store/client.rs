//! The client, against honest stores and others.

use std::time::Duration;

use axum::response::{IntoResponse, Redirect};
use tower_httpsec::cert_store::Collection;

use super::*;

/// A client whose store gives `response` to every query.
fn answering(response: impl IntoResponse + Clone + Send + Sync + 'static) -> CertStoreClient {
    client_of(Router::new().fallback(async move || response))
}

/// A client whose store answers with these pieces as a multipart body. The boundary is `a b`.
fn multipart(body: &[&[u8]]) -> CertStoreClient {
    answering((
        [("content-type", "Multipart/Mixed; Boundary=\"a b\"")],
        body.concat(),
    ))
}

#[tokio::test]
async fn every_result_is_checked() {
    let wanted = authority("wanted");
    let other = authority("other");
    let good = wanted.certificate().as_der();
    let bad = other.certificate().as_der();
    let part = b"\r\n--a b\r\n\r\n";
    let foreign = multipart(&[
        b"preamble\r\n--a b\r\nContent-Length: 1\r\n\r\n",
        good,
        part,
        good,
        b"\r\n--a b--\r\nend",
    ]);
    assert_eq!(
        foreign.certificates(&name("wanted")).await.unwrap().len(),
        2
    );

    let stalled = client_of(Router::new().fallback(async || Response::new(stalling("a"))));
    for (client, kind) in [
        (answering(bad.to_vec()), ErrorKind::Mismatch),
        (
            multipart(&[part, good, part, bad, b"\r\n--a b--"]),
            ErrorKind::Mismatch,
        ),
        (multipart(&[part, good, part, good]), ErrorKind::Malformed),
        (answering("<html>"), ErrorKind::Malformed),
        (
            answering(http::StatusCode::SERVICE_UNAVAILABLE),
            ErrorKind::Status,
        ),
        (answering(Redirect::to("/again")), ErrorKind::Redirect),
        (answering(vec![0; (8 << 20) + 1]), ErrorKind::TooLarge),
        (
            stalled.timeout(Duration::from_millis(50)),
            ErrorKind::Timeout,
        ),
        (foreign.at(StoreLocation::default()), ErrorKind::NoLocation),
    ] {
        let error = client.certificates(&name("wanted")).await.unwrap_err();
        assert_eq!(error.kind(), kind);
    }
    let query = by_issuer(&crl(&wanted, 1, &[]));
    let others = answering(crl(&other, 1, &[]).as_der().to_vec());
    let error = others.crls(&query).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Mismatch);
    let error = others.max_crl_size(9).crls(&query).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::TooLarge);
}

#[tokio::test]
async fn a_failure_does_not_show_the_stores_password() {
    let location = StoreLocation::under("http://user:p@ss@store.example").unwrap();
    let shown = "http://...@store.example/certificates/search.cgi";
    assert!(format!("{location:?}").contains(shown));
    for client in [
        answering(http::StatusCode::UNAUTHORIZED),
        answering("<html>"),
    ] {
        fails(
            client.at(location.clone()).certificates(&name("ca")).await,
            shown,
        );
    }
}

#[tokio::test]
async fn stores_are_asked_in_turn_and_a_failure_is_no_miss() {
    let ca = authority("ca");
    let app = Router::new().nest_service("/up", CertStoreService::new(holding(&[&ca]).await));
    let at = |base: &str| StoreLocation::under(&format!("http://store.example/{base}")).unwrap();
    let client = client_of(app.nest(
        "/down",
        Router::new().fallback(http::StatusCode::BAD_GATEWAY),
    ));
    let client = client.at(at("empty").or(at("down")).or(at("up")));
    assert_eq!(client.certificates(&name("ca")).await.unwrap(), ca.chain());
    fails(client.certificates(&name("nobody")).await, "502");
}

/// An AIA (1) or SIA (11) extension.
const AUTHORITY_INFO_ACCESS: &[u64] = &[1, 3, 6, 1, 5, 5, 7, 1, 1];
const SUBJECT_INFO_ACCESS: &[u64] = &[1, 3, 6, 1, 5, 5, 7, 1, 11];

/// The DER of id-ad, 1.3.6.1.5.5.7.48. Each access method adds one arc to it.
const ID_AD: [u8; 7] = [43, 6, 1, 5, 5, 7, 48];
const CA_ISSUERS: u8 = 2;
const HTTP_CERTS: u8 = 6;
const HTTP_CRLS: u8 = 7;

/// Adds the extension `oid` to a certificate, with these access methods and their URLs.
fn access(oid: &[u64], urls: &[(u8, &str)]) -> impl FnOnce(&mut rcgen::CertificateParams) + use<> {
    const SEQUENCE: u8 = 0x30;
    const OID: u8 = 0x06;
    const URI: u8 = 0x86;

    let der = |tag, content: &[u8]| match content.len() {
        len @ ..128 => [&[tag, len as u8], content].concat(),
        len => [&[tag, 0x81, len as u8], content].concat(),
    };
    let mut descriptions = Vec::new();
    for (method, url) in urls {
        let method = der(OID, &[&ID_AD[..], &[*method]].concat());
        let location = der(URI, url.as_bytes());
        descriptions.extend(der(SEQUENCE, &[method, location].concat()));
    }

    let extension = rcgen::CustomExtension::from_oid_content(oid, der(SEQUENCE, &descriptions));
    move |params| params.custom_extensions.push(extension)
}

#[test]
fn a_store_is_found_from_a_certificate_a_domain_or_an_address() {
    let uris = |location: StoreLocation| {
        [Collection::Certificates, Collection::Crls].map(|kind| {
            location
                .query_uris(kind)
                .map(ToString::to_string)
                .collect::<String>()
        })
    };
    for text in ["kiwisign.com", "fred@kiwisign.com"] {
        let expected = [
            "http://certificates.kiwisign.com/search.cgi",
            "http://crls.kiwisign.com/search.cgi",
        ];
        assert_eq!(uris(StoreLocation::well_known(text).unwrap()), expected);
    }
    fails(
        StoreLocation::under("http://a/certificates/search.cgi"),
        "it is a query URI",
    );
    fails(StoreLocation::well_known("fred@a/b"), "not a domain");

    let ca = authority("ca");
    let urls = [
        (CA_ISSUERS, "http://ca/"),
        (HTTP_CERTS, "ldap://a/"),
        (HTTP_CERTS, "http://c/"),
        (HTTP_CRLS, "http://r/"),
    ];
    let with_aia = issue(&ca, "a", access(AUTHORITY_INFO_ACCESS, &urls));
    let with_sia = issue(&ca, "a", access(SUBJECT_INFO_ACCESS, &urls));
    assert_eq!(
        uris(StoreLocation::of_issuer(with_aia.certificate())),
        ["http://c/", "http://r/"]
    );
    assert_eq!(
        uris(StoreLocation::of_subject(with_sia.certificate())),
        ["http://c/", "http://r/"]
    );
    assert_eq!(
        StoreLocation::of_issuer(with_sia.certificate()),
        StoreLocation::default()
    );
    let many = issue(
        &ca,
        "a",
        access(AUTHORITY_INFO_ACCESS, &[(HTTP_CERTS, "http://c/"); 5]),
    );
    assert_eq!(
        StoreLocation::of_issuer(many.certificate())
            .query_uris(Collection::Certificates)
            .count(),
        4
    );
}

#[tokio::test]
async fn a_chain_and_its_crls_are_gathered() {
    let root = authority("root");
    let middle = issue(&root, "middle", as_ca);
    let namesake = issue(&root, "middle", as_ca);
    let crls = [crl(&middle, 1, &[]), crl(&root, 1, &[])];
    let store = holding(&[&root, &middle, &namesake]).await;
    // The CRL of the other CA with that name is fetched too, since it may list the leaf.
    let all = [&crls[..], &[crl(&namesake, 1, &[])]].concat();
    store.insert(crl_bundle(&all)).await.unwrap();
    let client = client_of(router(store));

    let leaf = issue(
        &middle,
        "leaf",
        access(
            AUTHORITY_INFO_ACCESS,
            &[(HTTP_CERTS, "http://a/search.cgi?x=1")],
        ),
    );
    assert_eq!(
        client.chain(leaf.certificate()).await.unwrap(),
        leaf.chain()
    );
    let found = client.crls_for(leaf.chain()).await.unwrap();
    assert_eq!(found.len(), 3);
    assert!(all.iter().all(|crl| found.contains(crl)));
    let store = MemoryCertStore::new();
    store.insert(crl_bundle(&crls)).await.unwrap();
    let small = client_of(router(store)).max_crl_size(crls[0].as_der().len() + 50);
    fails(small.crls_for(leaf.chain()).await, "the chain's CRLs");
    // With only a name to go by, both CAs are candidates.
    let vague = issue(&middle, "leaf", |params| {
        params.use_authority_key_identifier_extension = false
    });
    assert_eq!(client.chain(vague.certificate()).await.unwrap().len(), 4);

    let unconfigured =
        client.at(StoreLocation::new(Collection::Certificates, "http://a/nothing").unwrap());
    let chain = unconfigured.chain(leaf.certificate()).await.unwrap();
    assert_eq!(chain.len(), 1);
    let following = unconfigured.follow_authority_info_access(true);
    let chain = following.chain(leaf.certificate()).await.unwrap();
    assert_eq!(chain.len(), 2);
}

#[tokio::test]
async fn chains_have_limits_and_loops_end() {
    let a = authority("a");
    let b = authority("b");
    let cross = |issuer, subject: &Credentials, name| {
        certify(issuer, &subject.private_key().to_pem(), name, as_ca)
    };
    let a_by_b = cross(&b, &a, "a");
    let b_by_a = cross(&a, &b, "b");
    let client = client_of(router(holding(&[&a_by_b, &b_by_a]).await));
    let leaf = issue(&a_by_b, "leaf", as_is);
    assert_eq!(client.chain(leaf.certificate()).await.unwrap().len(), 3);

    // Each CA here is issued by the one before it.
    let mut tower = vec![a.clone()];
    for level in 1..10 {
        tower.push(issue(&tower[level - 1], &format!("c{level}"), as_ca));
    }
    let client = client_of(router(holding(&Vec::from_iter(&tower)).await));
    assert_eq!(client.chain(tower[8].certificate()).await.unwrap().len(), 9);
    fails(client.chain(tower[9].certificate()).await, "over 8 levels");

    let renewals: Vec<_> = (0..32).map(|_| cross(&b, &a, "a")).collect();
    let client = client_of(router(holding(&Vec::from_iter(&renewals)).await));
    let leaf = issue(&renewals[0], "leaf", as_is);
    fails(
        client.chain(leaf.certificate()).await,
        "over 32 certificates",
    );
}

#[test]
fn a_location_that_is_refused_does_not_show_its_password() {
    for base in [
        "ftp://u:secret@store",
        "http://u:secret@store/?a",
        "http://u:secret#@store",
        "http://u:secret/secret@store",
        "http://u:secret@store/search.cgi",
    ] {
        let error = StoreLocation::under(base).unwrap_err().to_string();
        assert!(error.starts_with("\"...@store"), "{error}");
        assert!(!error.contains("secret"), "{error}");
    }
    for base in [
        "http://u:p@store:80",
        "http://store:80/a@b",
        "http://[::1]/a@b",
        "http://u:p@store/a@b",
    ] {
        assert!(StoreLocation::under(base).is_ok(), "{base}");
    }
}
