//! Redirects add checks, and remove none.

use super::*;

/// The URL of a server that redirects every request to `location`.
async fn redirecting(location: impl ToString) -> String {
    let location = http::HeaderValue::from_bytes(location.to_string().as_bytes()).unwrap();
    serving((
        http::StatusCode::TEMPORARY_REDIRECT,
        [("location", location)],
    ))
    .await
}

#[tokio::test]
async fn the_check_survives_and_a_location_only_adds() {
    let good = serving(link_file(ARCHIVE)).await;
    let other = serving(link_file("unix.txt")).await;
    let others_hash = datum("content", "sha256", "unix.txt");
    for (location, expected) in [
        (redirecting(&good).await, None),
        (
            link(&good, datum("content", "sha1", ARCHIVE)).to_string(),
            None,
        ),
        (other.clone(), Some(ErrorKind::Mismatch)),
        (
            link(&other, &others_hash).to_string(),
            Some(ErrorKind::Mismatch),
        ),
        (
            link(&good, &others_hash).to_string(),
            Some(ErrorKind::Mismatch),
        ),
        (
            link(
                good.replace("http:", "https:"),
                datum("x509", "sha1", "self.crt"),
            )
            .to_string(),
            Some(ErrorKind::PinNotEnforced),
        ),
        (link(&good, "new=1").to_string(), Some(ErrorKind::Profile)),
        (
            format!("crypto:{good}[content_sha1=00]"),
            Some(ErrorKind::Redirect),
        ),
        (
            link("file:///etc/passwd", &others_hash).to_string(),
            Some(ErrorKind::Redirect),
        ),
    ] {
        let url = link(redirecting(&location).await, archive_hash());
        let result = read(&download(), &url).await;
        assert_eq!(
            result.err().map(|error| error.kind()),
            expected,
            "{location}"
        );
    }
}

#[tokio::test]
async fn a_loop_ends() {
    fails(
        read(&download(), &link(redirecting("/").await, archive_hash())).await,
        "more than 10 redirects",
    );
}

#[tokio::test]
async fn credentials_stay_at_their_origin() {
    let mirror = Router::new().fallback(async |headers: http::HeaderMap| {
        if headers.contains_key("cookie") {
            Vec::new()
        } else {
            link_file(ARCHIVE)
        }
    });
    let url = link(redirecting(serve(mirror).await).await, archive_hash());
    let request = url
        .request()
        .header("cookie", "mine")
        .body(Default::default())
        .unwrap();
    let response = download()
        .layer(hyper_client())
        .oneshot(request)
        .await
        .unwrap();
    assert_eq!(bytes(response).await, link_file(ARCHIVE));
}

#[tokio::test]
async fn a_location_may_be_raw() {
    let base = "http://[::1]:8/a[1]/b?c".parse().unwrap();
    for (location, expected) in [
        (
            "é x[1].gz?q=[é] |#f g".as_bytes(),
            "http://[::1]:8/a%5B1%5D/%C3%A9%20x%5B1%5D.gz?q=%5B%C3%A9%5D%20%7C",
        ),
        (b"/\xe9/100%/%41", "http://[::1]:8/%E9/100%25/%41"),
        (b"https://[::2]/[x]", "https://[::2]/%5Bx%5D"),
        (b"//[::2]?a//[x]", "http://[::2]/?a//%5Bx%5D"),
        (b"../x//[y]", "http://[::1]:8/x//%5By%5D"),
    ] {
        let location = http::HeaderValue::from_bytes(location).unwrap();
        assert_eq!(
            crypto_url::resolve_location(&base, &location)
                .unwrap()
                .to_string(),
            expected
        );
    }
    fails(
        crypto_url::resolve_location(&base, &"http://a b/".parse().unwrap()),
        "whose host is in ASCII",
    );

    let dir = Scratch::new();
    dir.write("é x[1].gz", link_file(ARCHIVE));
    let mirror = serve_dir(dir.root()).await;
    let url = link(
        redirecting(format!("{mirror}/é x[1].gz")).await,
        archive_hash(),
    );
    assert_eq!(read(&download(), &url).await.unwrap(), link_file(ARCHIVE));
}
