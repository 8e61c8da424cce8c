//! The clients beneath the layers.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use http::{Request, Response, Uri};
use hyper_rustls::HttpsConnector;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioExecutor;
use rustls::{ClientConfig, RootCertStore};
use tokio::sync::OnceCell;
use tower::util::BoxCloneSyncService;
use tower::{Service, ServiceExt, service_fn};
use tower_httpsec::BoxError;
use tower_httpsec::httpsec::Body;
use tower_httpsec::httpsy::{HttpsyClient, HttpsyConnector, HttpsyUrl, Locator};
use tower_httpsec::pki::{self, Reader};

use crate::client::forward_proxy::ProxyArgs;
use crate::login;

pub(crate) mod forward_proxy;
pub(crate) mod upload;
pub(crate) mod url;

pub(crate) type Client = hyper_util::client::legacy::Client<HttpsConnector<HttpConnector>, Body>;

pub(crate) type AnyClient = BoxCloneSyncService<Request<Body>, Response<Body>, BoxError>;

pub(crate) fn erase<S, R>(client: S) -> AnyClient
where
    S: Service<Request<Body>, Response = Response<R>, Error: Into<BoxError>, Future: Send>,
    S: Clone + Send + Sync + 'static,
    R: http_body::Body<Error: Into<BoxError>> + Send + 'static,
{
    AnyClient::new(
        client
            .map_response(|response| response.map(Body::new))
            .map_err(Into::into),
    )
}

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
    pub(crate) fn build(&self) -> Result<AnyClient> {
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
    pub(crate) fn build_with(&self, proxies: &ProxyArgs) -> Result<AnyClient> {
        let (direct, proxies, cacert) = (self.build()?, proxies.clone(), self.cacert.clone());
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

/// Whether it claims to be. One that is malformed must fail, and never pass for an ordinary URL.
pub(crate) fn is_httpsy(url: &Uri) -> bool {
    let authority = url.authority().map_or("", |authority| authority.as_str());
    url.scheme_str() == Some("httpsy") || login::key_id_of(authority).is_some()
}

/// As curl, it takes a URL with no scheme for http.
pub(crate) fn parse_url(text: &str) -> Result<Uri> {
    let Some((scheme, rest)) = text.split_once("://") else {
        return parse_url(&format!("http://{text}"));
    };
    let authority = rest.split(['/', '?', '#']).next().unwrap_or_default();
    if scheme.eq_ignore_ascii_case("httpsy") || login::key_id_of(authority).is_some() {
        return Ok(text.parse::<HttpsyUrl>()?.into());
    }
    text.parse()
        .with_context(|| format!("{} is not a URL", login::hide_in_malformed(text)))
}

/// Trusts the CAs in `cacert` for TLS, or else the system's.
pub(crate) fn new(cacert: Option<&Path>) -> Result<Client> {
    let connector = connector(tls_config(cacert)?.into());
    Ok(hyper_util::client::legacy::Client::builder(TokioExecutor::new()).build(connector))
}

pub(crate) fn connector(tls: Arc<ClientConfig>) -> HttpsConnector<HttpConnector> {
    let mut tcp = HttpConnector::new();
    tcp.enforce_http(false);
    tcp.set_nodelay(true);
    tcp.set_connect_timeout(Some(Duration::from_secs(10)));
    // No ALPN, and so HTTP/1.1 alone, since a Host header and an upgrade mean nothing in HTTP/2.
    (tcp, tls).into()
}

pub(crate) fn tls_config(cacert: Option<&Path>) -> Result<ClientConfig> {
    let builder = ClientConfig::builder_with_provider(pki::tls_provider())
        .with_safe_default_protocol_versions()?;
    let Some(path) = cacert else {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        return Ok(builder.with_root_certificates(roots).with_no_client_auth());
    };
    let trusted = Reader::new().public_only().read_path(path)?;
    let verifier = pki::tls_verifier(trusted.certificates().cloned())
        .with_context(|| path.display().to_string())?;
    Ok(builder
        .dangerous()
        .with_custom_certificate_verifier(verifier)
        .with_no_client_auth())
}
