//! Working with EJBCA's store, and with URLs that were written for it. The server here is a mock of
//! its behaviour, and not EJBCA itself.

use std::collections::HashMap;

use axum::extract::Path;
use axum::response::IntoResponse;
use base64::prelude::*;
use http::StatusCode;
use x509_parser::extensions::ParsedExtension;

use super::*;

/// EJBCA's `sKIDHash`: the identifier itself.
fn bare_key_id(certificate: &Certificate) -> String {
    let (_, parsed) = x509_parser::parse_x509_certificate(certificate.as_der()).unwrap();
    let id = parsed
        .extensions()
        .iter()
        .find_map(|extension| match extension.parsed_extension() {
            ParsedExtension::SubjectKeyIdentifier(id) => Some(id.0),
            _ => None,
        });
    BASE64_STANDARD_NO_PAD.encode(id.unwrap())
}

/// The search key that finds `certificate` under `attribute`.
fn key(attribute: &str, certificate: &Certificate) -> String {
    Query::all_for(certificate)
        .iter()
        .find(|query| query.attribute() == attribute)
        .unwrap()
        .value()
        .into()
}

/// A client of a mock EJBCA that has these CAs, each with its CRL. A name finds only the last CA
/// that has it, as after a change of key.
fn mock(all: Vec<(Certificate, Crl)>) -> CertStoreClient {
    type Form = axum::extract::Query<HashMap<String, String>>;
    let answer = async move |Path(collection): Path<String>, axum::extract::Query(form): Form| {
        let Some(attribute) = ["sHash", "iHash", "sKIDHash"]
            .into_iter()
            .find(|name| form.contains_key(*name))
        else {
            return axum::response::Html("<html><title>CA certificates</title></html>")
                .into_response();
        };
        let is_crl = collection == "crls";
        let found = all.iter().filter(|(ca, _)| match attribute {
            "sKIDHash" => form[attribute] == bare_key_id(ca),
            _ if is_crl => form[attribute] == key("sHash", ca),
            _ => form[attribute] == key(attribute, ca),
        });
        if form.contains_key("delta") {
            return StatusCode::NO_CONTENT.into_response();
        }
        match found.clone().next_back() {
            None => StatusCode::NO_CONTENT.into_response(),
            Some((_, crl)) if is_crl => crl.as_der().to_vec().into_response(),
            Some((ca, _)) if attribute != "iHash" => ca.as_der().to_vec().into_response(),
            Some(_) => {
                let start = &b"\r\n--BOUNDARY\r\nContent-type: application/pkix-cert\r\n\r\n"[..];
                let mut body = b"This is a multi-part message in MIME format.".to_vec();
                for (ca, _) in found {
                    body.extend([start, ca.as_der()].concat());
                }
                body.extend(b"\r\n--BOUNDARY--\r\n");
                (
                    [("content-type", "multipart/mixed; boundary=\"BOUNDARY\"")],
                    body,
                )
                    .into_response()
            }
        }
    };
    let app = Router::new().route(
        "/ejbca/publicweb/{collection}/search.cgi",
        axum::routing::get(answer),
    );
    CertStoreClient::new::<String>(
        app,
        StoreLocation::under("http://ca.example/ejbca/publicweb/").unwrap(),
    )
}

#[tokio::test]
async fn a_chain_and_its_crls_are_gathered_from_it() {
    let root = authority("root");
    let [old, new] = [(); 2].map(|()| issue(&root, "middle", as_ca));
    let cas = [&root, &old, &new].map(|ca| (ca.certificate().clone(), crl(ca, 1, &[])));
    let client = mock(cas.to_vec());
    let leaf = issue(&old, "leaf", as_is);
    let chain = client.chain(leaf.certificate()).await.unwrap();
    assert_eq!(chain, leaf.chain());
    let crls = client.crls_for(&chain).await.unwrap();
    assert_eq!(crls.len(), 3, "{crls:?}");
    assert!(cas.iter().all(|(_, crl)| crls.contains(crl)), "{crls:?}");

    let ask = async |query: String| client.certificates(&query.parse().unwrap()).await;
    let by_root = format!("iHash={}", key("sHash", root.certificate()));
    assert_eq!(ask(by_root).await.unwrap().len(), 3);
    let by_leaf = format!("sHash={}", key("sHash", leaf.certificate()));
    assert_eq!(ask(by_leaf).await.unwrap(), []);
    fails(ask("name=root".into()).await, "is a web page");
}

