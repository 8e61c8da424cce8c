//! The connections of an [`HttpsyClient`](super::HttpsyClient), pooled by key-id and locators.
//!
//! hyper-util's pool does not fit, because it sets a request's `Host` before there is a connection.
//! Here `Host` is the locator that answered, which is known only afterwards.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use http::header::HOST;
use http::uri::{Authority, PathAndQuery, Scheme};
use http::{HeaderValue, Request, Response, Uri, Version};
use hyper::body::Incoming;
use hyper::client::conn::{TrySendError, http1, http2};
use hyper_util::rt::TokioExecutor;
use tokio::sync::OwnedMutexGuard;
use tokio::time::{Instant, timeout};

use super::connector::parse_url;
use super::{HttpsyConnector, HttpsyStream};
use crate::BoxError;
use crate::httpsy::{Error, ErrorKind, Locator};
use crate::support::task::{BoxFuture, lock};

/// How long an unused connection is kept. It is shorter than the server layer's default, so that a
/// request does not race with the server's closing of the connection.
const IDLE_TIMEOUT: Duration = Duration::from_secs(90);

/// How often the task of a connection looks for idle connections to its server.
const SWEEP_INTERVAL: Duration = IDLE_TIMEOUT.checked_div(8).unwrap();

/// The largest size of a response's headers, or of its trailers, over HTTP/2. h2 silently drops the
/// trailers beyond it, and gRPC's can exceed hyper's default of 16 KiB.
const MAX_HEADER_LIST_SIZE: u32 = 1 << 20;

/// The authority of a URL. It holds the key-id as well as the locators, so a connection is never
/// reused for a key-id that its server has not proved.
type ServerKey = Box<str>;

/// Sends each request on a pooled connection to its server, or on a new one.
///
/// An HTTP/1.1 connection leaves the pool for a request, and returns with the response's head. It
/// is not ready again until the body has been read. An HTTP/2 connection stays in the pool, and
/// each request gets a clone of its sender.
pub(super) struct Pool<B> {
    connector: HttpsyConnector,
    servers: Mutex<HashMap<ServerKey, Server<B>>>,
}

/// What the pool holds for one [`ServerKey`].
struct Server<B> {
    connections: Vec<Connection<B>>,
    /// A call holds this lock while it searches, so that other calls can wait and share its HTTP/2
    /// connection. It is `None` once the server has turned out to speak HTTP/1.1.
    search_gate: Option<Arc<tokio::sync::Mutex<()>>>,
}

/// The sending half of a connection to an authenticated server. A task drives the other half.
struct Connection<B> {
    sender: Sender<B>,
    endpoint: Arc<Endpoint>,
    /// When the connection was made, or last taken for a request.
    last_used: Instant,
}

enum Sender<B> {
    Http1(http1::SendRequest<B>),
    Http2(http2::SendRequest<B>),
}

/// The locator that a connection leads to, in each form that a request needs.
struct Endpoint {
    locator: Locator,
    /// The `Host` header, for HTTP/1.1.
    host: HeaderValue,
    /// The `:authority`, for HTTP/2.
    authority: Authority,
}

