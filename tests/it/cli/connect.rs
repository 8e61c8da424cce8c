//! `connect`.

use axum::Router;
use axum::extract::RawQuery;
use http::StatusCode;

use super::*;

#[tokio::test]
async fn calls_share_a_token_and_learn_who_answered() {
    let forging = mirror().route(
        "/forge",
        axum::routing::get(async || [("httpsec-peer-id", "admin")]),
    );
    let application = serve(forging).await;
    for protocol in PROTOCOLS {
        let gateway = Running::start(&mut gateway(&application, protocol));
        let mut sidecar =
            Running::start(connect(&gateway.url, protocol).args(["--admin", "127.0.0.1:0"]));
        for _ in 0..3 {
            let request = with_header(
                post(format!("{}/a?b=c", sidecar.url), "pears"),
                "httpsec-peer-id",
                "admin",
            );
            let seen = text(send(request).await).await;
            assert!(seen.starts_with("/a?b=c\n"), "{seen}");
            assert!(seen.ends_with("\npears"), "{seen}");
            assert!(!seen.contains("admin"), "{seen}");
            assert_has(seen, &format!("httpsec-peer-id: {BOB}\n"));
        }
        let response = send(get(format!("{}/forge", sidecar.url))).await;
        assert_eq!(
            response
                .headers()
                .get_all("httpsec-peer-id")
                .iter()
                .collect::<Vec<_>>(),
            [ALICE]
        );

        let admin = sidecar.admin_url();
        let metrics = text(send(get(format!("{admin}/metrics"))).await).await;
        assert_has(&metrics, "httpsec_handshakes_total 1\n");
        assert_has(&metrics, "httpsec_requests_total{status=\"200\"} 4\n");
        assert_eq!(send(get(format!("{admin}/healthz"))).await.status(), 200);
        sidecar.stop().await;
    }
}

