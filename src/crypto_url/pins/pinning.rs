//! The settings for pinned requests, and a client for each set of pins.

use std::collections::HashMap;
use std::fmt;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use http::{Request, Response};
use hyper_util::client::legacy::Client;
use hyper_util::rt::TokioExecutor;
use tower::util::BoxCloneSyncService;
use tower::{Layer, Service, ServiceExt};

use super::connector::PinnedConnector;
use super::{PinVerifier, PinnedClient, Pins};
use crate::BoxError;
use crate::crypto_url::{Body, Error, Retriever};
use crate::support::task::lock;

/// How many sets of pins keep their client. Each client has a pool of open connections.
const MAX_CLIENTS: usize = 256;

/// A [`PinnedClient`] inside whatever middleware the user has put around it.
type AnyClient = BoxCloneSyncService<Request<Body>, Response<Body>, Error>;

/// How a [`CryptoUrlVerifyLayer`](crate::CryptoUrlVerifyLayer) makes the connections of pinned
/// requests.
///
/// A pin is checked in the TLS handshake, and a layer cannot reach the handshakes of the client
/// that it wraps. So pinned requests do not go to the inner service. They go straight to the
/// server, with no proxy, on connections that are shared only among requests with the same pins.
#[derive(Clone)]
#[must_use]
pub struct Pinning {
    retriever: Retriever,
    connect_timeout: Duration,
    /// Puts the user's layer, if there is one, around each new client.
    wrap: Arc<dyn Fn(PinnedClient) -> AnyClient + Send + Sync>,
}

impl Pinning {
    /// The defaults.
    pub fn new() -> Self {
        let plain_http = Client::builder(TokioExecutor::new()).build_http::<String>();
        Self {
            retriever: Retriever::new(plain_http),
            connect_timeout: Duration::from_secs(10),
            wrap: Arc::new(erase),
        }
    }

    /// The retriever that fetches the roots which a server leaves out, and CRLs if it is set to.
    /// The default speaks plain http, and checks no CRL.
    pub fn retriever(mut self, retriever: Retriever) -> Self {
        self.retriever = retriever;
        self
    }

    /// How long connecting and the handshake may take. The default is 10 s.
    pub fn connect_timeout(mut self, timeout: Duration) -> Self {
        self.connect_timeout = timeout;
        self
    }

    /// Sends pinned requests through `layer`. They bypass the inner service, so give this any
    /// middleware of that service which they need too, such as HTTPsec.
    pub fn layer<L, R>(mut self, layer: L) -> Self
    where
        L: Layer<PinnedClient> + Send + Sync + 'static,
        L::Service: Service<Request<Body>, Response = Response<R>, Error: Into<BoxError>, Future: Send>
            + Clone
            + Send
            + Sync
            + 'static,
        R: http_body::Body<Error: Into<BoxError>> + Send + 'static,
    {
        self.wrap = Arc::new(move |client| erase(layer.layer(client)));
        self
    }
}

/// Boxes a client, and gives it this module's body and error.
fn erase<S, R>(client: S) -> AnyClient
where
    S: Service<Request<Body>, Response = Response<R>, Error: Into<BoxError>, Future: Send>
        + Clone
        + Send
        + Sync
        + 'static,
    R: http_body::Body<Error: Into<BoxError>> + Send + 'static,
{
    let client = client
        .map_response(|response| response.map(Body::new))
        .map_err(Error::transport);
    AnyClient::new(client)
}

impl Default for Pinning {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for Pinning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Pinning")
            .field("retriever", &self.retriever)
            .finish_non_exhaustive()
    }
}

/// A client for each set of pins.
///
/// hyper pools connections by origin alone. With one client, a request could get a connection that
/// was verified under another request's pins.
#[derive(Debug)]
pub(in crate::crypto_url) struct PinnedClients {
    pinning: Pinning,
    /// The key has the pins of the request's URL, and of each redirect that added some.
    clients: Mutex<HashMap<Arc<[Pins]>, AnyClient>>,
}

impl PinnedClients {
    pub(in crate::crypto_url) fn new(pinning: Pinning) -> Self {
        Self {
            pinning,
            clients: Mutex::default(),
        }
    }

    /// The client that enforces all of `pins`, which is made on first use.
    pub(in crate::crypto_url) fn get(&self, pins: &[Pins]) -> AnyClient {
        let mut clients = lock(&self.clients);
        if let Some(client) = clients.get(pins) {
            return client.clone();
        }

        if clients.len() >= MAX_CLIENTS {
            // An arbitrary client makes room. Requests that are using it have their own clones.
            clients.extract_if(|_, _| true).next();
        }

        let pins = Arc::<[Pins]>::from(pins);
        let client = self.new_client(pins.clone());
        clients.insert(pins, client.clone());
        client
    }

    fn new_client(&self, pins: Arc<[Pins]>) -> AnyClient {
        let Pinning {
            retriever,
            connect_timeout,
            wrap,
        } = &self.pinning;
        let verifier = PinVerifier::of(pins);
        let connector = PinnedConnector::new(verifier, retriever.clone(), *connect_timeout);
        wrap(PinnedClient::new(connector))
    }
}
