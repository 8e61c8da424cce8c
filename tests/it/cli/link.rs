//! `link`, and `fetch` with its URLs.

use std::fs;

use axum::Router;
use axum::response::Redirect;
use axum::routing::any;
use tower_http::services::ServeDir;

use super::curl::run_to_exit;
use super::large::{large_file, peak_memory};
use super::*;

async fn link(arguments: &[&str]) -> String {
    run(&mut httpsec(&[&["link"], arguments].concat()))
        .await
        .trim_end()
        .to_owned()
}

fn assert_has_hash(link: &str, kind: &str, file: &str) {
    assert_has(
        link.replace('.', ""),
        &format!("[{kind}_sha256={}", hash_of("sha256", file).to_lowercase()),
    );
}

#[tokio::test]
async fn a_link_is_made_and_nothing_unverified_is_written() {
    let dir = Scratch::new();
    let file = dir.write("a.gz", link_file("archive.tar.gz"));
    let target = dir.path("target");
    let app = Router::new()
        .route("/moved", any(Redirect::to("/a.gz")))
        .fallback_service(ServeDir::new(dir.root()));
    let url = serve(app).await;
    let links = [
        link(&[&format!("{url}/moved")]).await,
        link(&[&format!("{url}/a.gz"), "--file", &file]).await,
        link(&[&format!("file://{file}")]).await,
    ];
    assert!(
        links[0].ends_with(",content_type=application/gzip]"),
        "{links:?}"
    );
    for link in &links {
        assert_has_hash(link, "content", "archive.tar.gz");
        run(&mut httpsec(&["fetch", link, "-o", &target])).await;
        assert_eq!(fs::read(&target).unwrap(), link_file("archive.tar.gz"));
    }
    dir.write("a.gz", noise(3 << 20));
    for link in &links {
        assert_has(
            failure(&mut httpsec(&["fetch", link, "-i"])).await,
            "the content has",
        );
        assert_has(
            failure(&mut httpsec(&["fetch", link, "-o", &target])).await,
            "the content has",
        );
        assert_eq!(fs::read(&target).unwrap(), link_file("archive.tar.gz"));
    }
    assert_eq!(fs::read_dir(dir.root()).unwrap().count(), 2);
    assert_has(
        failure(&mut httpsec(&["link", &format!("{url}/gone")])).await,
        "404",
    );
}

#[tokio::test]
async fn a_download_has_limits() {
    let url =
        serve(Router::new().fallback(async || http::Response::new(stalling(noise(40_000))))).await;
    let dir = Scratch::new();
    let link = link(&[&url, "--file", &fixture("links/unix.txt")]).await;
    for output in ["-", &dir.path("target")] {
        assert_has(
            failure(&mut httpsec(&[
                "fetch",
                &link,
                "-o",
                output,
                "--stall-timeout",
                "0.1",
            ]))
            .await,
            "stalled",
        );
    }
    let large = serve(Router::new().fallback(async || noise(3 << 20))).await;
    let mut limited = httpsec(&[
        "fetch",
        &link.replace(&url, &large),
        "--max-body-size",
        "1M",
        "-o",
        &dir.path("a"),
    ]);
    assert_has(failure(&mut limited).await, "limit of 1048576");
}

