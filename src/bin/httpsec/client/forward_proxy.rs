//! The proxy that a request goes out through, chosen as curl chooses it.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use http::header::{HOST, PROXY_AUTHORIZATION};
use http::{Request, Response, StatusCode, Uri};
use hyper::body::Incoming;
use hyper_rustls::HttpsConnector;
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::client::legacy::connect::proxy::Tunnel;
use hyper_util::client::proxy::matcher::{Intercept, Matcher};
use hyper_util::rt::TokioExecutor;
use rustls::ClientConfig;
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

impl ProxyArgs {
    /// The proxy for `url`, or `None` if it is reached directly.
    ///
    /// A setting that cannot be used is an error, since the user may rely on no request going
    /// around the proxy.
    pub(super) fn choose(&self, url: &Uri) -> Result<Option<Proxy>> {
        let Some(Setting { name, value }) = self.proxy_setting(url) else {
            return Ok(None);
        };
        // An empty `--proxy` overrides the environment, and means no proxy.
        if value.is_empty() || self.is_exempt(url) {
            return Ok(None);
        }

        // The value is left out of the messages, since it may have a password.
        let intercept = Matcher::builder()
            .all(value)
            .build()
            .intercept(url)
            .with_context(|| format!("{name} is not a proxy's URL, such as http://HOST:PORT"))?;
        let scheme = intercept.uri().scheme_str().unwrap_or_default();
        ensure!(
            scheme.starts_with("http"),
            "{name} is a {scheme} proxy; give an http one, or --noproxy '*'"
        );
        Ok(Some(Proxy { intercept }))
    }

    fn proxy_setting(&self, url: &Uri) -> Option<Setting> {
        if let Some(proxy) = &self.proxy {
            return Some(Setting {
                name: "--proxy",
                value: proxy.clone(),
            });
        }
        // HTTP_PROXY is left out, since a CGI server sets it from a request's header.
        let names: &[_] = match url.scheme_str() {
            Some("https") => &["https_proxy", "HTTPS_PROXY", "all_proxy", "ALL_PROXY"],
            _ => &["http_proxy", "all_proxy", "ALL_PROXY"],
        };
        Setting::from_environment(names)
    }

    /// Whether `url` is among the hosts to reach without a proxy.
    fn is_exempt(&self, url: &Uri) -> bool {
        let hosts = match &self.noproxy {
            Some(hosts) => hosts.clone(),
            None => Setting::from_environment(&["no_proxy", "NO_PROXY"])
                .map(|setting| setting.value)
                .unwrap_or_default(),
        };
        let hosts = hosts.trim().replace(' ', ",");
        if hosts == "*" {
            return true;
        }

        // A matcher answers alike for an exempt host and for a proxy that it cannot parse. So this
        // one is given a stand-in for the proxy.
        let matcher = Matcher::builder().all("any").no(hosts).build();
        matcher.intercept(url).is_none()
    }
}

/// The value of an option or of an environment variable, and its name for messages.
struct Setting {
    name: &'static str,
    value: String,
}

impl Setting {
    /// The first of these variables that is set and not empty.
    fn from_environment(names: &[&'static str]) -> Option<Self> {
        for &name in names {
            if let Some(value) = std::env::var_os(name)
                && !value.is_empty()
            {
                let value = value.to_string_lossy().into_owned();
                return Some(Self { name, value });
            }
        }
        None
    }
}

/// An http or https proxy. Each request through it opens a connection of its own.
pub(super) struct Proxy {
    /// The proxy's URL, and the login that its setting had.
    intercept: Intercept,
}

impl Proxy {
    /// Sends `request` through the proxy. `tls` applies to an https proxy and to an https server.
    pub(super) async fn send(
        &self,
        request: Request<Body>,
        tls: Arc<ClientConfig>,
    ) -> Result<Response<Incoming>> {
        let connector = connector(tls.clone());
        let response = match request.uri().scheme_str() {
            Some("https") => self.tunnel(request, connector, tls).await,
            _ => self.forward(request, connector).await,
        };
        response.with_context(|| format!("through the proxy {}", self.intercept.uri()))
    }

    /// Opens a tunnel with CONNECT, and sends an https request through it.
    async fn tunnel(
        &self,
        mut request: Request<Body>,
        connector: HttpsConnector<HttpConnector>,
        tls: Arc<ClientConfig>,
    ) -> Result<Response<Incoming>> {
        let mut tunnel = Tunnel::new(self.intercept.uri().clone(), connector);
        // The header is for the proxy, so it goes with the CONNECT, and not on to the server.
        let own_login = request.headers_mut().remove(PROXY_AUTHORIZATION);
        if let Some(login) = own_login.or(self.intercept.basic_auth().cloned()) {
            tunnel = tunnel.with_auth(login);
        }

        let connector = HttpsConnector::from((tunnel, tls));
        let client = Client::builder(TokioExecutor::new()).build(connector);
        Ok(client.request(request).await?)
    }

    /// Hands an http request to the proxy, which makes it on our behalf.
    async fn forward(
        &self,
        mut request: Request<Body>,
        connector: HttpsConnector<HttpConnector>,
    ) -> Result<Response<Incoming>> {
        let authority = request.uri().authority().context("the URL has no host")?;
        let host = authority.as_str().try_into()?;
        let headers = request.headers_mut();
        headers.try_entry(HOST)?.or_insert(host);
        if let Some(login) = self.intercept.basic_auth() {
            headers
                .try_entry(PROXY_AUTHORIZATION)?
                .or_insert(login.clone());
        }

        let stream = connector
            .oneshot(self.intercept.uri().clone())
            .await
            .map_err(anyhow::Error::from_boxed)?;
        // Unlike the pooling client, a bare connection sends the whole URL, which a proxy needs.
        let (mut sender, connection) = hyper::client::conn::http1::handshake(stream).await?;
        tokio::spawn(connection);

        let response = sender.send_request(request).await?;
        ensure!(
            response.status() != StatusCode::PROXY_AUTHENTICATION_REQUIRED,
            "it asks for a password; give http://USER:PASSWORD@HOST:PORT"
        );
        Ok(response)
    }
}
