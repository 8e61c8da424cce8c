//! What stands before a URL's `@` is read by one rule, and no message has a password.

use axum::Router;
use axum::response::Redirect;
use tower::{Layer, ServiceExt};
use tower_httpsec::crypto_url::CryptoUrl;
use tower_httpsec::httpsec::{CertificateUrl, PublicUrl};
use tower_httpsec::httpsy::HttpsyUrl;

use super::streams::{fetch_sealed, sealed_server};
use super::*;

/// Logins whose password has `secret` in it, some with characters that a URL may not hold there.
const LOGINS: [&str; 5] = [
    "u:secret",
    "+4917:secret",
    "+4917:secret/x",
    "u:secret x",
    "u:x]/secret",
];

#[track_caller]
fn assert_no_password(message: &str) {
    assert!(!message.contains("secret"), "{message}");
}

#[tokio::test]
async fn a_user_that_starts_with_a_plus_is_a_login() {
    let url = serve(mirror().layer(sealed_server()))
        .await
        .replace("//", "//+4917:secret@");
    let expected = "authorization: Basic KzQ5MTc6c2VjcmV0\n";
    assert_has(run(&mut fetch_sealed(&url, &[])).await, expected);

    let sealed = tower_httpsec::HttpsecClientLayer::sealed(bob(), trusting(&alice()));
    assert_has(
        text(
            sealed
                .layer(hyper_client())
                .oneshot(get(&url))
                .await
                .unwrap(),
        )
        .await,
        expected,
    );

    // HTTPsec/1.0 sends no login, and signs the URL without it.
    let url = serve(echo().layer(server()))
        .await
        .replace("//", "//+4917:secret@");
    assert_eq!(
        client()
            .layer(hyper_client())
            .oneshot(get(&url))
            .await
            .unwrap()
            .status(),
        200
    );
}

#[tokio::test]
async fn what_starts_with_a_key_id_never_passes_for_a_login() {
    let runs = Counter::default();
    let url = serve(counting_echo(&runs).layer(sealed_server())).await;
    for before in ["+cut".to_owned(), format!("+{}:secret", "a".repeat(32))] {
        let error = failure(&mut fetch_sealed(
            &url.replace("//", &format!("//{before}@")),
            &[],
        ))
        .await;
        assert_has(&error, "is not an HTTPSY URL");
        assert_no_password(&error);
    }
    assert_eq!(runs.get(), 0);
}

#[test]
fn no_parser_shows_a_password() {
    for login in LOGINS {
        let url = format!("https://{login}@host/a b");
        let errors = [
            url.parse::<CertificateUrl>().err(),
            url.parse::<PublicUrl>().err(),
            url.parse::<HttpsyUrl>().err(),
            url.replace("https", "httpsy")
                .replace(" b", "")
                .parse::<HttpsyUrl>()
                .err(),
            format!("crypto:{url}").parse::<CryptoUrl>().err(),
            CryptoUrl::new(&url, []).err(),
        ];
        for error in errors {
            assert_no_password(&error.unwrap().to_string());
        }
    }
}

#[tokio::test]
async fn no_command_shows_a_password() {
    let nowhere = format!("127.0.0.1:{}", free_port());
    let upstream = format!("http://{nowhere}");
    for login in LOGINS {
        let url = format!("http://{login}@{nowhere}/a b");
        let commands = [
            fetch(&url, &[]),
            fetch(&url.replace("http:", "httpsy:"), &[]),
            fetch(&format!("crypto:{url}[]"), &[]),
            fetch(&upstream, &["--cert-url", &url]),
            fetch(&upstream, &["--allow-cert-url", &url]),
            gateway(&url, &[]),
            gateway(&upstream, &["--public-url", &url]),
            httpsec(&["link", &url]),
            httpsec(&["link", &url, "--pin"]),
            httpsec(&["link", url.trim_start_matches("http://")]),
            httpsec(&["store", "get", &url]),
        ];
        for mut command in commands {
            assert_no_password(&failure(&mut command).await);
        }
    }
    let redirect = async || Redirect::temporary("ftp://u:secret@host/");
    let url = serve(Router::new().fallback(redirect)).await;
    let link = format!("crypto:{url}/[content_sha256={}]", "0".repeat(64));
    for arguments in [["link", &url], ["fetch", &link]] {
        let error = failure(&mut httpsec(&arguments)).await;
        assert_has(&error, "ftp://...@host/");
    }
}
