//! The way to the server: proxies, and `--cacert`.

use axum::Router;
use rcgen::{CertificateParams, DnType, KeyPair};
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tower_httpsec::pki::Credentials;

use super::curl::{curl, run_to_exit};
use super::streams::{fetch_sealed, sealed_server};
use super::*;

type Variables = &'static [(&'static str, &'static str)];

/// Each case is an environment, then whether an http URL goes through the proxy, and then whether
/// an https URL does. `PROXY` stands for the proxy's address.
const VARIABLES: &[(Variables, bool, bool)] = &[
    (&[("http_proxy", "http://u:p%40@PROXY")], true, false),
    (
        &[
            ("HTTP_PROXY", "u:p%40@PROXY"),
            ("HTTPS_PROXY", "u:p%40@PROXY"),
        ],
        false,
        true,
    ),
    (
        &[
            ("http_proxy", ""),
            ("all_proxy", "http://u:p%40@PROXY/"),
            ("no_proxy", "localhost"),
        ],
        true,
        true,
    ),
    (
        &[("all_proxy", "PROXY"), ("no_proxy", "a.example, 127.0.0.1")],
        false,
        false,
    ),
    (
        &[("all_proxy", "PROXY"), ("NO_PROXY", "127.0.0.0/8")],
        false,
        false,
    ),
    (
        &[("all_proxy", "socks5://PROXY"), ("no_proxy", "*")],
        false,
        false,
    ),
];

/// A proxy for loopback that demands the user `u` with the password `p@`, and counts what it lets
/// through.
async fn proxy(passed: &Counter) -> String {
    let (listener, address) = listen().await;
    let passed = passed.clone();
    tokio::spawn(async move {
        while let Ok((mut client, _)) = listener.accept().await {
            let head = read_head(&mut client).await;
            if !head.contains(": Basic dTpwQA==\r\n") {
                client
                    .write_all(b"HTTP/1.1 407 No\r\ncontent-length: 0\r\n\r\n")
                    .await
                    .unwrap();
                continue;
            }
            passed.add();
            let target = head.split(' ').nth(1).unwrap();
            let (_, from_port) = target.split_once("127.0.0.1:").unwrap();
            let port = from_port.split('/').next().unwrap();
            let mut server = TcpStream::connect(format!("127.0.0.1:{port}"))
                .await
                .unwrap();
            if head.starts_with("CONNECT") {
                client.write_all(b"HTTP/1.1 200 OK\r\n\r\n").await.unwrap();
            } else {
                server.write_all(head.as_bytes()).await.unwrap();
            }
            tokio::spawn(
                async move { tokio::io::copy_bidirectional(&mut client, &mut server).await },
            );
        }
    });
    address.to_string()
}

async fn check_variables(app: Router, command: impl Fn(&str, &[&str]) -> Command) {
    let ca = authority("ca");
    let dir = Scratch::new();
    let passed = Counter::default();
    let (_, cacert) = dir.save("ca", &ca);
    let tls = serve_tls(&issue(&ca, "127.0.0.1", as_is), app.clone()).await;
    let proxy = proxy(&passed).await;
    let plain = serve(app).await;
    for (variables, for_http, for_https) in VARIABLES {
        for (url, expected) in [(&plain, for_http), (&tls, for_https)] {
            let before = passed.get();
            let mut command = command(url, &["--cacert", &cacert, "-d", "pear"]);
            command.envs(
                variables
                    .iter()
                    .map(|(name, value)| (name, value.replace("PROXY", &proxy))),
            );
            assert_eq!(run(&mut command).await, "pear");
            assert_eq!(passed.get() > before, *expected, "{url} {variables:?}");
        }
    }
}

#[tokio::test]
async fn the_proxy_variables_mean_what_they_do_to_curl() {
    check_variables(echo().layer(server()), fetch).await;
    check_variables(echo().layer(sealed_server()), fetch_sealed).await;
}

#[cfg(unix)]
#[tokio::test]
#[ignore = "needs squid"]
async fn both_protocols_go_through_squid_as_http_proxy() {
    let url = serve(echo().layer(sealed_server().allow_standard(true))).await;
    let port = free_port();
    let _squid = Proxy::squid(&url, &format!("http_port 127.0.0.1:{port}")).await;
    // Nothing listens there, so only squid, which sends everything to the server, can answer.
    let nowhere = format!("http://127.0.0.1:{}/a?b", free_port());
    eventually(async || TcpStream::connect(("127.0.0.1", port)).await.is_ok()).await;
    for command in [fetch, fetch_sealed] {
        assert_eq!(
            run(command(&nowhere, &["-d", "pear"]).env("http_proxy", format!("127.0.0.1:{port}")))
                .await,
            "pear"
        );
    }
}

#[tokio::test]
#[ignore = "needs curl"]
async fn the_real_curl_picks_the_same_proxies() {
    check_variables(echo(), curl).await;
}