#[tokio::test]
async fn a_pin_is_made_and_enforced() {
    let url = serve_tls(
        &link_credentials("self", &[]),
        echo().layer(server().optional(true)),
    )
    .await;
    let pinned = link(&[&url, "--pin"]).await;
    assert_has_hash(&pinned, "x509", "self.crt");
    assert_eq!(
        run(&mut httpsec(&["fetch", &pinned, "--data-binary", "pear"])).await,
        "pear"
    );
    assert_eq!(
        run(&mut fetch(&pinned, &["--cipher", "--data-binary", "pear"])).await,
        "pear"
    );
    let other = link(&[&url, "--pin", "--file", &fixture("links/server.crt")]).await;
    assert_has(
        failure(&mut httpsec(&["fetch", &other])).await,
        "the certificate has",
    );
    assert_has(
        failure(&mut httpsec(&["link", "http://127.0.0.1/", "--pin"])).await,
        "needs an https URL",
    );
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs GNU time and 3 GiB of disk"]
async fn a_gibibyte_is_verified_in_under_64_mib() {
    let dir = Scratch::new();
    let file = large_file(&dir, 1024);
    let received = dir.path("received");
    let hash = run(Command::new("sha256sum").arg(&file)).await;
    let url = serve(Router::new().fallback_service(ServeDir::new(dir.root()))).await;
    let link = format!("crypto:{url}/large[content_sha256={}]", &hash[..64]);
    // To a file it streams, and to a device it is held first.
    for output in [&received, "/dev/null"] {
        let peak = peak_memory(&httpsec(&["fetch", &link, "-o", output]), &dir).await;
        println!("peak KiB to {output}: {peak}");
        assert!(peak < 64 << 10);
    }
    run(Command::new("cmp").args([file, received])).await;
}

/// A URL at which nothing listens. If a link to it can be made, then nothing was fetched.
fn nowhere() -> String {
    format!("http://127.0.0.1:{}", free_port())
}

#[tokio::test]
async fn the_line_with_the_longest_path_that_ends_the_urls_is_taken() {
    let paths = [
        "./a.iso",
        "./gtk/a.iso",
        "tk/a.iso",
        "old/gtk/a.iso",
        "/q t/a.iso",
        "dist/b.iso",
    ];
    let hash = |line: usize| line.to_string().repeat(64);
    let lines = paths
        .iter()
        .enumerate()
        .map(|(line, path)| format!("{}  {path}\n", hash(line)));
    let dir = Scratch::new();
    let sums = dir.write("SHA256SUMS", lines.collect::<String>());
    for (path, line) in [
        ("/cd/a.iso", 0),
        ("/cd/gtk/a.iso?from=/tk/a.iso", 1),
        ("/cd/xgtk/a.iso", 0),
        ("/old/gtk/a.iso", 3),
        ("/cd/q%20t/a.iso", 4),
        ("/v1/b.iso", 5),
    ] {
        let url = nowhere() + path;
        let expected = link(&[&url, "--hash", &hash(line)]).await;
        assert_eq!(link(&[&url, "--sums", &sums]).await, expected);
    }
}

#[tokio::test]
async fn a_published_hash_makes_a_link_and_nothing_is_fetched() {
    let dir = Scratch::new();
    let url = nowhere() + "/dist/a%20b.gz?mirror=1";
    let file = fixture("links/archive.tar.gz");
    let hex = hash_of("sha256", "archive.tar.gz");
    let expected = link(&[&url, "--file", &file]).await;
    let pip = format!("{url}#sha256={hex}");
    let sums = dir.write(
        "SHA256SUMS",
        format!("{}  other\n{hex} *a b.gz\n", "0".repeat(64)),
    );
    for arguments in [
        &[&url, "--hash", &hex][..],
        &[&url, "--sums", &sums],
        &[&pip],
        &[&pip, "--hash", &format!("sha256:{hex}"), "--file", &file],
    ] {
        assert_eq!(link(arguments).await, expected);
    }
    let md5 = format!("{url}#md5={}", hash_of("md5", "archive.tar.gz"));
    for (arguments, expected) in [
        (&["link", &pip, "--hash", &"0".repeat(64)][..], "but 0000."),
        (&["link", &pip, "--file", &sums], "the content has"),
        (
            &["link", &pip, "--content-type", "text/plain"],
            "leave out --content-type",
        ),
        (&["link", &pip[..pip.len() - 1]], "expected a SHA-256"),
        (&["link", &md5], "it is md5"),
        (
            &["link", &(nowhere() + "/c.gz"), "--sums", &sums],
            "no line has a hash of c.gz",
        ),
        (&["link", &nowhere(), "--sums", &sums], "no file name"),
    ] {
        assert_has(failure(&mut httpsec(arguments)).await, expected);
    }
}

#[tokio::test]
#[ignore = "needs coreutils and openssl"]
async fn the_sums_of_the_real_tools_are_read() {
    let dir = Scratch::new();
    dir.write("a (1) = b\\c", "abc");
    dir.write("other", "");
    let url = nowhere() + "/a%20(1)%20=%20b%5Cc";
    for (tool, expected) in [
        ("sha256sum", "sha256=ba78.16bf"),
        ("sha256sum --binary", "sha256=ba78.16bf"),
        ("sha256sum --tag", "sha256=ba78.16bf"),
        ("sha512sum", "sha512=ddaf.35a1"),
        ("openssl dgst -sha512", "sha512=ddaf.35a1"),
    ] {
        let sums = run(Command::new("sh")
            .args(["-c", &format!("{tool} ./a* other")])
            .current_dir(dir.root()))
        .await;
        assert_has(
            link(&[&url, "--sums", &dir.write("sums", sums)]).await,
            expected,
        );
    }
}

#[tokio::test]
async fn a_password_goes_to_its_origin_alone_and_stays_out_of_the_link() {
    let dir = Scratch::new();
    dir.write("é x[1].gz", link_file("archive.tar.gz"));
    let refuse_login = axum::middleware::map_request(async |request: axum::extract::Request| {
        if request.headers().contains_key("authorization") {
            Err(http::StatusCode::IM_A_TEAPOT)
        } else {
            Ok(request)
        }
    });
    let mirror = serve(
        Router::new()
            .fallback_service(ServeDir::new(dir.root()))
            .layer(refuse_login),
    )
    .await;
    let url = serve(
        Router::new().fallback(async move |headers: http::HeaderMap| {
            // "bob:p@ss", as curl sends it.
            let is_bob = headers
                .get("authorization")
                .is_some_and(|login| login == "Basic Ym9iOnBAc3M=");
            let location =
                http::HeaderValue::from_bytes(format!("{mirror}/é x[1].gz").as_bytes()).unwrap();
            if is_bob {
                Ok((http::StatusCode::FOUND, [("location", location)]))
            } else {
                Err(http::StatusCode::UNAUTHORIZED)
            }
        }),
    )
    .await;
    let made = link(&[&url.replace("//", "//bob:p%40ss@")]).await;
    assert!(made.starts_with(&format!("crypto:{url}[")), "{made}");
    assert_has_hash(&made, "content", "archive.tar.gz");
}

#[tokio::test]
async fn a_bad_hash_in_the_url_is_an_error_beside_a_good_one() {
    let [zeros, ones] = ["0", "1"].map(|digit| digit.repeat(64));
    for fragment in [
        "sha256=abc".to_owned(),
        format!("sha256={zeros}&sha256={ones}"),
    ] {
        let url = format!("http://localhost/a#{fragment}");
        assert_has(
            failure(&mut httpsec(&["link", &url, "--hash", &zeros])).await,
            "hash cannot be used",
        );
    }
    run(&mut httpsec(&[
        "link",
        &format!("http://localhost/a#md5={}", &zeros[..32]),
        "--hash",
        &zeros,
    ]))
    .await;
}

#[tokio::test]
async fn credentials_reach_neither_another_origin_nor_the_trace() {
    let has_key = async |headers: http::HeaderMap| {
        if headers.contains_key("x-api-key") {
            "leaked"
        } else {
            ""
        }
    };
    let other = serve(axum::Router::new().fallback(has_key)).await;
    let redirect = move |headers: http::HeaderMap| {
        assert!(headers.contains_key("x-api-key"));
        std::future::ready((
            http::StatusCode::FOUND,
            [
                ("location", other.clone()),
                ("set-cookie", "a=secret".into()),
            ],
        ))
    };
    let home = serve(axum::Router::new().fallback(redirect)).await;
    // This is the hash of no bytes, so the fetch fails if the other origin answers "leaked".
    let empty =
        format!("{home}/#sha256=e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855");
    let mut command = httpsec(&[
        "fetch",
        &empty,
        "-v",
        "-H",
        "X-Api-Key: k",
        "-H",
        "Cookie: b=secret",
    ]);
    let exited = run_to_exit(&mut command).await;
    let trace = exited.stderr;
    assert_eq!(exited.code, Some(0), "{trace}");
    assert!(!trace.contains("secret"), "{trace}");
    assert_has(&trace, "> cookie: (hidden)");
    assert_has(&trace, "< set-cookie: (hidden)");
}
