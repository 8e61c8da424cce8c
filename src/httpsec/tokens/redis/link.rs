//! The connection to Redis. A call fails promptly if Redis is down, and a later call connects
//! again.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use redis::aio::MultiplexedConnection;
use redis::cluster::ClusterClient;
use redis::cluster_async::ClusterConnection;
use redis::{
    AsyncConnectionConfig, Client, Cmd, ConnectionInfo, FromRedisValue, RedisResult,
    ScriptInvocation,
};
use tokio::sync::OnceCell;

use super::startup;
use crate::BoxError;
use crate::support::task::{lock, within};

/// How long a call may take, including any new connection that it needs.
const TIMEOUT: Duration = Duration::from_secs(1);
/// How long the first connection may take, including the discovery of a cluster.
const STARTUP_TIMEOUT: Duration = Duration::from_secs(10);

/// How often a cluster's client retries a call, and how long it waits in between. Together the
/// waits stay below [`TIMEOUT`].
const CLUSTER_RETRIES: u32 = 3;
const MIN_RETRY_WAIT_MILLIS: u64 = 10;
const MAX_RETRY_WAIT_MILLIS: u64 = 200;

/// A connection to one server or to a cluster, which all calls share.
pub(super) enum Link {
    Single(Box<SingleServer>),
    /// The `redis` crate routes each call to its node, and reconnects by itself.
    Cluster(ClusterConnection),
}

/// A connection to one server, which is dropped after any error.
///
/// The `redis` crate's connection manager will not do, since it keeps a connection that times out
/// or whose server has become a replica.
pub(super) struct SingleServer {
    client: Client,
    /// Dropping the connection means replacing this with an empty cell.
    current: Mutex<ConnectionCell>,
}

/// A connection, or the place for one. The calls that find it empty share one attempt to connect.
type ConnectionCell = Arc<OnceCell<MultiplexedConnection>>;

enum Request<'a> {
    Command(&'a Cmd),
    Script(&'a ScriptInvocation<'a>),
}

impl Link {
    /// Connects to the server, and through it to its cluster if it has one.
    pub(super) async fn connect(info: ConnectionInfo) -> Result<Self, BoxError> {
        within(STARTUP_TIMEOUT, Self::connect_without_timeout(info)).await
    }

    async fn connect_without_timeout(info: ConnectionInfo) -> Result<Self, BoxError> {
        let client = Client::open(info.clone())?;
        let mut connection = open(&client).await?;

        if startup::is_cluster(&mut connection, &info).await? {
            match cluster_client(info)?.get_async_connection().await {
                Ok(cluster) => return Ok(Self::Cluster(cluster)),
                Err(error) => startup::check_holds_every_shard(&mut connection, error).await?,
            }
        }

        Ok(Self::Single(Box::new(SingleServer {
            client,
            current: Mutex::new(Arc::new(connection.into())),
        })))
    }

    pub(super) async fn query<T: FromRedisValue>(&self, command: &Cmd) -> Result<T, BoxError> {
        self.send(Request::Command(command)).await
    }

    pub(super) async fn invoke<T: FromRedisValue>(
        &self,
        script: &ScriptInvocation<'_>,
    ) -> Result<T, BoxError> {
        self.send(Request::Script(script)).await
    }

    async fn send<T: FromRedisValue>(&self, request: Request<'_>) -> Result<T, BoxError> {
        match self {
            Self::Single(server) => server.send(request).await,
            Self::Cluster(cluster) => within(TIMEOUT, request.send(cluster.clone())).await,
        }
    }
}

impl SingleServer {
    async fn send<T: FromRedisValue>(&self, request: Request<'_>) -> Result<T, BoxError> {
        let mut cell = lock(&self.current).clone();
        let result = within(TIMEOUT, self.send_or_reconnect(&request, &mut cell)).await;
        if result.is_err() {
            self.discard(&cell);
        }
        result
    }

    /// Sends on the connection in `cell`, or on a new one if there is none or it has been closed.
    /// Leaves `cell` at the one that was tried last.
    ///
    /// Redis closes idle connections, and that shows only when one is used. Sending again cannot
    /// let a request run twice: if the first advance did arrive, the second finds its count spent.
    async fn send_or_reconnect<T: FromRedisValue>(
        &self,
        request: &Request<'_>,
        cell: &mut ConnectionCell,
    ) -> RedisResult<T> {
        if let Some(connection) = cell.get().cloned() {
            match request.send(connection).await {
                Err(error) if error.is_io_error() || error.is_connection_dropped() => {
                    *cell = self.discard(cell);
                }
                result => return result,
            }
        }

        let connection = cell.get_or_try_init(|| open(&self.client)).await?;
        request.send(connection.clone()).await
    }

    /// Drops the connection in `failed`, unless another call has replaced it already. Returns the
    /// cell to use next.
    fn discard(&self, failed: &ConnectionCell) -> ConnectionCell {
        let mut current = lock(&self.current);
        if Arc::ptr_eq(&current, failed) && failed.initialized() {
            *current = Arc::default();
        }
        current.clone()
    }
}

impl Request<'_> {
    async fn send<T: FromRedisValue>(
        &self,
        mut connection: impl redis::aio::ConnectionLike,
    ) -> RedisResult<T> {
        match self {
            Self::Command(command) => command.query_async(&mut connection).await,
            Self::Script(script) => script.invoke_async(&mut connection).await,
        }
    }
}

/// Opens a connection without the `redis` crate's own time limits, which are shorter than ours.
async fn open(client: &Client) -> RedisResult<MultiplexedConnection> {
    let config = AsyncConnectionConfig::new()
        .set_connection_timeout(None)
        .set_response_timeout(None);
    client
        .get_multiplexed_async_connection_with_config(&config)
        .await
}

fn cluster_client(node: ConnectionInfo) -> RedisResult<ClusterClient> {
    ClusterClient::builder([node])
        .retries(CLUSTER_RETRIES)
        .min_retry_wait(MIN_RETRY_WAIT_MILLIS)
        .max_retry_wait(MAX_RETRY_WAIT_MILLIS)
        .connection_timeout(TIMEOUT)
        .response_timeout(TIMEOUT)
        .build()
}
