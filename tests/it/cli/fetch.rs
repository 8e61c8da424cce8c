//! `fetch` with HTTPsec.

use std::fs;

use axum::Router;
use axum::routing::any;
use http::{HeaderMap, Method, StatusCode};

use super::*;

#[tokio::test]
async fn its_flags_mean_what_curls_do() {
    let describe = async |method: Method, headers: HeaderMap, body: String| {
        format!(
            "{method} {:?} {:?} {body}",
            headers.get("content-type"),
            Vec::from_iter(headers.get_all("x-a"))
        )
    };
    let app = Router::new()
        .route("/", any(describe))
        .fallback(async || (StatusCode::NOT_FOUND, "gone"));
    let url = serve(app.layer(server().allow_secarta(true))).await;
    let dir = Scratch::new();
    let file = format!("@{}", dir.write("body", "a\r\nb"));
    for (options, expected) in [
        (&[][..], "GET None [] "),
        (
            &["--data-binary", &file, "--cipher"],
            "POST Some(\"application/x-www-form-urlencoded\") [] a\r\nb",
        ),
        (
            &[
                "-X",
                "PUT",
                "--data-binary",
                "text",
                "-H",
                "Content-Type: a/b",
                "--secarta",
            ],
            "PUT Some(\"a/b\") [] text",
        ),
        (
            &[
                "--data-binary",
                "@-",
                "-H",
                "Content-Type:",
                "-H",
                "X-A: 1",
                "-H",
                "X-A;",
            ],
            "POST None [\"1\", \"\"] ",
        ),
    ] {
        assert_eq!(run(&mut fetch(&url, options)).await, expected);
    }
    let shown = run(&mut fetch(&format!("{url}/x"), &["-i"])).await;
    assert!(shown.starts_with("HTTP/1.1 404 Not Found\r\n"), "{shown}");
    assert!(shown.ends_with("\r\n\r\ngone"), "{shown}");
    assert_has(
        failure(&mut fetch(&format!("{url}/x"), &["-f"])).await,
        "404",
    );
    assert_eq!(run(&mut fetch(&url, &["-o", &dir.path("body")])).await, "");
    assert_eq!(
        fs::read_to_string(dir.path("body")).unwrap(),
        "GET None [] "
    );
}

#[tokio::test]
async fn nothing_unverified_is_written() {
    let corrupt = axum::middleware::map_response(async |response: axum::response::Response| {
        let (head, body) = response.into_parts();
        (
            head,
            bytes(http::Response::new(body)).await.to_ascii_uppercase(),
        )
    });
    let honest = Router::new().fallback(async || "hello");
    let corrupted = serve(honest.clone().layer(server()).layer(corrupt)).await;
    let open = serve(honest).await;
    let dir = Scratch::new();
    let target = dir.write("target", "as it was");
    for options in [&["-i"][..], &["-o", &target], &["-o", &dir.path("new")]] {
        assert_has(
            failure(&mut fetch(&corrupted, options)).await,
            "does not match its digest",
        );
        assert_has(
            failure(&mut fetch(&open, options)).await,
            "not behind HTTPsec",
        );
    }
    assert_eq!(fs::read_to_string(target).unwrap(), "as it was");
    assert_eq!(fs::read_dir(dir.root()).unwrap().count(), 1);
    assert_has(
        failure(&mut httpsec(&["fetch", &open])).await,
        "nothing would verify",
    );
}

#[tokio::test]
async fn a_silent_server_does_not_hang_it() {
    let url = serve(
        Router::new()
            .fallback(std::future::pending::<()>)
            .layer(server()),
    )
    .await;
    assert_has(
        failure(&mut fetch(&url, &["-m", "0.3"])).await,
        "took over 300ms",
    );
    assert_has(
        failure(&mut fetch(&url, &["--response-timeout", "0.3"])).await,
        "silent for 300ms",
    );
}

#[tokio::test]
#[ignore = "needs the script program, for a terminal"]
async fn a_terminal_gets_a_progress_bar_and_no_control_characters() {
    let url = serve(
        Router::new()
            .fallback(async || "a\x1b]0;title\x07")
            .layer(server()),
    )
    .await;
    let shown = run(on_a_terminal(&fetch(&url, &[])).stdin(Stdio::null())).await;
    assert_has(&shown, "receiving [");
    assert_has(&shown, "a?]0;title?");
}

#[cfg(target_os = "linux")]
#[tokio::test]
#[ignore = "waits ten seconds"]
async fn connecting_has_a_limit() {
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    // Linux answers no further connection while the backlog is full.
    let listener = socket.listen(0).unwrap();
    let address = listener.local_addr().unwrap();
    let _first = tokio::net::TcpStream::connect(address).await.unwrap();
    assert_has(
        failure(&mut fetch(&format!("http://{address}"), &[])).await,
        "tcp connect error: deadline",
    );
}

#[tokio::test]
async fn a_tls_failure_names_its_likely_fix() {
    let private = serve_tls(&issue(&authority("ca"), "127.0.0.1", as_is), echo()).await;
    assert_has(failure(&mut fetch(&private, &[])).await, "give --cacert");
    assert_has(
        failure(&mut fetch(
            &serve(echo()).await.replace("http", "https"),
            &[],
        ))
        .await,
        "try http://",
    );
}

#[tokio::test]
async fn one_file_may_hold_the_certificate_and_the_key() {
    let url = serve(echo().layer(server())).await;
    let dir = Scratch::new();
    let both = dir.write(
        "both.pem",
        ["bob.crt", "bob.key"]
            .map(|name| fs::read(vector(name)).unwrap())
            .concat(),
    );
    let trust = vector("alice.crt");
    let with = |cert| {
        httpsec(&[
            "fetch",
            &url,
            "--cert",
            cert,
            "--trust",
            &trust,
            "--cipher",
            "--data-binary",
            "a",
        ])
    };
    assert_eq!(run(&mut with(&both)).await, "a");
    assert_has(failure(&mut with(&trust)).await, "found no private key");
}
