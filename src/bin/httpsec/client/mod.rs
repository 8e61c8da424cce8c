//! The HTTP client that lies beneath the library's layers in `fetch`, `link` and `store get`.
//!
//! [`ClientArgs::build`] puts it together from `tls` and `forward_proxy`. `url` reads the URLs that
//! it is given, `basic_auth` sends their logins, and `upload` watches a request's body leave.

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

/// A client for http and https URLs that always connects directly.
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
    /// A client for http, https and both forms of HTTPSY URL, which goes through the proxy that
    /// `proxies` chooses for each request.
    pub(crate) fn build(&self, proxies: &ProxyArgs) -> Result<AnyClient> {
        let direct = self.build_direct()?;
        let proxies = proxies.clone();
        let cacert = self.cacert.clone();
        // Most calls use no proxy, so its TLS settings are read only on first use.
        let proxy_tls = Arc::new(OnceCell::new());

        Ok(AnyClient::new(service_fn(move |request: Request<Body>| {
            // HTTPSY's upgrade cannot cross a proxy.
            let proxy = if is_httpsy(request.uri()) {
                Ok(None)
            } else {
                proxies.choose(request.uri())
            };
            let direct = direct.clone();
            let cacert = cacert.clone();
            let proxy_tls = proxy_tls.clone();
            async move {
                let Some(proxy) = proxy? else {
                    return direct.oneshot(request).await;
                };
                let tls = proxy_tls
                    .get_or_try_init(async || tls_config(cacert.as_deref()).map(Arc::new))
                    .await?;
                let response = proxy.send(request, tls.clone()).await?;
                Ok(response.map(Body::new))
            }
        })))
    }

    fn build_direct(&self) -> Result<AnyClient> {
        let web = new(self.cacert.as_deref())?;
        let mut connector = HttpsyConnector::new();
        for redirectory in &self.redirectory {
            connector = connector.redirectory(redirectory.clone());
        }
        let httpsy = HttpsyClient::with_connector(connector);

        Ok(AnyClient::new(service_fn(move |request: Request<Body>| {
            let web = web.clone();
            let httpsy = httpsy.clone();
            async move {
                let response = if is_httpsy(request.uri()) {
                    httpsy.request(request).await?
                } else {
                    web.request(request).await?
                };
                Ok(response.map(Body::new))
            }
        })))
    }
}

/// A client that trusts the CAs in `cacert` for TLS, or else the system's.
pub(crate) fn new(cacert: Option<&Path>) -> Result<Client> {
    let connector = tls::connector(tls_config(cacert)?.into());
    Ok(hyper_util::client::legacy::Client::builder(TokioExecutor::new()).build(connector))
}
