//! Fetching a crypto URL.

use std::io::Seek;
use std::path::PathBuf;

use anyhow::{Context, Result};
use http::{Request, Response};
use tower::layer::layer_fn;
use tower::{Layer, ServiceExt};
use tower_httpsec::CryptoUrlVerifyLayer;
use tower_httpsec::crypto_url::{
    self, ContentVerifier, CryptoUrl, PinnedClient, Pinning, Profile, Retriever,
};
use tower_httpsec::httpsec::Body;

use super::Args;
use super::source::Source;
use super::stack::Stack;
use crate::client;

/// The body streams if it `can_be_taken_back`, and is otherwise held until it has passed.
pub(super) async fn send(
    args: &Args,
    link: &CryptoUrl,
    mut request: Request<Body>,
    stack: &Stack,
    can_be_taken_back: bool,
) -> Result<Response<Body>> {
    request.extensions_mut().insert(link.clone());
    let (client, pinned_stack) = (args.client.build(&args.proxy)?, stack.clone());
    let pinning = Pinning::new()
        .retriever(Retriever::new(client.clone()).check_crl(args.check_crl))
        .layer(layer_fn(move |pinned: PinnedClient| {
            let around = pinned_stack.around(client::erase(pinned));
            around.map_request(|request: Request<crypto_url::Body>| request.map(Body::new))
        }));
    let mut layer = CryptoUrlVerifyLayer::new()
        .profile(profile(args))
        .enforce_pins(pinning)
        .verify_before_release(!can_be_taken_back)
        .stall_timeout(args.requester.bodies.stall_timeout)
        .spool_dir(spool_dir(args));
    if args.location {
        layer = layer.max_redirects(args.max_redirs.into());
    }
    if let Some(size) = args.requester.bodies.max_body_size {
        layer = layer.max_size(size);
    }
    Ok(layer
        .layer(stack.around(client))
        .oneshot(request)
        .await?
        .map(Body::new))
}

/// A copy is what gets written, since the file could change after it has been checked.
pub(super) async fn open_file(args: &Args, link: &CryptoUrl) -> Result<Response<Body>> {
    let (link, profile, dir) = (link.clone(), profile(args), spool_dir(args));
    let copy = tokio::task::spawn_blocking(move || {
        let mut verified = ContentVerifier::open_file(&link, &profile)?;
        let mut copy = tempfile::tempfile_in(&dir)
            .with_context(|| format!("cannot make a temporary file in {}", dir.display()))?;
        std::io::copy(&mut verified, &mut copy)?;
        copy.rewind()?;
        anyhow::Ok(copy)
    });
    Ok(Response::new(Body::new(
        Source::of_file(copy.await??.into()).await?,
    )))
}

fn profile(args: &Args) -> Profile {
    Profile::download().dangerous_allow_md5(args.allow_md5)
}

fn spool_dir(args: &Args) -> PathBuf {
    args.requester
        .bodies
        .spool_dir
        .clone()
        .unwrap_or_else(std::env::temp_dir)
}
