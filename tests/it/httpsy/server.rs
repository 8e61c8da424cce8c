//! What the layer answers.

use hyper_util::client::legacy::Client;
use hyper_util::rt::{TokioExecutor, TokioIo};
use tower::ServiceExt;
use tower_httpsec::Peer;
use tower_httpsec::httpsy::HttpsyConnector;

use super::*;

#[tokio::test]
async fn handlers_see_the_key_id_and_the_connection_over_both_versions() {
    let credentials = key();
    let address = start(&TlsUpgradeLayer::new(credentials.clone()), mirror()).await;
    let url = url_of(&credentials, &[address]).join("/a").unwrap();
    let id = key_id(&credentials);
    assert_eq!(
        call_once(&url).await.unwrap(),
        format!("{id} 127.0.0.1 HTTP/2.0 /a")
    );
    let http1 = HttpsyClient::http1_only(HttpsyConnector::new());
    assert_eq!(
        call(&http1, &url.to_https().unwrap()).await.unwrap(),
        format!("{id} 127.0.0.1 HTTP/1.1 /a")
    );

    let hyper_utils = Client::builder(TokioExecutor::new()).build(HttpsyConnector::new());
    let response = hyper_utils.request(get(url.to_string())).await.unwrap();
    assert_eq!(text(response).await, format!("{id} 127.0.0.1 HTTP/1.1 /a"));
    fails(
        hyper_utils.request(get(format!("http://{address}/"))).await,
        "not an HTTPSY URL",
    );
}

#[tokio::test]
async fn around_a_hyper_service() {
    let credentials = key();
    let (listener, address) = listen().await;
    let hello = hyper::service::service_fn(async |_| {
        Ok::<_, Error>(http::Response::new("hello".to_owned()))
    });
    let app = TlsUpgradeLayer::new(credentials.clone()).layer(hello);
    tokio::spawn(async move {
        let stream = TokioIo::new(listener.accept().await.unwrap().0);
        hyper::server::conn::http1::Builder::new()
            .serve_connection(stream, app)
            .with_upgrades()
            .await
    });
    assert_eq!(
        call_once(&url_of(&credentials, &[address])).await.unwrap(),
        "hello"
    );
}

#[test]
#[should_panic = "must wrap the whole router"]
fn inside_a_router_it_says_where_it_belongs() {
    drop(
        Router::<()>::new()
            .route("/", any(()))
            .layer(TlsUpgradeLayer::new(key())),
    );
}

#[tokio::test]
async fn only_a_bodiless_options_star_is_upgraded() {
    let runs = Counter::default();
    let offer = "Upgrade: TLS/1.2\r\nConnection: Upgrade, close\r\n";
    let strict = start_echo(&key(), &runs).await;
    let lenient = start(&TlsUpgradeLayer::new(key()).allow_cleartext(true), mirror()).await;
    for request in [
        "GET / HTTP/1.1\r\nConnection: close\r\n\r\n".to_owned(),
        format!("GET / HTTP/1.1\r\n{offer}\r\n"),
        format!("OPTIONS / HTTP/1.1\r\n{offer}\r\n"),
        format!("OPTIONS * HTTP/1.1\r\n{offer}Content-Length: 1\r\n\r\nx"),
        format!("OPTIONS * HTTP/1.1\r\n{offer}Transfer-Encoding: chunked\r\n\r\n0\r\n\r\n"),
    ] {
        let refusal = String::from_utf8(raw(strict, &request).await).unwrap();
        assert!(refusal.starts_with("HTTP/1.1 426"), "{refusal}");
        assert_has(refusal, "upgrade: TLS/1.3");
        assert_has(
            String::from_utf8(raw(lenient, &request).await).unwrap(),
            "cleartext 127.0.0.1",
        );
    }
    assert_eq!(runs.get(), 0);
}

#[tokio::test]
async fn bytes_behind_the_upgrade_request_never_become_a_request() {
    let runs = Counter::default();
    for allow in [false, true] {
        let address = start(
            &TlsUpgradeLayer::new(key()).allow_cleartext(allow),
            counting_echo(&runs),
        )
        .await;
        let answer = raw(
            address,
            format!("{UPGRADE}\r\nGET /smuggled HTTP/1.1\r\nHost: a\r\n\r\n"),
        )
        .await;
        assert!(answer.starts_with(b"HTTP/1.1 101"));
        assert!(!String::from_utf8_lossy(&answer).contains("200 OK"));
    }
    assert_eq!(runs.get(), 0);
}

