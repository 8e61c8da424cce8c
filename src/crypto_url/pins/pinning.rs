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

const MAX_CLIENTS: usize = 256;

type AnyClient = BoxCloneSyncService<Request<Body>, Response<Body>, Error>;

/// How a [`CryptoUrlVerifyLayer`](crate::CryptoUrlVerifyLayer) makes the connections of pinned
/// requests.
///
/// A pin is checked in the TLS handshake, which no layer can reach in another's client. So these
/// requests do not go to the inner service: they go straight to the server, with no proxy, from a
/// pool that only the same pins share.
#[derive(Clone)]
#[must_use]
pub struct Pinning {
    retriever: Retriever,
    connect_timeout: Duration,
    wrap: Arc<dyn Fn(PinnedClient) -> AnyClient + Send + Sync>,
}

impl Pinning {
    /// The defaults.
    pub fn new() -> Self {
        let retriever =
            Retriever::new(Client::builder(TokioExecutor::new()).build_http::<String>());
        Self {
            retriever,
            connect_timeout: Duration::from_secs(10),
            wrap: Arc::new(erase),
        }
    }

    /// Fetches roots that a server left out and, if it is set to, CRLs. The default speaks plain
    /// http, and checks no CRL.
    pub fn retriever(mut self, retriever: Retriever) -> Self {
        self.retriever = retriever;
        self
    }

    /// How long connecting and the handshake may take. The default is 10 s.
    pub fn connect_timeout(mut self, timeout: Duration) -> Self {
        self.connect_timeout = timeout;
        self
    }

    /// Sends pinned requests through `layer`: the middleware that the inner service has, such as
    /// HTTPsec.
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

fn erase<S, R>(client: S) -> AnyClient
where
    S: Service<Request<Body>, Response = Response<R>, Error: Into<BoxError>, Future: Send>
        + Clone
        + Send
        + Sync
        + 'static,
    R: http_body::Body<Error: Into<BoxError>> + Send + 'static,
{
    AnyClient::new(
        client
            .map_response(|response| response.map(Body::new))
            .map_err(Error::transport),
    )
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

/// A client, and so a pool, for each set of pins.
#[derive(Debug)]
pub(in crate::crypto_url) struct PinnedClients {
    pinning: Pinning,
    clients: Mutex<HashMap<Arc<[Pins]>, AnyClient>>,
}

impl PinnedClients {
    pub(in crate::crypto_url) fn new(pinning: Pinning) -> Self {
        Self {
            pinning,
            clients: Mutex::default(),
        }
    }

    pub(in crate::crypto_url) fn get(&self, pins: &[Pins]) -> AnyClient {
        let mut clients = lock(&self.clients);
        if let Some(client) = clients.get(pins) {
            return client.clone();
        }
        if clients.len() >= MAX_CLIENTS {
            clients.extract_if(|_, _| true).next();
        }
        let (
            pins,
            Pinning {
                retriever,
                connect_timeout,
                wrap,
            },
        ) = (Arc::<[Pins]>::from(pins), &self.pinning);
        let connector = PinnedConnector::new(
            PinVerifier::of(pins.clone()),
            retriever.clone(),
            *connect_timeout,
        );
        clients
            .entry(pins)
            .or_insert(wrap(PinnedClient::new(connector)))
            .clone()
    }
}
