//! Connections by key-id and locators.
//!
//! hyper-util's pool would do, but it fixes a request's `Host` before the connection, and so the
//! locator, is known.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use http::header::HOST;
use http::uri::{Authority, PathAndQuery, Scheme};
use http::{HeaderValue, Request, Response, Uri, Version};
use hyper::body::Incoming;
use hyper::client::conn::{TrySendError, http1, http2};
use hyper_util::rt::TokioExecutor;
use tokio::time::Instant;

use super::HttpsyConnector;
use super::connector::parse;
use crate::BoxError;
use crate::httpsy::{Error, ErrorKind, Locator};
use crate::support::task::{BoxFuture, lock};

/// Below a default server's, so that a request does not race with its closing.
const IDLE_TIMEOUT: Duration = Duration::from_secs(90);

/// The size of a response's headers, or of its trailers, over HTTP/2. h2 cuts trailers down to it
/// in silence, and gRPC's can be over hyper's default of 16 KiB.
const MAX_FIELDS: u32 = 1 << 20;

/// A URL's authority has its key-id and its locators.
type ServerKey = Box<str>;

pub(super) struct Pool<B> {
    connector: HttpsyConnector,
    servers: Mutex<HashMap<ServerKey, Server<B>>>,
}

struct Server<B> {
    connections: Vec<Connection<B>>,
    /// Calls wait for each other's search, until it is known that they cannot share its connection.
    search_gate: Option<Arc<tokio::sync::Mutex<()>>>,
}

struct Connection<B> {
    sender: Sender<B>,
    endpoint: Arc<Endpoint>,
    last_used: Instant,
}

enum Sender<B> {
    Http1(http1::SendRequest<B>),
    Http2(http2::SendRequest<B>),
}

struct Endpoint {
    locator: Locator,
    host: HeaderValue,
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

    pub(super) async fn send(
        self: Arc<Self>,
        mut request: Request<B>,
    ) -> Result<Response<Incoming>, Error> {
        let uri = std::mem::take(request.uri_mut());
        // Anything else is never a key, and fails when it is parsed.
        let is_ours = matches!(uri.scheme_str(), Some("httpsy" | "https"));
        let key = uri
            .authority()
            .filter(|_| is_ours)
            .map_or("", Authority::as_str);
        let path = uri
            .path_and_query()
            .cloned()
            .unwrap_or(PathAndQuery::from_static("/"));
        loop {
            let (mut connection, is_reused) = match self.take(key) {
                Some(connection) => (connection, true),
                None => (Box::pin(self.connect(key, &uri)).await?, false),
            };
            match connection.send(request, path.clone()).await {
                Ok(mut response) => {
                    response
                        .extensions_mut()
                        .insert(connection.endpoint.locator.clone());
                    if matches!(connection.sender, Sender::Http1(_)) {
                        self.put(key, connection);
                    }
                    return Ok(response);
                }
                // hyper gives back a request of which nothing was written.
                Err(mut error) => match error.take_message().filter(|_| is_reused) {
                    Some(unsent) => request = unsent,
                    None => {
                        return Err(transport(&connection.endpoint.locator, error.into_error()));
                    }
                },
            }
        }
    }

    fn take(&self, key: &str) -> Option<Connection<B>> {
        let mut servers = lock(&self.servers);
        let connections = &mut servers.get_mut(key)?.connections;
        let index = connections.iter().rposition(Connection::is_ready)?;
        connections[index].last_used = Instant::now();
        Some(
            connections[index]
                .share()
                .unwrap_or_else(|| connections.remove(index)),
        )
    }

    fn put(&self, key: &str, connection: Connection<B>) {
        let mut servers = lock(&self.servers);
        let server = match servers.get_mut(key) {
            Some(server) => server,
            None => servers.entry(key.into()).or_insert_with(Server::new),
        };
        server
            .search_gate
            .take_if(|_| matches!(connection.sender, Sender::Http1(_)));
        server.connections.push(connection);
    }

