//! The hash of a link's content.

use std::fs::File;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use http::header::{ACCEPT_ENCODING, CONTENT_TYPE};
use http::{Request, StatusCode, Uri};
use percent_encoding::percent_decode_str;
use tower::ServiceExt;
use tower_http::follow_redirect::FollowRedirect;
use tower_http::follow_redirect::policy::{self, Action, Attempt, PolicyExt, Standard};
use tower_httpsec::BoxError;
use tower_httpsec::crypto_url::{ContentHasher, Datum};
use tower_httpsec::httpsec::Body;

use super::Args;
use crate::limits::read_body;

pub(super) async fn data(args: &Args) -> Result<Vec<Datum>> {
    let own = args.url.strip_prefix("file://").filter(|path| path.starts_with('/'));
    let own = own.map(|path| PathBuf::from(&*percent_decode_str(path).decode_utf8_lossy()));
    let Some(path) = args.file.clone().or(own) else { return fetch(args).await };
    let mut hasher = ContentHasher::new(args.content_type.clone());
    let hashed = File::open(&path).and_then(|mut file| std::io::copy(&mut file, &mut hasher));
    hashed.with_context(|| format!("cannot read {}", path.display()))?;
    Ok(hasher.finish())
}

async fn fetch(args: &Args) -> Result<Vec<Datum>> {
    ensure!(args.url.contains("://"), "{} is no absolute URL; for a relative link, give --file", args.url);
    let request = Request::get(crate::client::parse_url(&args.url)?).header(ACCEPT_ENCODING, "identity");
    let policy = PolicyExt::and::<_, Body, BoxError>(Standard::default(), policy::redirect_fn(keep_tls));
    let response =
        FollowRedirect::with_policy(args.client.build()?, policy).oneshot(request.body(Body::empty())?);
    let response = tokio::time::timeout(args.stall_timeout, response).await.ok();
    let response = response.with_context(|| format!("the server was silent for {:?}", args.stall_timeout))?;
    let (head, body) = response.map_err(anyhow::Error::from_boxed)?.into_parts();
    ensure!(head.status == StatusCode::OK, "the server answered {}, expected 200 OK", head.status);

    let media_type = match head.headers.get(CONTENT_TYPE) {
        Some(served) if args.content_type.is_none() && !args.no_content_type => {
            Some(String::from_utf8_lossy(served.as_bytes()).parse().context("try --no-content-type")?)
        }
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

/// The link would otherwise vouch for bytes that anyone on the path could have chosen.
fn keep_tls(attempt: &Attempt<'_>) -> Result<Action, BoxError> {
    let is_plain = |url: &Uri| url.scheme_str() == Some("http");
    if is_plain(attempt.location()) && !is_plain(attempt.previous()) {
        return Err(format!("the redirect to {} leaves TLS", attempt.location()).into());
    }
    Ok(Action::Follow)
}