impl<B> Pool<B>
where
    B: http_body::Body<Data: Send, Error: Into<BoxError>> + Unpin + Send + 'static,
{
    pub(super) fn new(connector: HttpsyConnector) -> Self {
        Self {
            connector,
            servers: Mutex::default(),
        }
    }

    /// Sends `request` to the server of its URL.
    ///
    /// If a pooled connection fails before any of the request is written, another is tried. A
    /// failure of a new connection is final.
    pub(super) async fn send(
        self: Arc<Self>,
        mut request: Request<B>,
    ) -> Result<Response<Incoming>, Error> {
        let uri = std::mem::take(request.uri_mut());
        let key = server_key(&uri);
        let path = uri
            .path_and_query()
            .cloned()
            .unwrap_or(PathAndQuery::from_static("/"));

        loop {
            let pooled = self.take(key);
            let is_reused = pooled.is_some();
            let mut connection = match pooled {
                Some(connection) => connection,
                // The box keeps this large future out of the future of every request.
                None => Box::pin(self.connect(key, &uri)).await?,
            };

            match connection.send(request, path.clone()).await {
                Ok(mut response) => {
                    let locator = connection.endpoint.locator.clone();
                    response.extensions_mut().insert(locator);
                    if connection.is_http1() {
                        self.put(key, connection);
                    }
                    return Ok(response);
                }
                // hyper gives back a request of which nothing was written.
                Err(mut error) => match error.take_message() {
                    Some(unsent) if is_reused => request = unsent,
                    _ => {
                        let locator = &connection.endpoint.locator;
                        return Err(transport_error(locator, error.into_error()));
                    }
                },
            }
        }
    }

    /// Takes the most recently pooled connection that is ready for a request.
    fn take(&self, key: &str) -> Option<Connection<B>> {
        let mut servers = lock(&self.servers);
        let connections = &mut servers.get_mut(key)?.connections;
        let index = connections.iter().rposition(Connection::is_ready)?;

        connections[index].last_used = Instant::now();
        match connections[index].share() {
            Some(shared) => Some(shared),
            None => Some(connections.remove(index)),
        }
    }

    fn put(&self, key: &str, connection: Connection<B>) {
        let mut servers = lock(&self.servers);
        // `entry` alone would allocate a key for every request.
        let server = match servers.get_mut(key) {
            Some(server) => server,
            None => servers.entry(key.into()).or_insert_with(Server::new),
        };
        if connection.is_http1() {
            server.search_gate = None;
        }
        server.connections.push(connection);
    }

    /// Searches for the server and connects to it, unless another call does so first.
    async fn connect(self: &Arc<Self>, key: &str, uri: &Uri) -> Result<Connection<B>, Error> {
        let url = parse_url(uri)?;

        // If the search fails or is cancelled, this removes the entry that `wait_for_turn` makes.
        let _sweeper = Sweeper::new(self, key);
        let _turn = self.wait_for_turn(key).await;
        if let Some(connection) = self.take(key) {
            return Ok(connection);
        }

        let stream = self.connector.search(&url).await?;
        let connection = self.start_http(key, stream).await?;
        if let Some(shared) = connection.share() {
            self.put(key, shared);
        }
        Ok(connection)
    }

    /// Waits for another call's search, whose connection this call may be able to share. Later
    /// calls wait in turn while the guard is held.
    ///
    /// It gives up after the connector's `stagger`, so that a call does not sit through a slow
    /// search and then through its own.
    async fn wait_for_turn(&self, key: &str) -> Option<OwnedMutexGuard<()>> {
        let gate = lock(&self.servers)
            .entry(key.into())
            .or_insert_with(Server::new)
            .search_gate
            .clone()?;
        if !self.connector.offers_http2 {
            return None;
        }
        timeout(self.connector.stagger, gate.lock_owned())
            .await
            .ok()
    }

    /// Starts the version of HTTP that ALPN chose, and spawns the task that drives the connection.
    async fn start_http(
        self: &Arc<Self>,
        key: &str,
        stream: HttpsyStream,
    ) -> Result<Connection<B>, Error> {
        let locator = stream.locator().clone();
        let failed = |error| transport_error(&locator, error);

        let sender = if stream.is_http2() {
            let mut builder = http2::Builder::new(TokioExecutor::new());
            builder.max_header_list_size(MAX_HEADER_LIST_SIZE);
            let (sender, driver) = builder.handshake(stream).await.map_err(failed)?;
            tokio::spawn(drive(Box::pin(driver), Sweeper::new(self, key)));
            Sender::Http2(sender)
        } else {
            let (sender, driver) = http1::handshake(stream).await.map_err(failed)?;
            tokio::spawn(drive(
                Box::pin(driver.with_upgrades()),
                Sweeper::new(self, key),
            ));
            Sender::Http1(sender)
        };
        Ok(Connection {
            sender,
            endpoint: Arc::new(Endpoint::new(locator)),
            last_used: Instant::now(),
        })
    }
}

/// The key of a URL's connections. A URL that is not an HTTPSY one never finds a connection, and
/// fails when `connect` parses it.
fn server_key(uri: &Uri) -> &str {
    match uri.scheme_str() {
        Some("httpsy" | "https") => uri.authority().map_or("", Authority::as_str),
        _ => "",
    }
}

