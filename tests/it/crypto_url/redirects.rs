//! Redirects add checks, and remove none.

use super::*;

async fn redirecting(location: impl ToString) -> String {
    serving(Redirect::temporary(&location.to_string())).await
}

#[tokio::test]
async fn the_check_survives_and_a_location_only_adds() {
    let (good, other) = (serving(link_file(ARCHIVE)).await, serving(link_file("unix.txt")).await);
    let others_hash = datum("content", "sha256", "unix.txt");
    for (location, expected) in [
        (redirecting(&good).await, None),
        (link(&good, datum("content", "sha1", ARCHIVE)).to_string(), None),
        (other.clone(), Some(ErrorKind::Mismatch)),
        (link(&other, &others_hash).to_string(), Some(ErrorKind::Mismatch)),
        (link(&good, &others_hash).to_string(), Some(ErrorKind::Mismatch)),
        (
            link(good.replace("http:", "https:"), datum("x509", "sha1", "self.crt")).to_string(),
            Some(ErrorKind::PinNotEnforced),
        ),
        (link(&good, "new=1").to_string(), Some(ErrorKind::Profile)),
        (format!("crypto:{good}[content_sha1=00]"), Some(ErrorKind::Redirect)),
        (link("file:///etc/passwd", &others_hash).to_string(), Some(ErrorKind::Redirect)),
    ] {
        let result = read(&download(), &link(redirecting(&location).await, archive_hash())).await;
        assert_eq!(result.err().map(|error| error.kind()), expected, "{location}");
    }
}

#[tokio::test]
async fn a_loop_ends() {
    fails(read(&download(), &link(redirecting("/").await, archive_hash())).await, "more than 10 redirects");
}

#[tokio::test]
async fn credentials_stay_at_their_origin() {
    let mirror =
        Router::new().fallback(
            async |headers: http::HeaderMap| {
                if headers.contains_key("cookie") { Vec::new() } else { link_file(ARCHIVE) }
            },
        );
    let url = link(redirecting(serve(mirror).await).await, archive_hash());
    let request = url.request().header("cookie", "mine").body(Default::default()).unwrap();
    assert_eq!(
        bytes(download().layer(hyper_client()).oneshot(request).await.unwrap()).await,
        link_file(ARCHIVE)
    );
}
