//! Servers that must not be sent a byte of the request.

use std::sync::Arc;

use rustls::pki_types::{PrivateKeyDer, pem::PemObject};
use rustls::sign::{CertifiedKey, SingleCertAndKey};

use super::*;

/// Starts a server that upgrades for any key-id with `config`, and asks it for `wanted`. The client
/// must refuse it with `cause`, and must not finish the TLS handshake.
async fn assert_refused(config: rustls::ServerConfig, wanted: &Credentials, cause: &str) {
    let (listener, address) = listen().await;
    let server = tokio::spawn(async move {
        let (mut stream, _) = listener.accept().await.unwrap();
        let head = read_head(&mut stream).await;
        stream
            .write_all(b"HTTP/1.1 101 Switching\r\nUpgrade: TLS/1.2\r\n\r\n")
            .await
            .unwrap();
        let acceptor = tokio_rustls::TlsAcceptor::from(Arc::new(config));
        let has_finished = acceptor.accept(stream).await.is_ok();
        (head, has_finished)
    });
    let url = url_of(wanted, &[address]).join("/secret").unwrap();
    assert_eq!(
        fails(call_once(&url).await, cause).kind(),
        ErrorKind::WrongKey
    );
    let (head, has_finished) = server.await.unwrap();
    assert!(!head.contains("secret"), "{head}");
    assert!(!has_finished);
}

#[tokio::test]
async fn the_wrong_key() {
    let theirs = key();
    let wanted = key();
    let cause = format!(
        "presented key-id {}, expected {}",
        key_id(&theirs),
        key_id(&wanted)
    );
    assert_refused(tls_server_config(&theirs), &wanted, &cause).await;
}

#[tokio::test]
async fn the_right_certificate_without_its_key() {
    let wanted = key();
    let other = PrivateKeyDer::from_pem_slice(key().private_key().to_pem().as_bytes()).unwrap();
    let signer = tower_httpsec::pki::tls_provider()
        .key_provider
        .load_private_key(other)
        .unwrap();
    let mut config = tls_server_config(&wanted);
    let chain = vec![wanted.certificate().as_der().to_vec().into()];
    config.cert_resolver = Arc::new(SingleCertAndKey::from(CertifiedKey::new(chain, signer)));
    assert_refused(config, &wanted, "does not hold the key").await;
}

#[tokio::test]
async fn a_foreign_leaf_beside_the_real_issuer() {
    let issuer = authority("issuer");
    let foreign = with_chain(&issue(&authority("issuer"), "web", as_is), issuer.chain());
    assert_refused(tls_server_config(&foreign), &issuer, "no valid path").await;
}

#[tokio::test]
async fn a_leaf_signed_by_another_leaf() {
    let issuer = authority("issuer");
    let leaf = issue(&issuer, "web", as_is);
    let grandchild = issue(&leaf, "rogue", as_is);
    assert_refused(tls_server_config(&grandchild), &issuer, "no CA").await;
    assert_refused(tls_server_config(&grandchild), &leaf, "cannot vouch").await;
}

#[tokio::test]
async fn an_expired_leaf_under_the_right_issuer() {
    let issuer = authority("issuer");
    assert_refused(
        tls_server_config(&issue(&issuer, "web", expired)),
        &issuer,
        "expired",
    )
    .await;
}

#[tokio::test]
async fn a_chain_past_the_limit() {
    let leaf = with_chain(&key(), &[(); 16].map(|()| key().certificate().clone()));
    assert_refused(tls_server_config(&leaf), &leaf, "over 16 certificates").await;
}

#[tokio::test]
async fn any_answer_but_an_upgrade() {
    let switching = "HTTP/1.1 101 Switching\r\nUpgrade:";
    for (reply, cause) in [
        (
            "HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n".to_owned(),
            "200 OK in cleartext",
        ),
        ("HTTP/1.1 426 Upgrade\r\n\r\n".into(), "426"),
        (format!("{switching} h2c\r\n\r\n"), "other than TLS"),
        (
            format!("{switching} TLS/1.2\r\n\r\nHTTP/1.1 200 OK\r\n\r\n"),
            "cleartext followed",
        ),
        (
            "HTTP/1.1 302 Found\r\nLocation: ftp://a/\r\n\r\n".into(),
            "no http or httpsy URL",
        ),
        ("SSH-2.0-OpenSSH\r\n".into(), "not HTTP/1.1"),
        (
            "HTTP/1.1 100 Continue\r\n\r\n".repeat(1000),
            "over the limit of 16384",
        ),
        (
            format!("HTTP/1.1 200 OK\r\n{}\r\n", "a: b\r\n".repeat(65)),
            "too many headers",
        ),
    ] {
        let (address, mut heard) = scripted(reply).await;
        let url = url_of(&key(), &[address]).join("/secret").unwrap();
        assert_eq!(
            fails(call_once(&url).await, cause).kind(),
            ErrorKind::Unreachable
        );
        let id = url.key_id();
        assert_eq!(
            heard.recv().await.unwrap(),
            format!(
                "OPTIONS * HTTP/1.1\r\nHost: {address}\r\nUpgrade: TLS/1.3, TLS/1.2, TLS/1.0\r\n\
                 Connection: Upgrade\r\nKey-Identifier: {id}\r\n\r\n"
            )
        );
    }
}

#[tokio::test]
async fn a_second_redirect() {
    let credentials = key();
    let runs = Counter::default();
    let second = redirecting_to(format!("http://{}/", start_echo(&credentials, &runs).await)).await;
    let first = redirecting_to(format!("http://{second}/")).await;
    fails(
        call_once(&url_of(&credentials, &[first])).await,
        "a second redirect",
    );
    assert_eq!(runs.get(), 0);
}

#[tokio::test]
async fn a_wrong_key_id_for_a_host_whose_connection_is_pooled() {
    let credentials = key();
    let runs = Counter::default();
    let address = start_echo(&credentials, &runs).await;
    let right = url_of(&credentials, &[address]);
    let wrong = url_of(&key(), &[address]);
    let ours = HttpsyClient::new();
    call(&ours, &right).await.unwrap();
    fails(call(&ours, &wrong).await, "404");

    let builder = hyper_util::client::legacy::Client::builder(hyper_util::rt::TokioExecutor::new());
    let hyper_utils = builder.build(tower_httpsec::httpsy::HttpsyConnector::new());
    bytes(hyper_utils.request(get(right.to_string())).await.unwrap()).await;
    fails(hyper_utils.request(get(wrong.to_string())).await, "404");
    assert_eq!(runs.get(), 2);
}
