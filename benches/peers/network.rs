//! The contenders on loopback.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;

use axum::Router;
use axum::response::Response;
use bytes::Bytes;
use http::header::CACHE_CONTROL;
use http::{HeaderName, HeaderValue, Request, Uri};
use hyper_rustls::HttpsConnector;
use hyper_util::client::legacy::{Client, connect::HttpConnector};
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto::Builder;
use hyper_util::service::TowerToHyperService;
use tower::Layer;
use tower::util::MapResponseLayer;
use tower_httpsec::cert_store::SqliteCertStore;
use tower_httpsec::httpsec::Body;
use tower_httpsec::httpsy::{HttpsyClient, HttpsyConnector, HttpsyUrl};
use tower_httpsec::{CertStoreService, HttpsecClientLayer, HttpsecServerLayer, TlsUpgradeLayer};

use crate::common::exchange::request;
use crate::common::gcm::{self, TAG};
use crate::common::loopback::{app, connector, http_client, listen, load, serve};
use crate::common::race::Contender;
use crate::common::{KIB, certificates, scattered};
use crate::tls::Pki;

const CERTIFICATES: u64 = 100_000;

fn orders(origin: String) -> impl Fn(u64) -> Request<Body> + Clone {
    let url: Uri = format!("{}/orders", origin.trim_end_matches('/'))
        .parse()
        .unwrap();
    move |_| request(&url)
}

pub(crate) fn bare() -> Contender {
    load(KIB.len(), async {
        (
            http_client(),
            orders(format!("http://{}", serve(app()).await)),
        )
    })
}

pub(crate) fn httpsec(client: HttpsecClientLayer, server: HttpsecServerLayer) -> Contender {
    load(KIB.len(), async {
        (
            client.layer(http_client()),
            orders(format!("http://{}", serve(app().layer(server)).await)),
        )
    })
}

/// What no sealed layer could leave out: the primitives and the outer headers, at their sizes in
/// this exchange.
pub(crate) fn sealed_floor() -> Contender {
    const HTTPSEC: HeaderName = HeaderName::from_static("httpsec");
    const ROUTE: HeaderName = HeaderName::from_static("httpsec-route");
    const NO_STORE: HeaderValue = HeaderValue::from_static("no-store, no-transform");
    let [of_request, route, of_response] =
        [199, 16, 115].map(|len| HeaderValue::from_bytes(&KIB[..len]).unwrap());
    let layer = MapResponseLayer::new(move |mut response: Response| {
        gcm::carry(&mut [0; 52], &mut [0; 57 + TAG], &mut [0; 1024 + TAG]);
        response.headers_mut().insert(HTTPSEC, of_response);
        response.headers_mut().insert(CACHE_CONTROL, NO_STORE);
        response
    });
    load(KIB.len(), async {
        let plain = orders(format!("http://{}", serve(app().layer(layer)).await));
        (http_client(), move |number| {
            let mut request = plain(number);
            gcm::carry(&mut [0; 39], &mut [0; 94 + TAG], &mut [0; 1024 + TAG]);
            request.headers_mut().insert(HTTPSEC, of_request.clone());
            request.headers_mut().insert(ROUTE, route.clone());
            request
        })
    })
}

pub(crate) fn httpsy() -> Contender {
    load(KIB.len(), async {
        let leaf = Pki::new().leaf;
        let address = serve(TlsUpgradeLayer::new(leaf.clone()).wrap(app())).await;
        let url = HttpsyUrl::from_certificate(leaf.certificate(), [address.into()]);
        (
            HttpsyClient::http1_only(HttpsyConnector::new()),
            orders(url.to_string()),
        )
    })
}

pub(crate) fn tls() -> Contender {
    load(KIB.len(), async {
        let (client, address) = serve_tls(app()).await;
        (client, orders(format!("https://{address}")))
    })
}

/// Returns a client for it.
pub(crate) async fn serve_tls(
    app: Router,
) -> (Client<HttpsConnector<HttpConnector>, Body>, SocketAddr) {
    let (client, server) = Pki::new().configs(false);
    let (listener, address) = listen().await;
    let acceptor = tokio_rustls::TlsAcceptor::from(Arc::new(server));
    let app = TowerToHyperService::new(app.with_state::<()>(()));
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            stream.set_nodelay(true).unwrap();
            let handshake = acceptor.accept(stream);
            let app = app.clone();
            tokio::spawn(async {
                Builder::new(TokioExecutor::new())
                    .serve_connection(TokioIo::new(handshake.await?), app)
                    .await
            });
        }
    });
    let tls = hyper_rustls::HttpsConnectorBuilder::new()
        .with_tls_config(client)
        .https_only();
    let tls = tls.with_server_name_resolver(hyper_rustls::FixedServerNameResolver::new(
        "localhost".try_into().unwrap(),
    ));
    let client =
        Client::builder(TokioExecutor::new()).build(tls.enable_http1().wrap_connector(connector()));
    (client, address)
}

fn lookups(address: SocketAddr) -> impl Fn(u64) -> Request<Body> + Clone {
    move |number| {
        let name = certificates::name(scattered(number) % CERTIFICATES);
        Request::get(format!(
            "http://{address}/certificates/search.cgi?name={name}"
        ))
        .body(Body::empty())
        .unwrap()
    }
}

pub(crate) fn store(dir: &Path) -> Contender {
    let pem = dir.join("all.pem");
    let database = dir.join("store");
    certificates::write_pem(&pem, CERTIFICATES);
    certificates::import(&pem, &database, CERTIFICATES);
    let service = CertStoreService::new(SqliteCertStore::open_read_only(database).unwrap());
    let app = Router::new().route_service("/certificates/search.cgi", service);
    load(certificates::der(0).len(), async {
        (http_client(), lookups(serve(app).await))
    })
}

pub(crate) fn fixed_bytes() -> Contender {
    let der = Bytes::from(certificates::der(0));
    let app = Router::new().route("/certificates/search.cgi", axum::routing::get(der.clone()));
    load(der.len(), async {
        (http_client(), lookups(serve(app).await))
    })
}