#[tokio::test]
async fn a_proxy_that_cannot_be_used_is_not_gone_around() {
    let runs = Counter::default();
    let passed = Counter::default();
    let url = serve(counting_echo(&runs).layer(server())).await;
    let proxy = proxy(&passed).await;
    for (value, expected) in [
        (format!("http://u:secret@{proxy}"), "asks for a password"),
        (
            format!("socks5://u:secret@{proxy}"),
            "http_proxy is a socks5 proxy",
        ),
        (
            format!("http://u:a secret@{proxy}"),
            "http_proxy is not a proxy's URL",
        ),
        (
            format!("u:secret@127.0.0.1:{}", free_port()),
            "through the proxy http://127.0.0.1:",
        ),
    ] {
        let error = failure(fetch(&url, &[]).env("http_proxy", value)).await;
        assert_has(&error, expected);
        assert!(!error.contains("secret"), "{error}");
    }
    assert_eq!(runs.get(), 0);
    run(fetch(&url, &["--noproxy", "*"]).env("http_proxy", &proxy)).await;
    run(&mut httpsec(&[
        "link",
        &serve(echo()).await,
        "-x",
        &format!("u:p%40@{proxy}"),
    ]))
    .await;
    assert_eq!(runs.get(), 1);
    assert_eq!(passed.get(), 1);
}

#[tokio::test]
async fn a_gateway_takes_no_proxy_from_its_environment() {
    let passed = Counter::default();
    let proxy = format!("http://u:p%40@{}", proxy(&passed).await);
    let gateway = Running::start(
        gateway(&serve(echo()).await, &[])
            .env("http_proxy", &proxy)
            .env("all_proxy", &proxy),
    );
    assert_eq!(run(&mut fetch(&gateway.url, &["-d", "pear"])).await, "pear");
    assert_eq!(passed.get(), 0);
}

fn self_signed(
    common_name: &str,
    names: &[&str],
    adjust: fn(&mut CertificateParams),
) -> Credentials {
    let mut params =
        CertificateParams::new(Vec::from_iter(names.iter().map(|name| name.to_string()))).unwrap();
    params
        .distinguished_name
        .push(DnType::CommonName, common_name);
    as_ca(&mut params);
    adjust(&mut params);
    let key = KeyPair::generate().unwrap();
    Credentials::from_bytes(key.serialize_pem(), params.self_signed(&key).unwrap().pem()).unwrap()
}

#[tokio::test]
async fn cacert_takes_the_servers_own_certificate_and_checks_it() {
    let dir = Scratch::new();
    let for_clients = |params: &mut CertificateParams| {
        params.extended_key_usages = vec![rcgen::ExtendedKeyUsagePurpose::ClientAuth];
    };
    let early =
        |params: &mut CertificateParams| params.not_before = rcgen::date_time_ymd(2999, 1, 1);
    for (own, expected) in [
        (self_signed("a", &["127.0.0.1"], as_is), None),
        (self_signed("127.0.0.1", &[], as_is), None),
        (
            self_signed("a.example", &[], as_is),
            Some("not valid for name"),
        ),
        (
            self_signed("127.0.0.1", &["a.example"], as_is),
            Some("not valid for name"),
        ),
        (
            self_signed("127.0.0.1", &[], expired),
            Some("certificate expired"),
        ),
        (self_signed("127.0.0.1", &[], early), Some("not valid yet")),
        (
            self_signed("127.0.0.1", &[], for_clients),
            Some("not one for TLS servers"),
        ),
    ] {
        let url = serve_tls(&own, echo().layer(server())).await;
        let mut command = fetch(&url, &["--cacert", &dir.save("own", &own).1, "-d", "pear"]);
        match expected {
            None => assert_eq!(run(&mut command).await, "pear"),
            Some(expected) => assert_has(failure(&mut command).await, expected),
        }
    }
    let url = serve_tls(
        &self_signed("127.0.0.1", &[], as_is),
        echo().layer(server()),
    )
    .await;
    let (_, other) = dir.save("other", &self_signed("127.0.0.1", &[], as_is));
    for options in [&["--cacert", &other][..], &[]] {
        assert_has(
            failure(&mut fetch(&url, options)).await,
            "give that certificate itself",
        );
    }
}

#[tokio::test]
#[ignore = "needs curl and openssl"]
async fn cacert_takes_what_openssl_req_makes_as_curl_does() {
    let dir = Scratch::new();
    let [key, certificate] = ["key", "crt"].map(|name| dir.path(name));
    let mut openssl = Command::new("openssl");
    openssl.args([
        "req",
        "-x509",
        "-newkey",
        "rsa:2048",
        "-nodes",
        "-subj",
        "/CN=localhost",
    ]);
    run(openssl.args(["-keyout", &key, "-out", &certificate])).await;
    let url = serve_tls(
        &Credentials::from_files(key, &certificate).unwrap(),
        echo().layer(server().optional(true)),
    )
    .await;
    // curl's wording depends on its version and its TLS library, and its error number does not.
    let clients: [fn(&str, &[&str]) -> Command; 2] = [curl, fetch];
    for (command, wrong_name) in clients
        .into_iter()
        .zip(["curl: (60)", "not valid for name"])
    {
        let options = ["--cacert", &certificate, "-d", "pear"];
        assert_eq!(
            run(&mut command(
                &url.replace("127.0.0.1", "localhost"),
                &options
            ))
            .await,
            "pear"
        );

        let by_address = run_to_exit(&mut command(&url, &options)).await;
        assert_ne!(by_address.code, Some(0));
        assert_has(by_address.stderr, wrong_name);
    }
}