    async fn connect(self: &Arc<Self>, key: &str, uri: &Uri) -> Result<Connection<B>, Error> {
        let url = parse(uri)?;
        let _sweeper = Sweeper(Arc::downgrade(self), key.into());
        let gate = lock(&self.servers)
            .entry(key.into())
            .or_insert_with(Server::new)
            .search_gate
            .clone();
        // A slow search is not waited for twice over.
        let _turn = match gate.filter(|_| self.connector.offers_http2) {
            Some(gate) => tokio::time::timeout(self.connector.stagger, gate.lock_owned())
                .await
                .ok(),
            None => None,
        };
        if let Some(connection) = self.take(key) {
            return Ok(connection);
        }
        let stream = self.connector.search(&url).await?;
        let locator = stream.locator().clone();
        let failed = |error| transport(&locator, error);
        let (sender, driver): (_, BoxFuture<'static, _>) = if stream.is_http2() {
            let mut builder = http2::Builder::new(TokioExecutor::new());
            let handshake = builder.max_header_list_size(MAX_FIELDS).handshake(stream);
            let (sender, driver) = handshake.await.map_err(failed)?;
            (Sender::Http2(sender), Box::pin(driver))
        } else {
            let (sender, driver) = http1::handshake(stream).await.map_err(failed)?;
            (Sender::Http1(sender), Box::pin(driver.with_upgrades()))
        };
        let sweeper = Sweeper(Arc::downgrade(self), key.into());
        tokio::spawn(async move {
            let mut driver = driver;
            while tokio::time::timeout(IDLE_TIMEOUT / 8, &mut driver)
                .await
                .is_err()
            {
                sweeper.sweep();
            }
        });
        let text = locator.to_string();
        let (host, authority) = (
            text.parse().expect("a locator is a host"),
            text.parse().expect("a locator is an authority"),
        );
        let connection = Connection {
            sender,
            endpoint: Arc::new(Endpoint {
                locator,
                host,
                authority,
            }),
            last_used: Instant::now(),
        };
        connection
            .share()
            .into_iter()
            .for_each(|shared| self.put(key, shared));
        Ok(connection)
    }
}

impl<B> Server<B> {
    fn new() -> Self {
        Self {
            connections: Vec::new(),
            search_gate: Some(Arc::default()),
        }
    }
}

impl<B> Connection<B> {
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
    async fn send(
        &mut self,
        mut request: Request<B>,
        path: PathAndQuery,
    ) -> Result<Response<Incoming>, TrySendError<Request<B>>> {
        match &mut self.sender {
            Sender::Http1(sender) => {
                (*request.uri_mut(), *request.version_mut()) = (path.into(), Version::HTTP_11);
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

/// Drops a server's closed and idle connections, and its entry when nothing is left. A dropped
/// sender lets a response that is under way finish.
struct Sweeper<B>(Weak<Pool<B>>, ServerKey);

impl<B> Sweeper<B> {
    fn sweep(&self) {
        let Some(pool) = self.0.upgrade() else { return };
        let mut servers = lock(&pool.servers);
        let Some(server) = servers.get_mut(&self.1) else {
            return;
        };
        server.connections.retain(|connection| {
            !connection.is_closed() && connection.last_used.elapsed() < IDLE_TIMEOUT
        });
        if server.connections.is_empty()
            && server
                .search_gate
                .as_ref()
                .is_none_or(|gate| Arc::strong_count(gate) == 1)
        {
            servers.remove(&self.1);
        }
    }
}

impl<B> Drop for Sweeper<B> {
    fn drop(&mut self) {
        self.sweep();
    }
}

fn transport(locator: &Locator, cause: hyper::Error) -> Error {
    Error::new(
        ErrorKind::Transport,
        format_args!("the connection to {locator} failed"),
    )
    .caused_by(cause)
}
