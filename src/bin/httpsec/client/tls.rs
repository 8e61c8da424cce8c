//! How connections are made, and which servers TLS trusts.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use hyper_rustls::HttpsConnector;
use hyper_util::client::legacy::connect::HttpConnector;
use rustls::{ClientConfig, RootCertStore};
use tower_httpsec::pki::{self, Reader};

pub(super) fn connector(tls: Arc<ClientConfig>) -> HttpsConnector<HttpConnector> {
    let mut tcp = HttpConnector::new();
    tcp.enforce_http(false);
    tcp.set_nodelay(true);
    tcp.set_connect_timeout(Some(Duration::from_secs(10)));
    // No ALPN, and so HTTP/1.1 alone, since a Host header and an upgrade mean nothing in HTTP/2.
    (tcp, tls).into()
}

pub(crate) fn tls_config(cacert: Option<&Path>) -> Result<ClientConfig> {
    let builder = ClientConfig::builder_with_provider(pki::tls_provider())
        .with_safe_default_protocol_versions()?;
    let Some(path) = cacert else {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        return Ok(builder.with_root_certificates(roots).with_no_client_auth());
    };
    let trusted = Reader::new().public_only().read_path(path)?;
    let verifier = pki::tls_verifier(trusted.certificates().cloned())
        .with_context(|| path.display().to_string())?;
    Ok(builder
        .dangerous()
        .with_custom_certificate_verifier(verifier)
        .with_no_client_auth())
}