#[tokio::test]
async fn the_key_identifier_chooses_among_identities_of_every_type() {
    let all = [
        link_credentials("self", &[]),
        key(),
        Credentials::generate("e", KeyAlgorithm::Ed25519).unwrap(),
    ];
    let layer = TlsUpgradeLayer::new(all[0].clone())
        .identity(all[1].clone())
        .identity(all[2].clone());
    let address = start(&layer, mirror()).await;
    let client = HttpsyClient::new();
    // The first is from `openssl req -x509`, and says CA:TRUE.
    for key in all
        .iter()
        .map(|credentials| credentials.certificate().public_key())
    {
        for id in [KeyId::sha256(key), KeyId::sha1(key)] {
            let url = HttpsyUrl::new(id, [address.into()]);
            assert_has(call(&client, &url).await.unwrap(), &id.to_string());
        }
    }

    let unknown = format!("Key-Identifier: {}\r\n", key_id(&key()));
    let (_, head) = offer(address, &unknown).await;
    assert_has(head, "404");
    let (_, head) = offer(address, "Key-Identifier: nonsense\r\n").await;
    assert_has(head, "400");
}

#[tokio::test]
async fn leaves_of_an_offline_issuer_change_and_the_url_stays() {
    let issuer = authority("issuer");
    let leaf = || {
        issuer
            .issue(
                "web",
                KeyAlgorithm::Ed25519,
                std::time::Duration::from_secs(600),
            )
            .unwrap()
    };
    let first = leaf();
    let second = leaf();
    let layer = TlsUpgradeLayer::new(first.clone());
    let address = start(&layer, echo()).await;
    assert_eq!(
        call_once(&url_of(&issuer, &[address])).await.unwrap(),
        "secret"
    );
    layer.replace_identities(second.clone(), []);
    assert_eq!(
        call_once(&url_of(&issuer, &[address])).await.unwrap(),
        "secret"
    );
    assert_eq!(
        call_once(&url_of(&second, &[address])).await.unwrap(),
        "secret"
    );
    fails(call_once(&url_of(&first, &[address])).await, "404");
}

#[tokio::test]
async fn httpsec_stacks_on_it() {
    let credentials = key();
    let app = Router::new()
        .fallback(async |peer: Peer, _: Secured| peer.id().to_string())
        .layer(server());
    let address = start(&TlsUpgradeLayer::new(credentials.clone()), app).await;
    let directory = redirecting_to(format!("http://{address}/")).await;
    for transport in [
        HttpsyClient::new(),
        HttpsyClient::http1_only(HttpsyConnector::new()),
    ] {
        for locators in [&[address][..], &[directory], &[address, address]] {
            let request = http::Request::post(url_of(&credentials, locators).join("/x?y").unwrap());
            let stack = client().cipher(true).layer(transport.clone());
            let request = request.body(Body::from("a")).unwrap();
            let response = stack.oneshot(request).await.unwrap();
            assert_eq!(text(response).await, BOB);
        }
    }
}

#[tokio::test]
async fn a_resource_request_has_no_key_identifier() {
    let credentials = key();
    let app = Router::new().fallback(async |headers: http::HeaderMap| {
        headers.contains_key("key-identifier").to_string()
    });
    let url = url_of(
        &credentials,
        &[start(&TlsUpgradeLayer::new(credentials.clone()), app).await],
    );
    let request = with_header(
        get(url.to_string()),
        "key-identifier",
        &url.key_id().to_string(),
    );
    assert_eq!(
        text(HttpsyClient::new().request(request).await.unwrap()).await,
        "false"
    );
}

#[tokio::test]
async fn where_cleartext_is_allowed_a_handler_can_still_demand_tls() {
    let app = Router::new().fallback(async |_: Secured| "secret");
    let address = start(&TlsUpgradeLayer::new(key()).allow_cleartext(true), app).await;
    let cleartext = get(format!("http://{address}/"));
    let response = hyper_client().request(cleartext).await.unwrap();
    assert_eq!(response.status(), 426);
}
