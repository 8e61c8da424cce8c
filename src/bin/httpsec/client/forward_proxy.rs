//! The proxy that a request goes out through, chosen as curl chooses it.

use anyhow::{Context, Result, ensure};
use http::header::{HOST, PROXY_AUTHORIZATION};
use http::{Request, Response, Uri};
use hyper::body::Incoming;
use hyper_rustls::HttpsConnector;
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::client::legacy::connect::proxy::Tunnel;
use hyper_util::client::proxy::matcher::{Intercept, Matcher};
use hyper_util::rt::TokioExecutor;
use rustls::ClientConfig;
use std::sync::Arc;
use tower::ServiceExt;
use tower_httpsec::httpsec::Body;

use super::tls::connector;

#[derive(Clone, clap::Args)]
pub(crate) struct ProxyArgs {
    /// The proxy for http and https URLs [default: http_proxy, https_proxy or all_proxy]
    #[arg(short = 'x', long, value_name = "URL")]
    proxy: Option<String>,
    /// The hosts to reach without it, or * [default: no_proxy]
    #[arg(long, value_name = "HOSTS")]
    noproxy: Option<String>,
}

pub(crate) struct Proxy(Intercept);

impl ProxyArgs {
    /// A setting that cannot be used is an error, since going around a proxy may be just what must
    /// not happen.
    pub(crate) fn choose(&self, url: &Uri) -> Result<Option<Proxy>> {
        // HTTP_PROXY is left out: a CGI server sets it from a request's header.
        let names: &[_] = match url.scheme_str() {
            Some("https") => &["https_proxy", "HTTPS_PROXY", "all_proxy", "ALL_PROXY"],
            _ => &["http_proxy", "all_proxy", "ALL_PROXY"],
        };
        let proxy = self
            .proxy
            .clone()
            .map(|proxy| ("--proxy", proxy))
            .or_else(|| variable(names));
        let Some((name, proxy)) = proxy.filter(|(_, proxy)| !proxy.is_empty()) else {
            return Ok(None);
        };
        let exempt = self
            .noproxy
            .clone()
            .or_else(|| Some(variable(&["no_proxy", "NO_PROXY"])?.1));
        let exempt = exempt.unwrap_or_default().trim().replace(' ', ",");
        // The matcher ignores a proxy that it cannot parse, so the two questions are asked apart.
        if exempt == "*"
            || Matcher::builder()
                .all("any")
                .no(exempt)
                .build()
                .intercept(url)
                .is_none()
        {
            return Ok(None);
        }
        // The value is left out of the messages, since it may have a password.
        let found = Matcher::builder().all(proxy).build().intercept(url);
        let found = found
            .with_context(|| format!("{name} is not a proxy's URL, such as http://HOST:PORT"))?;
        let scheme = found.uri().scheme_str().unwrap_or_default();
        ensure!(
            scheme.starts_with("http"),
            "{name} is a {scheme} proxy; give an http one, or --noproxy '*'"
        );
        Ok(Some(Proxy(found)))
    }
}

impl Proxy {
    pub(crate) async fn send(
        &self,
        request: Request<Body>,
        tls: Arc<ClientConfig>,
    ) -> Result<Response<Incoming>> {
        let connector = connector(tls.clone());
        let response = match request.uri().scheme_str() {
            Some("https") => self.tunnel(request, connector, tls).await,
            _ => self.forward(request, connector).await,
        };
        response.with_context(|| format!("through the proxy {}", self.0.uri()))
    }

    async fn tunnel(
        &self,
        request: Request<Body>,
        connector: HttpsConnector<HttpConnector>,
        tls: Arc<ClientConfig>,
    ) -> Result<Response<Incoming>> {
        let (mut head, body) = request.into_parts();
        let login = head
            .headers
            .remove(PROXY_AUTHORIZATION)
            .or(self.0.basic_auth().cloned());
        let tunnel = login.into_iter().fold(
            Tunnel::new(self.0.uri().clone(), connector),
            Tunnel::with_auth,
        );
        let client =
            Client::builder(TokioExecutor::new()).build(HttpsConnector::from((tunnel, tls)));
        Ok(client.request(Request::from_parts(head, body)).await?)
    }

    async fn forward(
        &self,
        mut request: Request<Body>,
        connector: HttpsConnector<HttpConnector>,
    ) -> Result<Response<Incoming>> {
        let host = request
            .uri()
            .authority()
            .context("the URL has no host")?
            .as_str()
            .try_into()?;
        request.headers_mut().try_entry(HOST)?.or_insert(host);
        if let Some(login) = self.0.basic_auth() {
            request
                .headers_mut()
                .try_entry(PROXY_AUTHORIZATION)?
                .or_insert(login.clone());
        }
        let stream = connector
            .oneshot(self.0.uri().clone())
            .await
            .map_err(anyhow::Error::from_boxed)?;
        // Unlike the pooling client, this sends the whole URL, as a proxy needs it.
        let (mut sender, connection) = hyper::client::conn::http1::handshake(stream).await?;
        tokio::spawn(connection);
        let response = sender.send_request(request).await?;
        ensure!(
            response.status() != 407,
            "it asks for a password; give http://USER:PASSWORD@HOST:PORT"
        );
        Ok(response)
    }
}

/// The first that is set, with its name.
fn variable(names: &[&'static str]) -> Option<(&'static str, String)> {
    let value = |name| Some(std::env::var_os(name)?.to_string_lossy().into_owned());
    names
        .iter()
        .find_map(|name| Some((*name, value(name).filter(|value| !value.is_empty())?)))
}
