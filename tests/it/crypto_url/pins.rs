//! Certificate pins.

use std::sync::Arc;

use tower_httpsec::crypto_url::{Datum, PinVerifier, Pinning};
use tower_httpsec::pki::Credentials;

use super::*;

fn pinning() -> CryptoUrlVerifyLayer {
    CryptoUrlVerifyLayer::new().enforce_pins(Pinning::new())
}

/// A server that counts the requests that reach it.
struct Server {
    url: String,
    runs: Counter,
}

impl Server {
    async fn start(credentials: &Credentials) -> Self {
        let runs = Counter::default();
        let url = serve_tls(credentials, counting_echo(&runs)).await;
        Self { url, runs }
    }

    /// Asserts that a link with the pins `data` reaches this server.
    async fn accepts(&self, layer: &CryptoUrlVerifyLayer, data: impl ToString) {
        let before = self.runs.get();
        read(layer, &link(&self.url, data.to_string()))
            .await
            .unwrap();
        assert_eq!(self.runs.get(), before + 1);
    }

    /// Asserts that a link with the pins `data` fails with `cause`, before any request is sent.
    async fn refuses(
        &self,
        layer: &CryptoUrlVerifyLayer,
        data: impl ToString,
        cause: &str,
    ) -> ErrorKind {
        let before = self.runs.get();
        let error = fails(read(layer, &link(&self.url, data.to_string())).await, cause);
        assert_eq!(self.runs.get(), before);
        error.kind()
    }
}

#[tokio::test]
async fn any_leaf_pin_may_match_and_no_connection_is_shared_between_pins() {
    let server = Server::start(&link_credentials("self", &[])).await;
    let layer = pinning();
    for algorithm in ["sha1", "sha256"] {
        let [right, wrong] = ["self.crt", "server.crt"].map(|name| datum("x509", algorithm, name));
        server.accepts(&layer, &right).await;
        let kind = server
            .refuses(&layer, &wrong, "the certificate has x509_")
            .await;
        assert_eq!(kind, ErrorKind::PinMismatch);
        server.accepts(&layer, format!("{wrong},{right}")).await;
    }
}

#[tokio::test]
async fn a_leaf_pin_ignores_names_and_dates_and_is_about_the_leaf_alone() {
    let old = issue(&authority("ca"), "elsewhere.example", expired);
    let pin = Datum::certificate(old.certificate());
    Server::start(&old).await.accepts(&pinning(), &pin).await;
    let impostor = with_chain(&link_credentials("self", &[]), old.chain());
    Server::start(&impostor)
        .await
        .refuses(&pinning(), &pin, "the certificate has")
        .await;
}

#[tokio::test]
async fn a_root_pin_checks_the_path_and_the_name() {
    let layer = pinning();
    let pin = datum("x509_root", "sha1", "root.crt");
    Server::start(&link_credentials("server", &["middle", "root"]))
        .await
        .accepts(&layer, &pin)
        .await;
    Server::start(&link_credentials("server", &["root"]))
        .await
        .refuses(&layer, &pin, "no valid path")
        .await;

    let ca = authority("ca");
    let foreign = with_chain(&issue(&authority("ca"), "127.0.0.1", as_is), ca.chain());
    for (credentials, cause) in [
        (
            issue(&ca, "elsewhere.example", as_is),
            "is for \"elsewhere.example\", expected 127.0.0.1",
        ),
        (issue(&ca, "127.0.0.1", expired), "expired"),
        (foreign, "no valid path"),
    ] {
        Server::start(&credentials)
            .await
            .refuses(&layer, Datum::root(ca.certificate()), cause)
            .await;
    }
}

#[tokio::test]
async fn a_root_that_was_left_out_is_fetched() {
    let server = Server::start(&link_credentials("server", &["middle"])).await;
    let files = files().await;
    let pin = datum("x509_root", "sha256", "root.crt");
    server.refuses(&pinning(), &pin, "no pinned root").await;
    let useless = format!("{pin},x509_root_url={files}/gone,x509_root_url={files}/stranger.crt");
    server
        .refuses(&pinning(), &useless, "gone answered 404")
        .await;
    server
        .accepts(
            &pinning(),
            format!("{useless},x509_root_url={files}/root.der"),
        )
        .await;
}

