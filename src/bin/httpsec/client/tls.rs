//! How connections are made, and which servers TLS trusts.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use hyper_rustls::HttpsConnector;
use hyper_util::client::legacy::connect::HttpConnector;
use rustls::{ClientConfig, RootCertStore};
use tower_httpsec::pki::{self, Reader};

/// How long a TCP connection may take to open, so that an address that drops packets does not hang
/// the command.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// Connects over TCP, and adds TLS for an https URL.
pub(super) fn connector(tls: Arc<ClientConfig>) -> HttpsConnector<HttpConnector> {
    let mut tcp = HttpConnector::new();
    tcp.enforce_http(false);
    tcp.set_nodelay(true);
    tcp.set_connect_timeout(Some(CONNECT_TIMEOUT));
    // No ALPN is offered, which leaves HTTP/1.1. A Host header and an upgrade mean nothing in
    // HTTP/2.
    HttpsConnector::from((tcp, tls))
}

/// TLS settings that trust the certificates in `cacert`, or else the system's CAs. `cacert` may
/// hold CAs, or a server's own certificate.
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
