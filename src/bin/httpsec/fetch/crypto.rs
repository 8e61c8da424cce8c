//! Fetching a crypto URL.

use std::io::Seek;

use anyhow::{Context, Result};
use http::{Request, Response};
use tower::layer::layer_fn;
use tower::{Layer, ServiceExt};
use tower_httpsec::CryptoUrlVerifyLayer;
use tower_httpsec::crypto_url::{
    self, ContentVerifier, CryptoUrl, PinnedClient, Pinning, Profile, Retriever,
};
use tower_httpsec::httpsec::Body;

use super::{Args, Stack, request};
use crate::client;

/// The body streams if it `can_be_taken_back`, and is otherwise held until it has passed.
pub(super) async fn send(
    args: &Args,
    mut request: Request<Body>,
    stack: Stack,
    can_be_taken_back: bool,
) -> Result<Response<Body>> {
    let url: CryptoUrl = args.url.parse()?;
    let profile = Profile::download().dangerous_allow_md5(args.allow_md5);
    let spool_dir = args.requester.bodies.spool_dir.clone().unwrap_or_else(std::env::temp_dir);
    match url.target().split_once(':').map(|(scheme, _)| scheme.to_ascii_lowercase()).as_deref() {
        Some("http" | "https" | "httpsy") => *request.uri_mut() = client::parse_url(url.target())?,
        Some("file") => {
            return tokio::task::spawn_blocking(move || copy_file(&url, &profile, &spool_dir)).await?;
        }
        _ => anyhow::bail!("{} is not an http, https, httpsy or file URL", url.target()),
    }
    request.extensions_mut().insert(url);

    let (client, pinned_stack) = (args.client.build()?, stack.clone());
    let pinning = Pinning::new().retriever(Retriever::new(client.clone()).check_crl(args.check_crl)).layer(
        layer_fn(move |pinned: PinnedClient| {
            let around = pinned_stack.around(client::erase(pinned));
            around.map_request(|request: Request<crypto_url::Body>| request.map(Body::new))
        }),
    );
    let mut layer = CryptoUrlVerifyLayer::new()
        .profile(profile)
        .enforce_pins(pinning)
        .verify_before_release(!can_be_taken_back)
        .stall_timeout(args.requester.bodies.stall_timeout)
        .spool_dir(spool_dir);
    if let Some(size) = args.requester.bodies.max_body_size {
        layer = layer.max_size(size);
    }
    Ok(layer.layer(stack.around(client)).oneshot(request).await?.map(Body::new))
}

/// A copy is what gets written, since the file could change after it has been checked.
fn copy_file(url: &CryptoUrl, profile: &Profile, dir: &std::path::Path) -> Result<Response<Body>> {
    let mut verified = ContentVerifier::open_file(url, profile)?;
    let mut copy = tempfile::tempfile_in(dir)
        .with_context(|| format!("cannot make a temporary file in {}", dir.display()))?;
    std::io::copy(&mut verified, &mut copy)?;
    copy.rewind()?;
    Ok(Response::new(request::stream(tokio::fs::File::from_std(copy))))
}