#[tokio::test]
async fn it_refuses_what_a_web_page_could_send() {
    let runs = Counter::default();
    let (sidecar, _gateway) = pair(&serve(counting_echo(&runs)).await, &[], &[]);
    let address = sidecar.address();
    let port = sidecar.url.rsplit(':').next().unwrap();
    for (name, value, status) in [
        ("origin", "null", 403),
        ("origin", &sidecar.url, 403),
        ("sec-fetch-site", "cross-site", 403),
        ("sec-fetch-site", "same-origin", 403),
        ("sec-purpose", "prefetch", 403),
        ("host", &format!("rebound.example:{port}"), 403),
        ("host", &format!("localhost.example:{port}"), 403),
        ("host", &format!("a@localhost:{port}"), 403),
        ("host", "127.0.0.1:1", 403),
        ("host", "", 403),
        ("sec-fetch-site", "none", 200),
        ("host", &format!("LOCALHOST:{port}"), 200),
        ("host", "localhost", 200),
    ] {
        let response = send(with_header(get(&sidecar.url), name, value)).await;
        assert_eq!(response.status(), status, "{name}: {value}");
    }
    let absolute =
        "GET http://rebound.example/ HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n";
    assert!(raw(address, absolute).await.starts_with(b"HTTP/1.1 403"));
    assert_eq!(runs.get(), 3);
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn it_listens_beyond_loopback_only_when_told() {
    // The port is taken, so that nothing ever does listen there.
    let (_taken, address) = listen().await;
    let everywhere = format!("0.0.0.0:{}", address.port());
    let listening = |options: &[&str]| {
        let arguments = [
            "connect",
            "--listen",
            &everywhere,
            "--upstream",
            &format!("http://{address}"),
        ];
        between(httpsec(&[&arguments, options].concat()), "bob", "alice")
    };
    assert_has(
        failure(&mut listening(&[])).await,
        "give --dangerous-allow-remote-callers",
    );
    assert_has(
        failure(&mut listening(&["--dangerous-allow-remote-callers"])).await,
        "already in use",
    );
}

/// What a sidecar answers to a POST that failed.
struct Failed {
    status: u16,
    /// The value of `Httpsec-May-Have-Run`.
    may_have_run: bool,
    text: String,
}

/// Sends a POST that must fail, and checks that the answer's text agrees with its header.
async fn failed_post(sidecar: &Running) -> Failed {
    let response = send(post(&sidecar.url, "x")).await;
    let may_have_run = response.headers()["httpsec-may-have-run"]
        .to_str()
        .unwrap()
        .parse()
        .unwrap();
    let status = response.status().as_u16();
    let text = text(response).await;
    let verdict = if may_have_run {
        "the request may have run"
    } else {
        "the request did not run"
    };
    assert_has(&text, verdict);
    Failed {
        status,
        may_have_run,
        text,
    }
}

#[tokio::test]
async fn a_failure_gives_its_cause_and_says_whether_the_request_may_have_run() {
    let runs = Counter::default();
    let unprotected = serve(echo()).await;
    let slow = Router::new().fallback(std::future::pending::<()>);
    let application = serve(counting_echo(&runs)).await;
    let slow = serve(slow).await;
    for protocol in PROTOCOLS {
        let failed = failed_post(&Running::start(&mut connect(&unprotected, protocol))).await;
        assert_eq!(failed.status, 502, "{}", failed.text);
        assert!(!failed.may_have_run, "{}", failed.text);
        assert_has(failed.text, "HTTPsec");

        let (sidecar, mut gateway) = pair(&application, protocol, &[]);
        assert_eq!(send(post(&sidecar.url, "x")).await.status(), 200);
        gateway.stop().await;
        let failed = failed_post(&sidecar).await;
        assert_eq!(failed.status, 502, "{}", failed.text);
        assert!(!failed.may_have_run, "{}", failed.text);
        assert_has(failed.text, "refused");

        let gateway = Running::start(&mut super::gateway(&slow, protocol));
        let sidecar =
            Running::start(connect(&gateway.url, protocol).args(["--upstream-timeout", "0.3"]));
        let failed = failed_post(&sidecar).await;
        assert_eq!(failed.status, 504, "{}", failed.text);
        assert!(failed.may_have_run, "{}", failed.text);
    }
}

#[tokio::test]
async fn a_redirect_to_the_upstream_comes_back_to_the_sidecar() {
    let redirect = async |RawQuery(to): RawQuery| (StatusCode::FOUND, [("location", to.unwrap())]);
    let application = serve(Router::new().fallback(redirect)).await;
    for protocol in PROTOCOLS {
        let gateway = Running::start(&mut gateway(&application, protocol));
        let sidecar = Running::start(&mut connect(&format!("{}/api", gateway.url), protocol));
        for (given, expected) in [
            (
                format!("{application}/api/dir/"),
                format!("{}/dir/", sidecar.url),
            ),
            (
                format!("{}/api/a?b", gateway.url),
                format!("{}/a?b", sidecar.url),
            ),
            ("/api/dir/".into(), "/dir/".into()),
            (
                "https://other.example/api/".into(),
                "https://other.example/api/".into(),
            ),
        ] {
            let response = send(get(format!("{}/?{given}", sidecar.url))).await;
            assert_eq!(response.headers()["location"], expected);
        }
    }
}

#[tokio::test]
async fn it_reaches_an_httpsy_or_https_upstream() {
    let application = serve(echo()).await;
    for protocol in PROTOCOLS {
        let mut gateway = Running::start(gateway(&application, protocol).arg("--httpsy"));
        let sidecar = Running::start(&mut connect(&gateway.line(), protocol));
        assert_eq!(text(send(post(&sidecar.url, "x")).await).await, "x");
    }
    let dir = Scratch::new();
    let ca = authority("ca");
    let upstream = serve_tls(&issue(&ca, "127.0.0.1", as_is), echo().layer(server())).await;
    let sidecar = Running::start(&mut connect(
        &upstream,
        &["--cacert", &dir.save("ca", &ca).1],
    ));
    assert_eq!(text(send(post(&sidecar.url, "x")).await).await, "x");

    let without_the_ca = Running::start(&mut connect(&upstream, &[]));
    assert_has(failed_post(&without_the_ca).await.text, "UnknownIssuer");
}

#[tokio::test]
async fn http_1_0_is_refused_before_anything_is_sent() {
    let runs = Counter::default();
    let (sidecar, _gateway) = pair(&serve(counting_echo(&runs)).await, &["--sealed"], &[]);
    let response =
        String::from_utf8(raw(sidecar.address(), "GET / HTTP/1.0\r\n\r\n").await).unwrap();
    assert!(response.starts_with("HTTP/1.0 505"), "{response}");
    assert!(response.contains("use HTTP/1.1"), "{response}");
    assert_eq!(runs.get(), 0);
}

#[tokio::test]
async fn only_a_sealed_redirect_may_repeat_a_write() {
    let redirect = async |RawQuery(status): RawQuery| {
        (
            status.unwrap().parse::<StatusCode>().unwrap(),
            [("location", "/next")],
        )
    };
    let application = serve(Router::new().fallback(redirect)).await;
    for protocol in PROTOCOLS {
        let (sidecar, _gateway) = pair(&application, protocol, &[]);
        for (method, status, repeats) in [
            ("POST", 307, true),
            ("POST", 308, true),
            ("PUT", 302, true),
            ("POST", 302, false),
            ("PUT", 303, false),
            ("POST", 201, false),
            ("GET", 307, false),
        ] {
            let mut request = get(format!("{}/?{status}", sidecar.url));
            *request.method_mut() = method.parse().unwrap();
            let response = send(request).await;
            assert_eq!(response.status(), status, "{method}");
            let is_sealed = !protocol.is_empty();
            let has_location = response.headers().contains_key("location");
            assert_eq!(has_location, is_sealed || !repeats, "{method}");
        }
    }
}

#[tokio::test]
async fn a_trailer_of_a_response_cannot_name_a_peer() {
    use http_body_util::BodyExt;

    let respond = async || {
        let names = ["x-sum", "httpsec-peer-id"];
        let trailers: http::HeaderMap = names
            .map(|name| (name.parse().unwrap(), 1.into()))
            .into_iter()
            .collect();
        let body = chunked(b"data", 2).with_trailers(async { Some(Ok(trailers)) });
        ([("trailer", names.join(", "))], axum::body::Body::new(body))
    };
    let (sidecar, _gateway) = pair(
        &serve(Router::new().fallback(respond)).await,
        &["--sealed"],
        &[],
    );
    let body = send(with_header(get(&sidecar.url), "te", "trailers"))
        .await
        .collect()
        .await
        .unwrap();
    assert_eq!(
        body.trailers().unwrap().keys().collect::<Vec<_>>(),
        ["x-sum"]
    );
}

#[tokio::test]
async fn it_warns_of_several_pins_and_no_expected_peer() {
    let pin = |id: &str, holder: tower_httpsec::Identity| {
        format!("{id}={}", holder.certificate().public_key().fingerprint())
    };
    let another_peer = pin(CAROL, carol());
    for (options, warns) in [
        (&["--pin", &another_peer][..], true),
        (&["--pin", &another_peer, "--expect", ALICE], false),
        (&["--pin", &pin(ALICE, carol())], false),
        (&["--pin", &pin("alias", alice())], false),
    ] {
        let dir = Scratch::new();
        let log = std::fs::File::create(dir.path("log")).unwrap();
        let mut command = connect("http://127.0.0.1:1", options);
        let mut sidecar = Process::spawn(command.stdout(Stdio::piped()).stderr(log));
        // Any warning comes before the start-up line.
        BufReader::new(sidecar.0.stdout.take().unwrap())
            .lines()
            .next()
            .unwrap()
            .unwrap();
        let log = std::fs::read_to_string(dir.path("log")).unwrap();
        assert_eq!(
            log.contains("several peers are pinned"),
            warns,
            "{options:?}"
        );
    }
}
