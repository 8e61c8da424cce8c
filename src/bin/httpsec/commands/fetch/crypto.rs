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
use super::output::Output;
use super::source::Source;
use super::stack::Stack;
use crate::client::{self, AnyClient};

/// Sends `request` through a layer that checks `link`, and follows redirects.
///
/// A hash fails only at the end of the body. So the body streams only to an `output` that can be
/// taken back, and is otherwise held until it has passed.
pub(super) async fn send(
    args: &Args,
    link: &CryptoUrl,
    mut request: Request<Body>,
    stack: &Stack,
    output: &Output,
) -> Result<Response<Body>> {
    let client = args.client.build(&args.proxy)?;
    let mut layer = CryptoUrlVerifyLayer::new()
        .profile(profile(args))
        .enforce_pins(pinning(args, client.clone(), stack.clone()))
        .verify_before_release(!output.is_staged())
        .stall_timeout(args.requester.bodies.stall_timeout)
        .spool_dir(spool_dir(args));
    if args.location {
        layer = layer.max_redirects(args.max_redirs.into());
    }
    if let Some(size) = args.requester.bodies.max_body_size {
        layer = layer.max_size(size);
    }

    request.extensions_mut().insert(link.clone());
    let response = layer.layer(stack.around(client)).oneshot(request).await?;
    Ok(response.map(Body::new))
}

/// The settings for a link with a pin. Its request goes over a connection of the layer's own, so
/// `stack` must go around that too. `client` only retrieves the certificates and CRLs for the pin.
fn pinning(args: &Args, client: AnyClient, stack: Stack) -> Pinning {
    let add_stack = layer_fn(move |pinned: PinnedClient| {
        stack
            .around(client::erase(pinned))
            .map_request(|request: Request<crypto_url::Body>| request.map(Body::new))
    });
    Pinning::new()
        .retriever(Retriever::new(client).check_crl(args.check_crl))
        .layer(add_stack)
}

/// Checks the file that `link` names, and returns it as the body of a response.
///
/// The body is a copy made during the check, since the file itself could change afterwards.
pub(super) async fn open_file(args: &Args, link: &CryptoUrl) -> Result<Response<Body>> {
    let link = link.clone();
    let profile = profile(args);
    let dir = spool_dir(args);
    let copying = tokio::task::spawn_blocking(move || {
        let mut verified = ContentVerifier::open_file(&link, &profile)?;
        let mut copy = tempfile::tempfile_in(&dir)
            .with_context(|| format!("cannot make a temporary file in {}", dir.display()))?;
        std::io::copy(&mut verified, &mut copy)?;
        copy.rewind()?;
        anyhow::Ok(copy)
    });
    let copy = copying.await??;

    let source = Source::of_file(copy.into()).await?;
    Ok(Response::new(Body::new(source)))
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