#[test]
fn either_reading_matches_and_nothing_else() {
    let ca = authority("ca");
    let other = authority("ca");
    for value in [
        bare_key_id(ca.certificate()),
        key("sKIDHash", ca.certificate()),
    ] {
        let query: CrlQuery = format!("sKIDHash={value}").parse().unwrap();
        assert!(query.matches(&crl(&ca, 1, &[])));
        assert!(Query::from(query).matches(ca.certificate()));
        assert!(!query.matches(&crl(&other, 1, &[])));
        assert!(!Query::from(query).matches(other.certificate()));
    }
}

/// Checks that the service over `store` answers EJBCA's forms of URL. Each back end runs this.
pub(super) async fn answers_its_urls(store: impl CertStore) {
    let ca = authority("a CA of EJBCA");
    let at = |url: &str, number| {
        let distribution_point = rcgen::CrlDistributionPoint {
            uris: vec![url.into()],
        };
        let point = rcgen::CrlIssuingDistributionPoint {
            distribution_point,
            scope: None,
        };
        crl_with(&ca, number, |params| {
            params.issuing_distribution_point = Some(point)
        })
    };
    let [first, second] = [1, 2].map(|number| crl(&ca, number, &[]));
    let [earlier, later] =
        [3, 4].map(|number| at("http://ca.example/search.cgi?iHash=a&partition=12", number));
    let crls = [
        &first,
        &second,
        &earlier,
        &later,
        &at("http://ca.example/1.crl", 5),
    ];
    store.insert(crl_bundle(crls)).await.unwrap();
    store.insert(bundle([&ca])).await.unwrap();

    let service = CertStoreService::new(store).max_matches(1);
    let name = key("sHash", ca.certificate());
    let bare = bare_key_id(ca.certificate());
    for (target, expected) in [
        (
            format!("certificates/search.cgi?sHash={name}="),
            ca.certificate().as_der(),
        ),
        (
            format!("certificates/search.cgi?sKIDHash={bare}%3D"),
            ca.certificate().as_der(),
        ),
        (
            format!("crls/search.cgi?iHash={name}&crlnumber=1"),
            first.as_der(),
        ),
        (
            format!("crls/search.cgi?crlNumber=003&sKIDHash={bare}"),
            earlier.as_der(),
        ),
        (
            format!("crls/search.cgi?iHash={name}&partition=12"),
            later.as_der(),
        ),
        (
            format!("crls/search.cgi?iHash={name}&partition=12&crlnumber=3"),
            earlier.as_der(),
        ),
        (
            format!("crls/search.cgi?sKIDHash={bare}&partition="),
            second.as_der(),
        ),
    ] {
        assert_eq!(
            bytes(ask(&service, &format!("/{target}")).await).await,
            expected,
            "{target}"
        );
    }
    for (parameters, status) in [
        ("crlnumber=9", 404),
        ("crlnumber=0", 404),
        ("crlnumber=1&delta=", 404),
        ("crlnumber=-1", 400),
        ("crlnumber=", 400),
        ("crlnumber=1&crlnumber=2", 400),
        ("partition=1", 400),
        ("partition=a", 400),
        ("partition=12&crlnumber=1", 400),
    ] {
        let response = ask(
            &service,
            &format!("/crls/search.cgi?iHash={name}&{parameters}"),
        )
        .await;
        assert_eq!(response.status(), status, "{parameters}");
    }
}

#[tokio::test]
async fn a_redirect_keeps_the_parameters() {
    let other = StoreLocation::under("http://other.example").unwrap();
    let target = format!(
        "/crls/search.cgi?iHash={}&delta=&crlnumber=7&partition=2",
        "A".repeat(27)
    );
    let response = ask(
        &CertStoreService::new(MemoryCertStore::new()).redirect_to(other),
        &target,
    )
    .await;
    assert_eq!(
        response.headers()["location"],
        format!("http://other.example{target}")
    );
}

#[tokio::test]
async fn a_store_that_knows_no_numbers_gives_no_other_crl() {
    struct Newest(Crl);
    impl CertStore for Newest {
        async fn certificates(
            &self,
            _: &Query,
            _: usize,
        ) -> Result<Vec<bytes::Bytes>, tower_httpsec::BoxError> {
            Ok(Vec::new())
        }
        async fn crls(&self, _: &CrlQuery, _: usize) -> Result<Vec<Crl>, tower_httpsec::BoxError> {
            Ok(vec![self.0.clone()])
        }
    }
    let service = CertStoreService::new(Newest(crl(&authority("ca"), 2, &[])));
    for (number, status) in [(1, 404), (2, 200)] {
        let target = format!(
            "/crls/search.cgi?iHash={}&crlnumber={number}",
            "A".repeat(27)
        );
        assert_eq!(ask(&service, &target).await.status(), status);
    }
}