#[tokio::test]
async fn the_crl_that_the_leaf_names_is_checked_if_asked() {
    let ca = authority("ca");
    let dir = Scratch::new();
    let crls = serve_dir(dir.root()).await;
    let point = rcgen::CrlDistributionPoint {
        uris: vec![format!("{crls}/ca.crl")],
    };
    let leaf = issue(&ca, "127.0.0.1", |params| {
        params.crl_distribution_points = vec![point]
    });
    let server = Server::start(&leaf).await;
    let pin = Datum::root(ca.certificate());
    let with = |retriever: Retriever| {
        download().enforce_pins(Pinning::new().retriever(retriever.check_crl(true)))
    };

    assert_eq!(
        server.refuses(&with(retriever()), &pin, "404").await,
        ErrorKind::Retrieval
    );
    dir.write("ca.crl", crl(&ca, 1, &[]).as_der());
    server.accepts(&with(retriever()), &pin).await;
    server
        .refuses(
            &with(retriever().max_crl_size(10)),
            &pin,
            "limit of 10 bytes",
        )
        .await;
    dir.write("ca.crl", crl(&authority("ca"), 2, &[]).as_der());
    server
        .refuses(&with(retriever()), &pin, "could not be checked")
        .await;
    dir.write("ca.crl", crl(&ca, 2, &[leaf.certificate()]).as_der());
    server.refuses(&with(retriever()), &pin, "revoked").await;
    server.accepts(&pinning(), &pin).await;
}

#[tokio::test]
async fn a_pin_that_cannot_be_enforced_sends_nothing() {
    let credentials = link_credentials("self", &[]);
    let pin = datum("x509", "sha1", "self.crt");
    let server = Server::start(&credentials).await;
    assert_eq!(
        server.refuses(&download(), &pin, "enforce_pins").await,
        ErrorKind::PinNotEnforced
    );

    let runs = Counter::default();
    let elsewhere = Server::start(&link_credentials("server", &[])).await;
    for (target, cause) in [
        (serve(counting_echo(&runs)).await, "only over https"),
        (elsewhere.url, "the certificate has"),
    ] {
        let redirecting =
            serve_tls(&credentials, Router::new().fallback(Redirect::to(&target))).await;
        fails(read(&pinning(), &link(redirecting, &pin)).await, cause);
    }
    assert_eq!(runs.get(), 0);
    assert_eq!(elsewhere.runs.get(), 0);
}

#[tokio::test]
async fn the_verifier_serves_other_protocols() {
    let server = Server::start(&link_credentials("server", &["middle"])).await;
    let connect = async |verifier: &PinVerifier| {
        let stream = tokio::net::TcpStream::connect(&server.url["https://".len()..])
            .await
            .unwrap();
        let connector = tokio_rustls::TlsConnector::from(Arc::new(verifier.client_config()));
        connector
            .connect("127.0.0.1".try_into().unwrap(), stream)
            .await
            .map(drop)
    };
    let data = format!(
        "{},x509_root_url={}/root.der",
        datum("x509_root", "sha1", "root.crt"),
        files().await
    );
    let verifier = PinVerifier::new(&link("ldaps://127.0.0.1", data), &Profile::new()).unwrap();
    fails(connect(&verifier).await, "no pinned root");
    verifier.fetch_roots(&retriever()).await.unwrap();
    connect(&verifier).await.unwrap();
}

#[tokio::test]
async fn a_silent_server_times_out() {
    let (_silent, address) = listen().await;
    let layer = download()
        .enforce_pins(Pinning::new().connect_timeout(std::time::Duration::from_millis(50)));
    let url = link(
        format!("https://{address}/"),
        datum("x509", "sha1", "self.crt"),
    );
    fails(read(&layer, &url).await, "no answer in 50ms");
}

#[tokio::test]
async fn four_crl_urls_are_tried_at_most() {
    let ca = authority("ca");
    let fetches = Counter::default();
    let crls = serve(counting_echo(&fetches)).await;
    let point = rcgen::CrlDistributionPoint {
        uris: (0..5).map(|number| format!("{crls}/{number}")).collect(),
    };
    let leaf = issue(&ca, "127.0.0.1", |params| {
        params.crl_distribution_points = vec![point]
    });
    let layer = download().enforce_pins(Pinning::new().retriever(retriever().check_crl(true)));
    Server::start(&leaf)
        .await
        .refuses(
            &layer,
            Datum::root(ca.certificate()),
            "could not be checked",
        )
        .await;
    assert_eq!(fetches.get(), 4);
}

#[tokio::test]
async fn past_256_sets_of_pins_a_pool_is_dropped() {
    // Each client that the layer keeps holds one reference to this.
    let alive = Arc::new(());
    let watched = Arc::downgrade(&alive);
    let layer = download().enforce_pins(Pinning::new().layer(tower::layer::layer_fn(move |_| {
        let held = watched.upgrade();
        tower::service_fn(move |_| {
            std::future::ready(
                held.as_ref()
                    .map(|_| Response::new(String::new()))
                    .ok_or("gone"),
            )
        })
    })));
    for number in 0..300 {
        read(
            &layer,
            &link("https://127.0.0.1/", format!("x509_sha1={number:040x}")),
        )
        .await
        .unwrap();
    }
    assert_eq!(Arc::strong_count(&alive) - 1, 256);
}