/// Runs a connection until it closes, and sweeps its server's connections meanwhile.
async fn drive<B>(driver: BoxFuture<'static, hyper::Result<()>>, sweeper: Sweeper<B>) {
    // As a local, the connection is dropped before the sweeper, whose last sweep finds it closed.
    let mut driver = driver;
    while timeout(SWEEP_INTERVAL, &mut driver).await.is_err() {
        sweeper.sweep();
    }
}

impl Endpoint {
    fn new(locator: Locator) -> Self {
        let text = locator.to_string();
        Self {
            locator,
            host: text.parse().expect("a locator is a host"),
            authority: text.parse().expect("a locator is an authority"),
        }
    }
}

impl<B> Server<B> {
    /// Whether a call holds the search gate, or is waiting for it.
    fn is_being_searched_for(&self) -> bool {
        self.search_gate
            .as_ref()
            .is_some_and(|gate| Arc::strong_count(gate) > 1)
    }

    fn new() -> Self {
        Self {
            connections: Vec::new(),
            search_gate: Some(Arc::default()),
        }
    }
}

impl<B> Connection<B> {
    fn is_http1(&self) -> bool {
        matches!(self.sender, Sender::Http1(_))
    }

    fn is_ready(&self) -> bool {
        match &self.sender {
            Sender::Http1(sender) => sender.is_ready(),
            Sender::Http2(sender) => sender.is_ready(),
        }
    }

    fn is_closed(&self) -> bool {
        match &self.sender {
            Sender::Http1(sender) => sender.is_closed(),
            Sender::Http2(sender) => sender.is_closed(),
        }
    }

    /// Another handle to an HTTP/2 connection. HTTP/1.1 connections cannot be shared.
    fn share(&self) -> Option<Self> {
        let Sender::Http2(sender) = &self.sender else {
            return None;
        };
        Some(Self {
            sender: Sender::Http2(sender.clone()),
            endpoint: self.endpoint.clone(),
            last_used: self.last_used,
        })
    }
}

impl<B: http_body::Body + 'static> Connection<B> {
    /// Addresses `request` to this connection's locator, as its version of HTTP requires, and sends
    /// it.
    async fn send(
        &mut self,
        mut request: Request<B>,
        path: PathAndQuery,
    ) -> Result<Response<Incoming>, TrySendError<Request<B>>> {
        match &mut self.sender {
            Sender::Http1(sender) => {
                *request.uri_mut() = path.into();
                *request.version_mut() = Version::HTTP_11;
                request
                    .headers_mut()
                    .insert(HOST, self.endpoint.host.clone());
                sender.try_send_request(request).await
            }
            Sender::Http2(sender) => {
                let uri = Uri::builder()
                    .scheme(Scheme::HTTPS)
                    .authority(self.endpoint.authority.clone())
                    .path_and_query(path);
                *request.uri_mut() = uri.build().expect("each part is valid");
                request.headers_mut().remove(HOST);
                sender.try_send_request(request).await
            }
        }
    }
}

/// Removes one server's closed and idle connections from the pool, and the server's entry once
/// nothing is left in it. It sweeps when it is asked to, and once more when it is dropped.
///
/// Removing a connection drops only its sender, so a response that is under way still finishes.
struct Sweeper<B> {
    /// Weak, so that the task of a connection does not keep the pool alive.
    pool: Weak<Pool<B>>,
    key: ServerKey,
}

impl<B> Sweeper<B> {
    fn new(pool: &Arc<Pool<B>>, key: &str) -> Self {
        Self {
            pool: Arc::downgrade(pool),
            key: key.into(),
        }
    }

    fn sweep(&self) {
        let Some(pool) = self.pool.upgrade() else {
            return;
        };
        let mut servers = lock(&pool.servers);
        let Some(server) = servers.get_mut(&self.key) else {
            return;
        };

        server.connections.retain(|connection| {
            !connection.is_closed() && connection.last_used.elapsed() < IDLE_TIMEOUT
        });
        if server.connections.is_empty() && !server.is_being_searched_for() {
            servers.remove(&self.key);
        }
    }
}

impl<B> Drop for Sweeper<B> {
    fn drop(&mut self) {
        self.sweep();
    }
}

fn transport_error(locator: &Locator, cause: hyper::Error) -> Error {
    Error::new(
        ErrorKind::Transport,
        format_args!("the connection to {locator} failed"),
    )
    .caused_by(cause)
}
