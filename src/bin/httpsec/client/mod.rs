//! The clients beneath the layers.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Result;
use http::Request;
use hyper_rustls::HttpsConnector;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioExecutor;
use tokio::sync::OnceCell;
use tower::{ServiceExt, service_fn};
use tower_httpsec::httpsec::Body;
use tower_httpsec::httpsy::{HttpsyClient, HttpsyConnector, Locator};

mod any;
mod basic_auth;
mod forward_proxy;
mod tls;
pub(crate) mod upload;
pub(crate) mod url;

pub(crate) use any::{AnyClient, erase};
pub(crate) use basic_auth::Login;
pub(crate) use forward_proxy::ProxyArgs;
pub(crate) use tls::tls_config;
pub(crate) use url::{is_httpsy, parse_url};

pub(crate) type Client = hyper_util::client::legacy::Client<HttpsConnector<HttpConnector>, Body>;

/// The options of a command that calls the URL it is given.
#[derive(clap::Args)]
pub(crate) struct ClientArgs {
    /// The CAs for an https URL, or the server's own certificate [default: the system's]
    #[arg(long, value_name = "PATH")]
    pub(crate) cacert: Option<PathBuf>,
    /// Where to ask about an httpsy URL that has no locator
    #[arg(long, value_name = "HOST:PORT", value_delimiter = ',')]
    redirectory: Vec<Locator>,
}

impl ClientArgs {
    /// A client for http, https and both forms of HTTPSY URL.
    pub(crate) fn build_direct(&self) -> Result<AnyClient> {
        let connector = self
            .redirectory
            .iter()
            .cloned()
            .fold(HttpsyConnector::new(), HttpsyConnector::redirectory);
        let (web, httpsy) = (
            new(self.cacert.as_deref())?,
            HttpsyClient::with_connector(connector),
        );
        Ok(AnyClient::new(service_fn(move |request: Request<Body>| {
            let (web, httpsy) = (web.clone(), httpsy.clone());
            async move {
                let response = match is_httpsy(request.uri()) {
                    true => httpsy.request(request).await?,
                    false => web.request(request).await?,
                };
                Ok(response.map(Body::new))
            }
        })))
    }

    /// The same through a proxy, which HTTPSY's upgrade cannot cross.
    pub(crate) fn build(&self, proxies: &ProxyArgs) -> Result<AnyClient> {
        let (direct, proxies, cacert) =
            (self.build_direct()?, proxies.clone(), self.cacert.clone());
        let tls = Arc::new(OnceCell::new());
        Ok(AnyClient::new(service_fn(move |request: Request<Body>| {
            let proxy = if is_httpsy(request.uri()) {
                Ok(None)
            } else {
                proxies.choose(request.uri())
            };
            let (direct, cacert, tls) = (direct.clone(), cacert.clone(), tls.clone());
            async move {
                let Some(proxy) = proxy? else {
                    return direct.oneshot(request).await;
                };
                let tls = tls
                    .get_or_try_init(async || tls_config(cacert.as_deref()).map(Arc::new))
                    .await?;
                Ok(proxy.send(request, tls.clone()).await?.map(Body::new))
            }
        })))
    }
}

/// Trusts the CAs in `cacert` for TLS, or else the system's.
pub(crate) fn new(cacert: Option<&Path>) -> Result<Client> {
    let connector = tls::connector(tls_config(cacert)?.into());
    Ok(hyper_util::client::legacy::Client::builder(TokioExecutor::new()).build(connector))
}
