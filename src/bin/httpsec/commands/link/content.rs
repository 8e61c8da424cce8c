//! Hashes a link's content, from a local copy or by fetching it.

use std::fs::File;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use http::header::{ACCEPT_ENCODING, CONTENT_TYPE};
use http::{Request, Response, StatusCode, Uri};
use percent_encoding::percent_decode_str;
use tower::ServiceExt;
use tower_httpsec::crypto_url::{ContentHasher, Datum};
use tower_httpsec::httpsec::Body;

use super::{Args, await_server};
use crate::client::url::redirect_of;
use crate::client::{Login, parse_url};
use crate::login;
use crate::options::limits::read_body;

/// How many redirects are followed, so that a loop of them ends.
const MAX_REDIRECTS: usize = 20;

/// The content's hash, and its type if one is given or served.
pub(super) async fn data(args: &Args, login: Option<Login>) -> Result<Vec<Datum>> {
    match args.file.clone().or_else(|| path_of_file_url(&args.url)) {
        Some(path) => hash_file(args, &path),
        None => hash_download(args, login).await,
    }
}

/// The path of a `file:///` URL.
fn path_of_file_url(url: &str) -> Option<PathBuf> {
    let path = url.strip_prefix("file://")?;
    if !path.starts_with('/') {
        return None;
    }
    let decoded = percent_decode_str(path).decode_utf8_lossy();
    Some(PathBuf::from(decoded.into_owned()))
}

fn hash_file(args: &Args, path: &Path) -> Result<Vec<Datum>> {
    let mut hasher = ContentHasher::new(args.content_type.clone());
    File::open(path)
        .and_then(|mut file| std::io::copy(&mut file, &mut hasher))
        .with_context(|| format!("cannot read {}", path.display()))?;
    Ok(hasher.finish())
}

async fn hash_download(args: &Args, login: Option<Login>) -> Result<Vec<Datum>> {
    ensure!(
        args.url.contains("://"),
        "{} is no absolute URL; for a relative link, give --file",
        login::hide_in_malformed(&args.url)
    );
    let (head, body) = get(args, login).await?.into_parts();
    ensure!(
        head.status == StatusCode::OK,
        "the server answered {}, expected 200 OK",
        head.status
    );

    let mut media_type = args.content_type.clone();
    if media_type.is_none()
        && !args.no_content_type
        && let Some(served) = head.headers.get(CONTENT_TYPE)
    {
        let served = String::from_utf8_lossy(served.as_bytes());
        media_type = Some(served.parse().context("try --no-content-type")?);
    }

    let mut hasher = ContentHasher::new(media_type);
    let take = |piece: &[u8]| {
        hasher.update(piece);
        Ok(())
    };
    let max_size = None;
    read_body(body, args.stall_timeout, max_size, take).await?;
    Ok(hasher.finish())
}

/// The response at the end of the redirects.
async fn get(args: &Args, login: Option<Login>) -> Result<Response<Body>> {
    let mut client = args.client.build(&args.proxy)?;
    let mut url = parse_url(&args.url)?;
    if let Some(login) = login {
        client = login.send_to(&url, client);
    }

    for _ in 0..=MAX_REDIRECTS {
        let request = Request::get(&url)
            .header(ACCEPT_ENCODING, "identity")
            .body(Body::empty())?;
        let response = await_server(args, client.clone().oneshot(request))
            .await?
            .map_err(anyhow::Error::from_boxed)?;

        let Some(next) = redirect_of(&url, &response)? else {
            return Ok(response);
        };
        // After a redirect from TLS to plain http, the link would vouch for bytes that anyone on
        // the path could have chosen.
        let is_plain = |url: &Uri| url.scheme_str() == Some("http");
        ensure!(
            is_plain(&url) || !is_plain(&next),
            "the redirect to {next} leaves TLS"
        );
        url = next;
    }
    bail!("the content is behind more than {MAX_REDIRECTS} redirects")
}
