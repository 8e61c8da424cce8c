//! The upgrade to TLS at one locator. This module never sees the caller's request, so it cannot
//! leak any of it to a server that is not yet authenticated.

use std::io;
use std::sync::Arc;

use tokio::io::{AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use super::HttpsyStream;
use super::reply::Reply;
use super::verifier::KeyIdVerifier;
use crate::httpsy::{KeyId, Locator, TLS_TOKENS};
use crate::pki::Crl;
use crate::pki::handshake::{client_config, refusal_in};

/// Why a locator did not lead to the server. Each text goes into the error of a failed search.
pub(super) enum Miss {
    /// A redirectory answered, and named these locators.
    Redirect(Vec<Locator>),
    /// A server began the TLS handshake, and could not prove the key-id.
    WrongKey(String),
    /// Anything else went wrong, such as a refused connection or an answer that was no upgrade.
    Failed(String),
}

impl From<io::Error> for Miss {
    fn from(error: io::Error) -> Self {
        if let Some(refusal) = refusal_in(&error) {
            return Self::WrongKey(refusal.to_string());
        }
        // The verifier did not refuse the certificate, so the handshake's signature is at fault.
        let tls_error = error.get_ref().and_then(|error| error.downcast_ref());
        if let Some(rustls::Error::InvalidCertificate(_)) = tls_error {
            return Self::WrongKey("it does not hold the key of its certificate".into());
        }
        Self::Failed(error.to_string())
    }
}

/// Connects to `locator`, upgrades to TLS, and checks that the server there has `key_id`.
pub(super) async fn attempt(
    locator: &Locator,
    key_id: KeyId,
    crls: Vec<Crl>,
    offers_http2: bool,
) -> Result<HttpsyStream, Miss> {
    let tcp = request_upgrade(locator, key_id).await?;

    let mut config = client_config(KeyIdVerifier { key_id, crls });
    config.alpn_protocols = if offers_http2 {
        vec![b"h2".to_vec(), b"http/1.1".to_vec()]
    } else {
        vec![b"http/1.1".to_vec()]
    };
    let mut tls = TlsConnector::from(Arc::new(config))
        .connect(locator.server_name(), tcp)
        .await?;

    // RFC 2817 section 3.3: the server answers the upgrade request itself inside TLS.
    match Reply::read(&mut tls).await? {
        Reply::Other {
            status,
            has_body: false,
        } if status.is_success() => Ok(HttpsyStream::new(tls, locator.clone())),
        _ => Err(Miss::Failed(
            "inside TLS, it did not answer the upgrade request with an empty 200".into(),
        )),
    }
}

/// Runs the cleartext half of the upgrade, and returns a connection that is ready for TLS.
async fn request_upgrade(locator: &Locator, key_id: KeyId) -> Result<TcpStream, Miss> {
    let mut tcp = TcpStream::connect((locator.host(), locator.port())).await?;
    tcp.set_nodelay(true)?;

    // CUPS upgrades only if the `Connection` header is exactly `Upgrade`.
    let request = format!(
        "OPTIONS * HTTP/1.1\r\nHost: {locator}\r\nUpgrade: {TLS_TOKENS}\r\nConnection: Upgrade\r\nKey-Identifier: {key_id}\r\n\r\n"
    );
    tcp.write_all(request.as_bytes()).await?;

    let mut cleartext = BufReader::new(tcp);
    match Reply::read(&mut cleartext).await? {
        // In TLS the client speaks first, so nothing may follow the 101.
        Reply::Switching if cleartext.buffer().is_empty() => Ok(cleartext.into_inner()),
        Reply::Switching => Err(Miss::Failed("cleartext followed its 101".into())),
        Reply::Redirect(locators) => Err(Miss::Redirect(locators)),
        Reply::Other { status, .. } => Err(Miss::Failed(format!(
            "it answered {status} in cleartext, and did not upgrade"
        ))),
    }
}
