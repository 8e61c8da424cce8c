//! The HTTP and HTTPS client beneath the layers.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioExecutor;
use rustls::{ClientConfig, RootCertStore};
use tower_httpsec::httpsec::Body;
use tower_httpsec::pki::{self, Reader};

pub(crate) type Client = hyper_util::client::legacy::Client<HttpsConnector<HttpConnector>, Body>;

/// Trusts the CAs in `cacert` for TLS, or else the system's.
pub(crate) fn new(cacert: Option<&Path>) -> Result<Client> {
    let mut tcp = HttpConnector::new();
    tcp.enforce_http(false);
    tcp.set_nodelay(true);
    tcp.set_connect_timeout(Some(Duration::from_secs(10)));
    // HTTP/1.1 alone, since a Host header and an upgrade mean nothing in HTTP/2.
    let connector =
        HttpsConnectorBuilder::new().with_tls_config(tls_config(cacert)?).https_or_http().enable_http1();
    Ok(hyper_util::client::legacy::Client::builder(TokioExecutor::new()).build(connector.wrap_connector(tcp)))
}

pub(crate) fn tls_config(cacert: Option<&Path>) -> Result<ClientConfig> {
    let mut roots = RootCertStore::empty();
    if let Some(path) = cacert {
        for root in Reader::new().public_only().read_path(path)?.certificates() {
            roots.add(root.as_der().into()).with_context(|| path.display().to_string())?;
        }
        ensure!(!roots.is_empty(), "{}: found no certificate", path.display());
    } else {
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    }
    let builder =
        ClientConfig::builder_with_provider(pki::tls_provider()).with_safe_default_protocol_versions()?;
    Ok(builder.with_root_certificates(roots).with_no_client_auth())
}
