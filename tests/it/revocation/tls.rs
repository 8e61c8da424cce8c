//! HTTPSY, `crypto:` URLs, and TLS under a file of CAs.

use axum::Router;
use const_oid::db::rfc5280::ID_KP_SERVER_AUTH;
use rustls::pki_types::{CertificateDer, UnixTime};
use tower::{Layer, ServiceExt};
use tower_httpsec::crypto_url::{CryptoUrl, Datum, Pinning, Retriever};
use tower_httpsec::httpsec::Body;
use tower_httpsec::httpsy::{HttpsyClient, HttpsyConnector, HttpsyUrl};
use tower_httpsec::pki::{Certificate, Reader, tls_verifier};
use tower_httpsec::{CryptoUrlVerifyLayer, TlsUpgradeLayer};

use super::*;

#[tokio::test]
async fn httpsy_refuses_a_revoked_server_under_an_issuers_key_id() {
    let ca = authority("ca");
    let server = issue(&ca, "server", as_is);
    let (listener, address) = listen().await;
    tokio::spawn(
        axum::serve(
            listener,
            TlsUpgradeLayer::new(server.clone())
                .wrap(echo())
                .into_make_service(),
        )
        .into_future(),
    );
    let url = HttpsyUrl::from_certificate(ca.certificate(), [address.into()]);
    let call = async |draft: Draft<'_>| {
        let client =
            HttpsyClient::<Body>::with_connector(HttpsyConnector::new().crls([draft.sign()]));
        promptly(client.request(http::Request::get(&url).body(Body::default()).unwrap()))
            .await
            .map(drop)
    };
    call(Draft::bare(&ca)).await.unwrap();
    fails(
        call(Draft::bare(&ca).listing(server.certificate())).await,
        "revoked",
    );
}

#[tokio::test]
async fn a_crypto_url_reads_every_crl_that_its_leaf_leads_to() {
    let ca = authority("ca");
    let dir = Scratch::new();
    let files =
        serve(Router::new().fallback_service(tower_http::services::ServeDir::new(dir.root())))
            .await;
    let point = |name| rcgen::CrlDistributionPoint {
        uris: vec![format!("{files}/{name}")],
    };
    let leaf = issue(&ca, "127.0.0.1", |params| {
        params.crl_distribution_points = vec![point("1"), point("2")]
    });
    let url = format!(
        "crypto:{}/[{}]",
        serve_tls(&leaf, echo()).await,
        Datum::root(ca.certificate())
    );
    let call = async |first: Vec<Draft<'_>>, second: Vec<Draft<'_>>| {
        for (name, drafts) in [("1", first), ("2", second)] {
            dir.write(
                name,
                drafts
                    .into_iter()
                    .map(|draft| draft.sign().to_pem())
                    .collect::<String>(),
            );
        }
        let pinning = Pinning::new().retriever(Retriever::new(hyper_client()).check_crl(true));
        let client = CryptoUrlVerifyLayer::new()
            .enforce_pins(pinning)
            .layer(hyper_client());
        let request = url
            .parse::<CryptoUrl>()
            .unwrap()
            .request()
            .body(Default::default())
            .unwrap();
        promptly(client.oneshot(request)).await.map(drop)
    };
    let base = || Draft::new(&ca, 1);
    let listing = || Draft::new(&ca, 2).listing(leaf.certificate());
    call(vec![Draft::bare(&ca)], vec![]).await.unwrap();
    call(
        vec![base().scope(ONLY_COMPROMISE)],
        vec![base().scope(OTHER_REASONS)],
    )
    .await
    .unwrap();
    fails(
        call(vec![base().scope(ONLY_COMPROMISE)], vec![]).await,
        "no CRL covers",
    );
    fails(
        call(
            vec![base().scope(ONLY_COMPROMISE)],
            vec![listing().scope(OTHER_REASONS)],
        )
        .await,
        "revoked",
    );
    fails(
        call(vec![base(), listing().delta_on(1)], vec![]).await,
        "revoked",
    );
    fails(
        call(vec![listing().at("http://ca.invalid/crl")], vec![base()]).await,
        "revoked",
    );
    fails(
        call((0..257).map(|_| base()).collect(), vec![]).await,
        "over 256 CRLs",
    );
}

fn verify_tls(trusted: &[&Certificate], server: &Credentials) -> Result<(), rustls::Error> {
    let chain: Vec<_> = server
        .chain()
        .iter()
        .map(|found| CertificateDer::from(found.as_der()))
        .collect();
    let verifier = tls_verifier(trusted.iter().copied().cloned()).unwrap();
    let name = "server".try_into().unwrap();
    verifier
        .verify_server_cert(&chain[0], &chain[1..], &name, &[], UnixTime::now())
        .map(drop)
}

/// Asserts that `server` is refused with the error of rustls or webpki that is named `cause`.
#[track_caller]
fn tls_refuses(trusted: &[&Certificate], server: &Credentials, cause: &str) {
    let error = verify_tls(trusted, server).expect_err(cause);
    assert_has(format!("{error:?}"), cause);
}

#[test]
fn a_trusted_server_certificate_issues_nothing() {
    let own = issue(&authority("ca"), "server", |params| {
        params.is_ca = rcgen::IsCa::ExplicitNoCa
    });
    verify_tls(&[own.certificate()], &own).unwrap();
    let other = issue(&authority("ca"), "other", |params| {
        params.is_ca = rcgen::IsCa::ExplicitNoCa
    });
    tls_refuses(
        &[other.certificate()],
        &issue(&other, "server", as_is),
        "EndEntityUsedAsCa",
    );
}

#[test]
#[ignore = "needs openssl"]
fn a_version_1_certificate_that_a_ca_issued_issues_nothing() {
    let dir = Scratch::new();
    dir.save("ca", &authority("ca"));
    for line in [
        "req -new -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout old.key -subj /CN=old -out old.csr",
        "x509 -req -in old.csr -CA ca.crt -CAkey ca.key -out old.crt",
    ] {
        output_of(
            std::process::Command::new("openssl")
                .args(line.split(' '))
                .current_dir(dir.root()),
        );
    }
    let old = Credentials::from_files(dir.path("old.key"), dir.path("old.crt")).unwrap();
    assert_eq!(
        parsed(old.certificate()).version(),
        x509_parser::x509::X509Version::V1
    );
    tls_refuses(
        &[old.certificate()],
        &issue(&old, "server", as_is),
        "UnsupportedCertVersion",
    );
}

#[test]
fn a_rejected_key_is_out_though_the_server_sends_it() {
    use base64::prelude::{BASE64_STANDARD, Engine};
    let root = authority("root");
    let middle = issue(&root, "middle", as_ca);
    let server = issue(&middle, "server", as_is);
    verify_tls(&[root.certificate()], &server).unwrap();
    for (marked, cause) in [(&middle, "UnknownIssuer"), (&server, "InvalidPurpose")] {
        // This is what `openssl x509 -trustout -addreject serverAuth` appends.
        let settings = der(SEQUENCE, &[&der(CONTEXT_0, &[&oid(ID_KP_SERVER_AUTH)])]);
        let text = BASE64_STANDARD.encode([marked.certificate().as_der(), &settings].concat());
        let pem = format!(
            "-----BEGIN TRUSTED CERTIFICATE-----\n{text}\n-----END TRUSTED CERTIFICATE-----\n"
        );
        let bundle = Reader::new().read_bytes(pem).unwrap();
        let trusted = [root.certificate(), bundle.certificates().next().unwrap()];
        tls_refuses(&trusted, &server, cause);
        verify_tls(&trusted, &issue(&root, "server", as_is)).unwrap();
    }
}
