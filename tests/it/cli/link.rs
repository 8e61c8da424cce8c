//! `link`, and `fetch` with its URLs.

use std::fs;

use axum::Router;
use axum::response::Redirect;
use axum::routing::any;
use tower_http::services::ServeDir;

use super::large::{large_file, peak_memory};
use super::*;

async fn link(arguments: &[&str]) -> String {
    run(&mut httpsec(&[&["link"], arguments].concat())).await.trim_end().to_owned()
}

fn assert_has_hash(link: &str, kind: &str, file: &str) {
    assert_has(link.replace('.', ""), &format!("[{kind}_sha256={}", hash_of("sha256", file).to_lowercase()));
}

#[tokio::test]
async fn a_link_is_made_and_nothing_unverified_is_written() {
    let dir = Scratch::new();
    let (file, target) = (dir.write("a.gz", link_file("archive.tar.gz")), dir.path("target"));
    let app =
        Router::new().route("/moved", any(Redirect::to("/a.gz"))).fallback_service(ServeDir::new(dir.root()));
    let url = serve(app).await;
    let links = [
        link(&[&format!("{url}/moved")]).await,
        link(&[&format!("{url}/a.gz"), "--file", &file]).await,
        link(&[&format!("file://{file}")]).await,
    ];
    assert!(links[0].ends_with(",content_type=application/gzip]"), "{links:?}");
    for link in &links {
        assert_has_hash(link, "content", "archive.tar.gz");
        run(&mut httpsec(&["fetch", link, "-o", &target])).await;
        assert_eq!(fs::read(&target).unwrap(), link_file("archive.tar.gz"));
    }
    dir.write("a.gz", noise(3 << 20));
    for link in &links {
        assert_has(failure(&mut httpsec(&["fetch", link, "-i"])).await, "the content has");
        assert_has(failure(&mut httpsec(&["fetch", link, "-o", &target])).await, "the content has");
        assert_eq!(fs::read(&target).unwrap(), link_file("archive.tar.gz"));
    }
    assert_eq!(fs::read_dir(dir.root()).unwrap().count(), 2);
    assert_has(failure(&mut httpsec(&["link", &format!("{url}/gone")])).await, "404");
}

#[tokio::test]
async fn a_download_has_limits() {
    let url = serve(Router::new().fallback(async || http::Response::new(stalling(noise(40_000))))).await;
    let (dir, link) = (Scratch::new(), link(&[&url, "--file", &fixture("links/unix.txt")]).await);
    for output in ["-", &dir.path("target")] {
        assert_has(
            failure(&mut httpsec(&["fetch", &link, "-o", output, "--stall-timeout", "0.1"])).await,
            "stalled",
        );
    }
    let large = serve(Router::new().fallback(async || noise(3 << 20))).await;
    let mut limited =
        httpsec(&["fetch", &link.replace(&url, &large), "--max-body-size", "1M", "-o", &dir.path("a")]);
    assert_has(failure(&mut limited).await, "limit of 1048576");
}

#[tokio::test]
async fn a_pin_is_made_and_enforced() {
    let url = serve_tls(&link_credentials("self", &[]), echo().layer(server().optional(true))).await;
    let pinned = link(&[&url, "--pin"]).await;
    assert_has_hash(&pinned, "x509", "self.crt");
    assert_eq!(run(&mut httpsec(&["fetch", &pinned, "--data-binary", "pear"])).await, "pear");
    assert_eq!(run(&mut fetch(&pinned, &["--cipher", "--data-binary", "pear"])).await, "pear");
    let other = link(&[&url, "--pin", "--file", &fixture("links/server.crt")]).await;
    assert_has(failure(&mut httpsec(&["fetch", &other])).await, "the certificate has");
    assert_has(failure(&mut httpsec(&["link", "http://127.0.0.1/", "--pin"])).await, "needs an https URL");
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs GNU time and 3 GiB of disk"]
async fn a_gibibyte_is_verified_in_under_64_mib() {
    let dir = Scratch::new();
    let (file, received) = (large_file(&dir, 1024), dir.path("received"));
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
