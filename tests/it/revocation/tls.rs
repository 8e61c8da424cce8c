//! HTTPSY and `crypto:` URLs.

use axum::Router;
use tower::{Layer, ServiceExt};
use tower_httpsec::crypto_url::{CryptoUrl, Datum, Pinning, Retriever};
use tower_httpsec::httpsec::Body;
use tower_httpsec::httpsy::{HttpsyClient, HttpsyConnector, HttpsyUrl};
use tower_httpsec::{CryptoUrlVerifyLayer, TlsUpgradeLayer};

use super::*;

#[tokio::test]
async fn httpsy_refuses_a_revoked_server_under_an_issuers_key_id() {
    let ca = authority("ca");
    let (server, (listener, address)) = (issue(&ca, "server", as_is), listen().await);
    tokio::spawn(
        axum::serve(listener, TlsUpgradeLayer::new(server.clone()).wrap(echo()).into_make_service())
            .into_future(),
    );
    let url = HttpsyUrl::from_certificate(ca.certificate(), [address.into()]);
    let call = async |draft: Draft<'_>| {
        let client = HttpsyClient::<Body>::with_connector(HttpsyConnector::new().crls([draft.sign()]));
        promptly(client.request(http::Request::get(&url).body(Body::default()).unwrap())).await.map(drop)
    };
    call(Draft::bare(&ca)).await.unwrap();
    fails(call(Draft::bare(&ca).listing(server.certificate())).await, "revoked");
}

#[tokio::test]
async fn a_crypto_url_reads_every_crl_that_its_leaf_leads_to() {
    let (ca, dir) = (authority("ca"), Scratch::new());
    let files = serve(Router::new().fallback_service(tower_http::services::ServeDir::new(dir.root()))).await;
    let point = |name| rcgen::CrlDistributionPoint { uris: vec![format!("{files}/{name}")] };
    let leaf =
        issue(&ca, "127.0.0.1", |params| params.crl_distribution_points = vec![point("1"), point("2")]);
    let url = format!("crypto:{}/[{}]", serve_tls(&leaf, echo()).await, Datum::root(ca.certificate()));
    let call = async |first: Vec<Draft<'_>>, second: Vec<Draft<'_>>| {
        for (name, drafts) in [("1", first), ("2", second)] {
            dir.write(name, drafts.into_iter().map(|draft| draft.sign().to_pem()).collect::<String>());
        }
        let pinning = Pinning::new().retriever(Retriever::new(hyper_client()).check_crl(true));
        let client = CryptoUrlVerifyLayer::new().enforce_pins(pinning).layer(hyper_client());
        let request = url.parse::<CryptoUrl>().unwrap().request().body(Default::default()).unwrap();
        promptly(client.oneshot(request)).await.map(drop)
    };
    let (base, listing) = (|| Draft::new(&ca, 1), || Draft::new(&ca, 2).listing(leaf.certificate()));
    let (some_reasons, the_others) = ([0x83, 2, 5, 0x60], [0x83, 3, 7, 0x1f, 0x80]);
    call(vec![Draft::bare(&ca)], vec![]).await.unwrap();
    call(vec![base().scope(&some_reasons)], vec![base().scope(&the_others)]).await.unwrap();
    fails(call(vec![base().scope(&some_reasons)], vec![]).await, "no CRL covers");
    fails(call(vec![base().scope(&some_reasons)], vec![listing().scope(&the_others)]).await, "revoked");
    fails(call(vec![base(), listing().delta_on(1)], vec![]).await, "revoked");
    fails(call(vec![listing().at("http://ca.invalid/crl")], vec![base()]).await, "revoked");
}
