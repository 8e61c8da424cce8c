//! The keys of `mailto:` URLs.

use tower_httpsec::crypto_url::MailKey;

use super::*;

/// The one key that is found. `FILES` stands for a server of the fixtures.
async fn key_of(address: &str, data: String) -> Result<Vec<u8>, Error> {
    let url = link(
        format!("mailto:{address}"),
        data.replace("FILES", &files().await),
    );
    match &retriever().mail_keys(&url).await?[..] {
        [MailKey::X509(certificate)] => Ok(certificate.as_der().to_vec()),
        [MailKey::Pgp(key)] => Ok(key.as_bytes().to_vec()),
        keys => panic!("{keys:?}"),
    }
}

/// The key of alice@example.com under the pin `head` and its URLs `tails`.
async fn alices(head: &str, tails: &str) -> Result<Vec<u8>, Error> {
    key_of("alice@example.com", format!("{head},{tails}")).await
}

#[tokio::test]
async fn a_certificate_by_its_own_fingerprint() {
    let pin = datum("x509", "sha1", "alice.crt");
    for tails in [
        "x509_url=FILES/gone,x509_url=FILES/forged.crt,x509_url=FILES/alice.der",
        "x509_chain_url=FILES/alice.p7c",
    ] {
        assert_eq!(alices(&pin, tails).await.unwrap(), link_file("alice.der"));
    }
    let error = fails(
        alices(&pin, "x509_url=FILES/forged.crt").await,
        "it has x509_sha1=",
    );
    assert_eq!(error.kind(), ErrorKind::PinMismatch);
    let error = fails(
        alices(&pin, "x509_url=file:///etc/passwd").await,
        "not an http",
    );
    assert_eq!(error.kind(), ErrorKind::Retrieval);
}

#[tokio::test]
async fn a_chain_has_its_path_and_its_address_checked() {
    let pin = datum("x509_root", "sha1", "root.crt");
    for tails in [
        "x509_chain_url=FILES/alice.p7c",
        "x509_root_url=FILES/root.der,x509_chain_url=FILES/rootless.p7c",
    ] {
        assert_eq!(alices(&pin, tails).await.unwrap(), link_file("alice.der"));
    }
    fails(
        alices(&pin, "x509_chain_url=FILES/rootless.p7c").await,
        "no pinned root",
    );
    fails(
        alices(&pin, "x509_chain_url=FILES/forged.p7c").await,
        "no valid path",
    );
    let result = key_of(
        "bob@example.com",
        format!("{pin},x509_chain_url=FILES/alice.p7c"),
    )
    .await;
    fails(result, "has that address");
}

#[tokio::test]
async fn only_the_pgp_key_with_the_fingerprint_is_returned() {
    let pin = format!("pgp_sha1={}", hash_of("pgp", "alice.gpg"));
    for tails in [
        "pgp_url=FILES/alice.gpg",
        "pgp_url=FILES/bob.gpg,pgp_url=FILES/both.asc",
    ] {
        assert_eq!(alices(&pin, tails).await.unwrap(), link_file("alice.gpg"));
    }
    fails(
        alices(&pin, "pgp_url=FILES/bob.gpg").await,
        "it has pgp_sha1=",
    );
    fails(
        alices(&pin, "pgp_url=FILES/unix.txt").await,
        "not an OpenPGP key",
    );
}

#[tokio::test]
async fn fetches_have_limits() {
    let url = |at: String| {
        link(
            "mailto:a@b",
            format!("pgp_sha1={},pgp_url={at}", hash_of("pgp", "alice.gpg")),
        )
    };
    let result = retriever()
        .mail_keys(&url(serving(noise((1 << 20) + 1)).await))
        .await;
    fails(result, "over the limit of 1048576");
    let slow = url(serve(Router::new().fallback(async || Response::new(stalling("a")))).await);
    let result = retriever()
        .timeout(std::time::Duration::from_millis(50))
        .mail_keys(&slow)
        .await;
    fails(result, "took over 50ms");
    let result = retriever()
        .mail_keys(&url(serving(Redirect::to("/")).await))
        .await;
    fails(result, "more than 5 redirects");

    let many = serving(link_file("alice.crt").repeat(33)).await;
    let result = alices(
        &datum("x509", "sha1", "alice.crt"),
        &format!("x509_url={many}"),
    )
    .await;
    fails(result, "over 32 certificates");
}
