//! The upgrade at one locator. Nothing of the caller's request is known here, so none of it can
//! leak.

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

/// Why a locator did not give the server.
pub(super) enum Miss {
    Redirect(Vec<Locator>),
    WrongKey(String),
    Failed(String),
}

impl From<io::Error> for Miss {
    fn from(error: io::Error) -> Self {
        match (
            refusal_in(&error),
            error.get_ref().and_then(|error| error.downcast_ref()),
        ) {
            (Some(refusal), _) => Self::WrongKey(refusal.to_string()),
            (_, Some(rustls::Error::InvalidCertificate(_))) => {
                Self::WrongKey("it does not hold the key of its certificate".into())
            }
            _ => Self::Failed(error.to_string()),
        }
    }
}

pub(super) async fn attempt(
    locator: &Locator,
    key_id: KeyId,
    crls: Vec<Crl>,
    offers_http2: bool,
) -> Result<HttpsyStream, Miss> {
    let mut tcp = TcpStream::connect((locator.host(), locator.port())).await?;
    tcp.set_nodelay(true)?;
    // CUPS takes `Connection` only as exactly this.
    let request = format!(
        "OPTIONS * HTTP/1.1\r\nHost: {locator}\r\nUpgrade: {TLS_TOKENS}\r\nConnection: Upgrade\r\nKey-Identifier: {key_id}\r\n\r\n"
    );
    tcp.write_all(request.as_bytes()).await?;
    let mut cleartext = BufReader::new(tcp);
    match Reply::read(&mut cleartext).await? {
        Reply::Switching if cleartext.buffer().is_empty() => {}
        Reply::Switching => return Err(Miss::Failed("cleartext followed its 101".into())),
        Reply::Redirect(locators) => return Err(Miss::Redirect(locators)),
        Reply::Other { status, .. } => {
            return Err(Miss::Failed(format!(
                "it answered {status} in cleartext, and did not upgrade"
            )));
        }
    }

    let mut config = client_config(KeyIdVerifier { key_id, crls });
    config.alpn_protocols = [&b"h2"[..], b"http/1.1"]
        .into_iter()
        .skip(usize::from(!offers_http2))
        .map(<[u8]>::to_vec)
        .collect();
    let mut tls = TlsConnector::from(Arc::new(config))
        .connect(locator.server_name(), cleartext.into_inner())
        .await?;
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
