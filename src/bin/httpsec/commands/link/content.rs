//! The hash of a link's content.

use std::fs::File;
use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use http::header::{ACCEPT_ENCODING, CONTENT_TYPE};
use http::{Request, Response, StatusCode, Uri};
use percent_encoding::percent_decode_str;
use tower::ServiceExt;
use tower_httpsec::crypto_url::{ContentHasher, Datum};
use tower_httpsec::httpsec::Body;

use super::Args;
use crate::client::Login;
use crate::client::url::redirect_of;
use crate::options::limits::read_body;

const MAX_REDIRECTS: usize = 20;

pub(super) async fn data(args: &Args, login: Option<Login>) -> Result<Vec<Datum>> {
    let own = args
        .url
        .strip_prefix("file://")
        .filter(|path| path.starts_with('/'));
    let own = own.map(|path| PathBuf::from(&*percent_decode_str(path).decode_utf8_lossy()));
    let Some(path) = args.file.clone().or(own) else {
        return fetch(args, login).await;
    };
    let mut hasher = ContentHasher::new(args.content_type.clone());
    let hashed = File::open(&path).and_then(|mut file| std::io::copy(&mut file, &mut hasher));
    hashed.with_context(|| format!("cannot read {}", path.display()))?;
    Ok(hasher.finish())
}

async fn fetch(args: &Args, login: Option<Login>) -> Result<Vec<Datum>> {
    ensure!(
        args.url.contains("://"),
        "{} is no absolute URL; for a relative link, give --file",
        crate::login::hide_in_malformed(&args.url)
    );
    let (head, body) = get(args, login).await?.into_parts();
    ensure!(
        head.status == StatusCode::OK,
        "the server answered {}, expected 200 OK",
        head.status
    );

    let media_type = match head.headers.get(CONTENT_TYPE) {
        Some(served) if args.content_type.is_none() && !args.no_content_type => Some(
            String::from_utf8_lossy(served.as_bytes())
                .parse()
                .context("try --no-content-type")?,
        ),
        _ => args.content_type.clone(),
    };
    let mut hasher = ContentHasher::new(media_type);
    let take = |piece: &[u8]| {
        hasher.update(piece);
        Ok(())
    };
    read_body(body, args.stall_timeout, None, take).await?;
    Ok(hasher.finish())
}

/// The response at the end of the redirects.
async fn get(args: &Args, login: Option<Login>) -> Result<Response<Body>> {
    let (client, mut url) = (
        args.client.build(&args.proxy)?,
        crate::client::parse_url(&args.url)?,
    );
    let client = login
        .into_iter()
        .fold(client, |client, login| login.send_to(&url, client));
    for _ in 0..=MAX_REDIRECTS {
        let request = Request::get(&url)
            .header(ACCEPT_ENCODING, "identity")
            .body(Body::empty())?;
        let response = tokio::time::timeout(args.stall_timeout, client.clone().oneshot(request))
            .await
            .ok();
        let response = response
            .with_context(|| format!("the server was silent for {:?}", args.stall_timeout))?;
        let response = response.map_err(anyhow::Error::from_boxed)?;
        let Some(next) = redirect_of(&url, &response)? else {
            return Ok(response);
        };
        // The link would otherwise vouch for bytes that anyone on the path could have chosen.
        let is_plain = |url: &Uri| url.scheme_str() == Some("http");
        ensure!(
            is_plain(&url) || !is_plain(&next),
            "the redirect to {next} leaves TLS"
        );
        url = next;
    }
    bail!("the content is behind more than {MAX_REDIRECTS} redirects")
}
