//! Working with other implementations: CUPS, its `ipptool`, and curl.

use std::process::Command;

use super::*;

#[tokio::test]
#[ignore = "needs ipptool, from cups-ipp-utils"]
async fn ipptool_upgrades_and_its_post_reaches_the_handler() {
    let dir = Scratch::new();
    let runs = Counter::default();
    let counter = runs.clone();
    let printer = axum::routing::post(async move |_: Secured, request: bytes::Bytes| {
        counter.add();
        // successful-ok, with the request's version, id and attributes.
        (
            [("content-type", "application/ipp")],
            [&request[..2], &[0, 0], &request[4..]].concat(),
        )
    });
    let address = start(
        &TlsUpgradeLayer::new(link_credentials("self", &[])),
        Router::new().route("/ipp", printer),
    )
    .await;
    let test = "{ OPERATION Get-Printer-Attributes GROUP operation ATTR charset attributes-charset utf-8 \
                ATTR language attributes-natural-language en STATUS successful-ok }";
    let mut ipptool = Command::new("ipptool");
    ipptool
        .env("HOME", dir.root())
        .args(["-E", "-t", "-T", "10", &format!("ipp://{address}/ipp")]);
    assert_has(run(ipptool.arg(dir.write("a.test", test))).await, "PASS");
    assert_eq!(runs.get(), 1);
}

#[tokio::test]
#[ignore = "needs cupsd, from cups-daemon"]
async fn our_client_reaches_cupsd_by_key_id() {
    let credentials = link_credentials("self", &[]);
    let cups = Cups::start(&credentials).await;
    let url = |id: String| format!("httpsy://+{id}@127.0.0.1:{}/hello.txt", cups.port);
    let client = HttpsyClient::new();
    for kind in ["key-id-sha1", "key-id-sha256"] {
        let request = get(url(hash_of(kind, "self.crt")));
        let response = client.request(request).await.unwrap();
        assert_eq!(text(response).await, "hello from CUPS");
    }
    let error = client
        .request(get(url(key_id(&key()).to_string())))
        .await
        .unwrap_err();
    assert_eq!(error.kind(), ErrorKind::WrongKey);
}

#[tokio::test]
#[ignore = "needs curl"]
async fn curl_and_our_client_share_one_url() {
    let credentials = link_credentials("server", &["middle"]);
    let (listener, address) = listen().await;
    tokio::spawn(
        TlsUpgradeLayer::new(credentials.clone())
            .layer(mirror())
            .serve(listener),
    );
    let url = url_of(&credentials, &[address]).to_https().unwrap();
    let id = key_id(&credentials);
    assert_eq!(
        call_once(&url).await.unwrap(),
        format!("{id} 127.0.0.1 HTTP/2.0 /")
    );
    for (options, version) in [
        (&["--http2"][..], "2.0"),
        (&["--http1.1", "--tls-max", "1.2"], "1.1"),
    ] {
        let mut curl = Command::new("curl");
        curl.args([
            "-sS",
            "--noproxy",
            "*",
            "--cacert",
            &fixture("links/root.crt"),
            &url.to_string(),
        ]);
        assert_eq!(
            run(curl.args(options)).await,
            format!("{id} 127.0.0.1 HTTP/{version} /")
        );
    }
    let cleartext = get(format!("http://{address}/"));
    let response = hyper_client().request(cleartext).await.unwrap();
    assert_eq!(response.status(), 426);
}
