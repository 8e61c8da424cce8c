//! `gateway` and `connect` with sealed HTTPsec.

use axum::Router;
use http::StatusCode;
use http_body_util::BodyExt;
use tower::{Layer, ServiceExt};
use tower_httpsec::HttpsecClientLayer;
use tower_httpsec::pki::Credentials;

use super::*;

const SEALED: &[&str] = &["--sealed"];

fn sealed_client() -> HttpsecClientLayer {
    HttpsecClientLayer::sealed(bob(), trusting(&alice()))
}

/// A P-256 key, with a certificate for `name`.
fn elliptic(name: &str) -> Credentials {
    let key = rcgen::KeyPair::generate().unwrap();
    let mut parameters = rcgen::CertificateParams::new([name.to_owned()]).unwrap();
    parameters
        .distinguished_name
        .push(rcgen::DnType::CommonName, name);
    Credentials::from_bytes(
        key.serialize_pem(),
        parameters.self_signed(&key).unwrap().pem(),
    )
    .unwrap()
}

#[tokio::test]
async fn the_application_gets_the_query_and_authorization_and_gives_its_own_401() {
    let locked =
        axum::routing::get(async || (StatusCode::UNAUTHORIZED, [("www-authenticate", "Bearer")]));
    let (sidecar, _gateway) = pair(&serve(mirror().route("/locked", locked)).await, SEALED, &[]);
    let request = with_header(
        get(format!("{}/a?b=c", sidecar.url)),
        "authorization",
        "Bearer t",
    );
    let seen = text(send(request).await).await;
    assert!(seen.starts_with("/a?b=c\n"), "{seen}");
    assert!(seen.contains("\nauthorization: Bearer t\n"), "{seen}");

    let response = send(get(format!("{}/locked", sidecar.url))).await;
    assert_eq!(response.status(), 401);
    assert_eq!(response.headers()["www-authenticate"], "Bearer");

    let request = http::Request::get(&sidecar.url)
        .header("transfer-encoding", "chunked")
        .body(chunked(b"a query", 2))
        .unwrap();
    assert!(text(send(request).await).await.ends_with("\na query"));
}

#[tokio::test]
async fn streams_flow_both_ways_outlast_the_timeout_and_keep_their_trailers() {
    let echo = async |body: axum::body::Body| ([("trailer", "x-sum")], body);
    let collect = axum::routing::post(async |body: String| body);
    let application = serve(Router::new().fallback(echo).route("/collect", collect)).await;
    let (sidecar, _gateway) = pair(&application, SEALED, &["--upstream-timeout", "0.5"]);
    // Starts a POST, and returns the sender of its frames and the task that awaits its response.
    let open = |path: &str| {
        let (sender, mut receiver) =
            tokio::sync::mpsc::unbounded_channel::<http_body::Frame<bytes::Bytes>>();
        let frames = futures_util::stream::poll_fn(move |cx| {
            receiver
                .poll_recv(cx)
                .map(|frame| frame.map(Ok::<_, std::io::Error>))
        });
        let request = post(
            format!("{}{path}", sidecar.url),
            Body::new(http_body_util::StreamBody::new(frames)),
        );
        let request = with_header(request, "trailer", "x-sum");
        let request = with_header(request, "te", "trailers");
        (sender, tokio::spawn(send(request)))
    };

    let (sender, response) = open("/");
    let mut body = response.await.unwrap().into_body();
    for word in ["one", "two"] {
        sender.send(http_body::Frame::data(word.into())).unwrap();
        let frame = promptly(body.frame()).await.unwrap().unwrap();
        assert_eq!(frame.into_data().unwrap(), word);
    }
    let trailers = http::HeaderMap::from_iter([("x-sum".parse().unwrap(), 2.into())]);
    sender
        .send(http_body::Frame::trailers(trailers.clone()))
        .unwrap();
    drop(sender);
    assert_eq!(
        promptly(body.collect()).await.unwrap().trailers(),
        Some(&trailers)
    );

    let (sender, response) = open("/collect");
    tokio::time::sleep(std::time::Duration::from_millis(1200)).await;
    sender.send(http_body::Frame::data("late".into())).unwrap();
    drop(sender);
    assert_eq!(text(response.await.unwrap()).await, "late");
}

#[tokio::test]
async fn a_gateway_takes_the_other_protocol_only_when_told() {
    let application = serve(mirror()).await;
    let call = async |layer: HttpsecClientLayer, gateway: &Running| {
        let forged = with_header(get(&gateway.url), "httpsec-protocol", "forged");
        Ok(text(layer.layer(hyper_client()).oneshot(forged).await?).await)
    };
    let [standard, sealed, both] = [&[][..], SEALED, &["--sealed", "--allow-standard"]]
        .map(|options| Running::start(&mut gateway(&application, options)));
    fails::<_, tower_httpsec::httpsec::Error>(
        call(sealed_client(), &standard).await,
        "HTTPsec/1.0",
    );
    fails(call(client(), &sealed).await, "sealed");
    assert_has(
        call(client(), &both).await.unwrap(),
        "\nhttpsec-protocol: 1.0\n",
    );
    assert_has(
        call(sealed_client(), &both).await.unwrap(),
        "\nhttpsec-protocol: sealed\n",
    );

    assert_has(
        failure(&mut gateway(&application, &["--allow-standard"])).await,
        "needs --sealed",
    );
}

