//! Passes verified requests to the application.

use std::convert::Infallible;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use http::header::{self, CONNECTION, UPGRADE};
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request, Response, StatusCode, Uri, Version};
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use tower_httpsec::Peer;
use tower_httpsec::httpsec::{Body, UnauthenticatedBody};

use crate::client::Client;

/// An origin and a path prefix, with no slash at its end.
#[derive(Clone)]
pub(crate) struct Upstream {
    base: String,
    has_prefix: bool,
}

impl FromStr for Upstream {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        let url: Uri = text.parse()?;
        let is_plain = url.authority().is_some() && !text.contains(['@', '?', '#']);
        ensure!(
            matches!(url.scheme_str(), Some("http" | "https")) && is_plain,
            "expected a URL such as http://127.0.0.1:8000"
        );
        Ok(Self { base: text.trim_end_matches('/').to_owned(), has_prefix: url.path() != "/" })
    }
}

impl Upstream {
    fn resolve(&self, uri: &Uri) -> Result<Uri> {
        let path = percent_encoding::percent_decode_str(uri.path()).decode_utf8_lossy();
        let climbs = path.split(['/', '\\', ';']).any(|segment| segment == "..");
        ensure!(path.starts_with('/') && !(self.has_prefix && climbs), "the path is outside the application");
        Ok(format!("{}{}", self.base, uri.path_and_query().context("the request has no path")?).parse()?)
    }
}

pub(crate) struct Proxy {
    pub(crate) client: Client,
    pub(crate) upstream: Upstream,
    pub(crate) timeout: Duration,
}

impl Proxy {
    pub(crate) async fn forward(
        self: Arc<Self>,
        request: Request<Body>,
    ) -> Result<Response<Body>, Infallible> {
        let (mut head, body) = request.into_parts();
        head.uri = match self.upstream.resolve(&head.uri) {
            Ok(_) if head.method == Method::CONNECT => {
                return failure(StatusCode::METHOD_NOT_ALLOWED, "the gateway is no tunnel");
            }
            Ok(uri) => uri,
            Err(error) => return failure(StatusCode::BAD_REQUEST, &error.to_string()),
        };
        head.version = Version::HTTP_11;
        let protocol =
            head.headers.get(UPGRADE).filter(|_| head.extensions.get::<OnUpgrade>().is_some()).cloned();
        let downstream = head.extensions.remove::<OnUpgrade>();
        prepare(&mut head.headers, &head.extensions);
        // After an upgrade to HTTP/2 or TLS, requests would pass unseen, with any peer in their headers.
        if let Some(protocol) =
            protocol.filter(|protocol| protocol.as_bytes().eq_ignore_ascii_case(b"websocket"))
        {
            head.headers.extend([(UPGRADE, protocol), (CONNECTION, HeaderValue::from_static("upgrade"))]);
        }

        let mut response =
            match tokio::time::timeout(self.timeout, self.client.request(Request::from_parts(head, body)))
                .await
            {
                Ok(Ok(response)) => response,
                Ok(Err(error)) => {
                    tracing::warn!("the application failed: {:#}", anyhow::Error::from(error));
                    return failure(StatusCode::BAD_GATEWAY, "the application could not be reached");
                }
                Err(_) => return failure(StatusCode::GATEWAY_TIMEOUT, "the application took too long"),
            };
        *response.version_mut() = Version::HTTP_11;
        match downstream.filter(|_| response.status() == StatusCode::SWITCHING_PROTOCOLS) {
            Some(downstream) => drop(tokio::spawn(join(downstream, hyper::upgrade::on(&mut response)))),
            None => remove_hop_by_hop(response.headers_mut()),
        }
        Ok(response.map(Body::new))
    }
}

/// The order matters: `Connection` must not be able to name the headers that are added.
fn prepare(headers: &mut HeaderMap, extensions: &http::Extensions) {
    remove_hop_by_hop(headers);
    // The application is called by its own name, since nothing may vouch for this one.
    headers.remove(header::HOST);
    // CGI and its heirs read `Httpsec_Peer.Id` as `Httpsec-Peer-Id`.
    let is_ours = |name: &&HeaderName| {
        name.as_str().split(|c: char| !c.is_ascii_alphanumeric()).next() == Some("httpsec")
    };
    for name in headers.keys().filter(is_ours).cloned().collect::<Vec<_>>() {
        headers.remove(name);
    }
    let value = |text: String| HeaderValue::try_from(text).expect("ids and fingerprints are visible ASCII");
    if let Some(peer) = extensions.get::<Peer>() {
        headers.insert("httpsec-peer-id", value(peer.id().to_string()));
        headers.insert("httpsec-peer-fingerprint", value(peer.fingerprint().to_string()));
    }
    if extensions.get::<UnauthenticatedBody>().is_some() {
        headers.insert("httpsec-body", HeaderValue::from_static("unauthenticated"));
    }
}

fn remove_hop_by_hop(headers: &mut HeaderMap) {
    let lines =
        headers.get_all(CONNECTION).iter().flat_map(|line| line.as_bytes().split(|byte| *byte == b','));
    let listed = lines.filter_map(|name| HeaderName::from_bytes(name.trim_ascii()).ok());
    // `Connection` is not under the MAC, so it may not take away the headers that are.
    for name in listed.filter(|name| !name.as_str().starts_with("content-")).collect::<Vec<_>>() {
        headers.remove(name);
    }
    let fixed = [
        "connection",
        "keep-alive",
        "proxy-authorization",
        "proxy-connection",
        "te",
        "trailer",
        "transfer-encoding",
        "upgrade",
    ];
    fixed.into_iter().for_each(|name| drop(headers.remove(name)));
}

async fn join(downstream: OnUpgrade, upstream: OnUpgrade) -> Result<()> {
    let (downstream, upstream) = tokio::try_join!(downstream, upstream)?;
    tokio::io::copy_bidirectional(&mut TokioIo::new(downstream), &mut TokioIo::new(upstream)).await?;
    Ok(())
}

fn failure(status: StatusCode, reason: &str) -> Result<Response<Body>, Infallible> {
    let response =
        Response::builder().status(status).header(header::CONTENT_TYPE, "text/plain; charset=utf-8");
    Ok(response.body(format!("{reason}\n").into()).expect("the parts are valid"))
}
