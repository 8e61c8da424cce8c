//! The clients beneath the layers.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use http::{Request, Response, Uri};
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioExecutor;
use rustls::{ClientConfig, RootCertStore};
use tower::util::BoxCloneSyncService;
use tower::{Service, ServiceExt, service_fn};
use tower_httpsec::BoxError;
use tower_httpsec::httpsec::Body;
use tower_httpsec::httpsy::{HttpsyClient, HttpsyConnector, HttpsyUrl, Locator};
use tower_httpsec::pki::{self, Reader};

pub(crate) type Client = hyper_util::client::legacy::Client<HttpsConnector<HttpConnector>, Body>;

pub(crate) type AnyClient = BoxCloneSyncService<Request<Body>, Response<Body>, BoxError>;

pub(crate) fn erase<S, R>(client: S) -> AnyClient
where
    S: Service<Request<Body>, Response = Response<R>, Error: Into<BoxError>, Future: Send>,
    S: Clone + Send + Sync + 'static,
    R: http_body::Body<Error: Into<BoxError>> + Send + 'static,
{
    AnyClient::new(client.map_response(|response| response.map(Body::new)).map_err(Into::into))
}

/// The options of a command that calls the URL it is given.
#[derive(clap::Args)]
pub(crate) struct ClientArgs {
    /// The CAs for an https URL [default: the system's]
    #[arg(long, value_name = "PATH")]
    pub(crate) cacert: Option<PathBuf>,
    /// Where to ask about an httpsy URL that has no locator
    #[arg(long, value_name = "HOST:PORT", value_delimiter = ',')]
    redirectory: Vec<Locator>,
}

impl ClientArgs {
    /// A client for http, https and both forms of HTTPSY URL.
    pub(crate) fn build(&self) -> Result<AnyClient> {
        let connector =
            self.redirectory.iter().cloned().fold(HttpsyConnector::new(), HttpsyConnector::redirectory);
        let (web, httpsy) = (new(self.cacert.as_deref())?, HttpsyClient::with_connector(connector));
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
}

/// Whether it claims to be. One that is malformed must fail, and never pass for an ordinary URL.
pub(crate) fn is_httpsy(url: &Uri) -> bool {
    url.scheme_str() == Some("httpsy") || url.authority().is_some_and(|found| found.as_str().starts_with('+'))
}

/// As curl, it takes a URL with no scheme for http.
pub(crate) fn parse_url(text: &str) -> Result<Uri> {
    match text.split_once("://") {
        Some((scheme, rest)) if rest.starts_with('+') || scheme.eq_ignore_ascii_case("httpsy") => {
            Ok(text.parse::<HttpsyUrl>()?.into())
        }
        Some(_) => text.parse().with_context(|| format!("{text} is not a URL")),
        None => parse_url(&format!("http://{text}")),
    }
}

/// Trusts the CAs in `cacert` for TLS, or else the system's.
pub(crate) fn new(cacert: Option<&Path>) -> Result<Client> {
    let mut tcp = HttpConnector::new();
    tcp.enforce_http(false);
    tcp.set_nodelay(true);
    tcp.set_connect_timeout(Some(Duration::from_secs(10)));
    // HTTP/1.1 alone, since a Host header and an upgrade mean nothing in HTTP/2.
    let connector =
        HttpsConnectorBuilder::new().with_tls_config(tls_config(cacert)?).https_or_http().enable_http1();
    Ok(hyper_util::client::legacy::Client::builder(TokioExecutor::new()).build(connector.wrap_connector(tcp)))
}

fn tls_config(cacert: Option<&Path>) -> Result<ClientConfig> {
    let mut roots = RootCertStore::empty();
    if let Some(path) = cacert {
        for root in Reader::new().public_only().read_path(path)?.certificates() {
            roots.add(root.as_der().into()).with_context(|| path.display().to_string())?;
        }
        ensure!(!roots.is_empty(), "{}: found no certificate", path.display());
    } else {
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    }
    let builder =
        ClientConfig::builder_with_provider(pki::tls_provider()).with_safe_default_protocol_versions()?;
    Ok(builder.with_root_certificates(roots).with_no_client_auth())
}