/// `gateway` or `connect` with the given files, and an admin port.
fn with_key(
    subcommand: &str,
    upstream: &str,
    (key, certificate): &(String, String),
    trust: &str,
) -> Command {
    let mut command = on_a_free_port(subcommand, upstream);
    command.args([
        "--key",
        key,
        "--cert",
        certificate,
        "--trust",
        trust,
        "--admin",
        "127.0.0.1:0",
    ]);
    command
}

#[tokio::test]
async fn a_key_that_is_not_rsa_implies_sealed() {
    let dir = Scratch::new();
    let application = serve(mirror()).await;
    let alices = dir.save("alice", &elliptic(ALICE));
    let bobs = dir.save("bob", &elliptic(BOB));
    let gateway = Running::start(&mut with_key("gateway", &application, &alices, &bobs.1));
    let sidecar = Running::start(&mut with_key("connect", &gateway.url, &bobs, &alices.1));
    assert_has(
        text(send(with_header(get(&sidecar.url), "authorization", "a")).await).await,
        "authorization: a",
    );
    assert_has(
        failure(with_key("gateway", &application, &alices, &bobs.1).arg("--allow-standard")).await,
        "RSA",
    );

    // HTTPSY alone asks for no HTTPsec.
    let mut command = httpsec(&[
        "gateway",
        "--listen",
        "127.0.0.1:0",
        "--upstream",
        &application,
        "--httpsy",
    ]);
    let mut alone = Running::start(command.args(["--key", &alices.0, "--cert", &alices.1]));
    assert_has(run(&mut httpsec(&["fetch", &alone.line()])).await, "via: ");
    assert_has(
        failure(command.arg("--sealed").stderr(Stdio::piped())).await,
        "nobody is trusted",
    );
}

#[tokio::test]
async fn a_reload_replaces_the_key_and_never_the_protocol() {
    let application = serve(mirror()).await;
    for (protocol, is_sealed) in PROTOCOLS.into_iter().zip([false, true]) {
        let dir = Scratch::new();
        let renewed = [elliptic(ALICE), elliptic(BOB)];
        let alices = dir.save("alice", alice().credentials().unwrap());
        let bobs = dir.save("bob", bob().credentials().unwrap());
        let old = [alice(), bob()];
        let old_credentials = old.iter().flat_map(|identity| identity.credentials());
        for (index, credentials) in renewed.iter().chain(old_credentials).enumerate() {
            dir.write(&format!("peers/{index}.crt"), chain_pem(credentials));
        }

        let mut gateway = Running::start(
            with_key("gateway", &application, &alices, &dir.path("peers")).args(protocol),
        );
        let mut sidecar = Running::start(
            with_key("connect", &gateway.url, &bobs, &dir.path("peers")).args(protocol),
        );
        assert_eq!(send(get(&sidecar.url)).await.status(), 200);

        for (name, credentials, server) in [
            ("alice", &renewed[0], &mut gateway),
            ("bob", &renewed[1], &mut sidecar),
        ] {
            let metrics = server.admin_url() + "/metrics";
            dir.save(name, credentials);
            server.process.signal("HUP");
            let expiry = unix_seconds(credentials.certificate().not_after());
            // HTTPsec/1.0 cannot use the new key, which is not RSA, so there the reload fails.
            let sign = if is_sealed {
                format!(" {}\n", expiry)
            } else {
                "reload_successful 0\n".into()
            };
            eventually(async || text(send(get(&metrics)).await).await.contains(&sign)).await;
        }

        let [alices_key, bobs_key] = if is_sealed {
            renewed
                .each_ref()
                .map(|new| new.certificate().public_key().fingerprint())
        } else {
            [alice(), bob()].map(|old| old.fingerprint())
        };
        let response = send(post(&sidecar.url, "")).await;
        assert_eq!(
            response.headers()["httpsec-peer-fingerprint"],
            alices_key.to_string()
        );
        assert_has(text(response).await, &bobs_key.to_string());
    }
}

#[tokio::test]
async fn an_idempotency_key_allows_a_resend_only_by_opt_in_and_when_sealed() {
    let application = serve(echo()).await;
    let address = format!("127.0.0.1:{}", free_port());
    let start = || {
        let command = httpsec(&[
            "gateway",
            "--sealed",
            "--listen",
            &address,
            "--upstream",
            &application,
        ]);
        Running::start(&mut between(command, "alice", "bob"))
    };
    let mut gateway = start();
    let opted = ["--sealed", "--resend-with-idempotency-key"];
    for (options, name, status) in [
        (&opted[..], "idempotency-key", 200),
        (&opted, "other", 502),
        (SEALED, "idempotency-key", 502),
    ] {
        let sidecar = Running::start(&mut connect(&gateway.url, options));
        assert_eq!(send(post(&sidecar.url, "x")).await.status(), 200);
        gateway.stop().await;
        gateway = start();
        let request = with_header(post(&sidecar.url, "x"), name, "1");
        assert_eq!(send(request).await.status(), status);
    }
    assert_has(
        failure(&mut connect(&gateway.url, &opted[1..])).await,
        "needs --sealed",
    );
}
