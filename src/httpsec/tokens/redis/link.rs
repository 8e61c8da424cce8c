//! A connection that fails promptly and comes back by itself.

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

const TIMEOUT: Duration = Duration::from_secs(1);
const STARTUP_TIMEOUT: Duration = Duration::from_secs(10);

pub(super) enum Link {
    /// The `redis` crate's connection manager keeps a connection that times out or has become a
    /// replica's, so this one is dropped after any error.
    Single(Box<Client>, Mutex<Arc<OnceCell<MultiplexedConnection>>>),
    Cluster(ClusterConnection),
}

enum Request<'a> {
    Command(&'a Cmd),
    Script(&'a ScriptInvocation<'a>),
}

impl Link {
    pub(super) async fn connect(info: ConnectionInfo) -> Result<Self, BoxError> {
        let connect = async {
            let client = Client::open(info.clone())?;
            let mut connection = open(&client).await?;
            if startup::is_cluster(&mut connection, &info).await? {
                let cluster = ClusterClient::builder([info])
                    .retries(3)
                    .min_retry_wait(10)
                    .max_retry_wait(200);
                let cluster = cluster
                    .connection_timeout(TIMEOUT)
                    .response_timeout(TIMEOUT)
                    .build()?;
                match cluster.get_async_connection().await {
                    Ok(connection) => return Ok(Self::Cluster(connection)),
                    Err(error) => startup::check_holds_every_shard(&mut connection, error).await?,
                }
            }
            Ok::<_, BoxError>(Self::Single(
                Box::new(client),
                Mutex::new(Arc::new(connection.into())),
            ))
        };
        within(STARTUP_TIMEOUT, connect).await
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
        let (client, current) = match self {
            Self::Cluster(connection) => {
                return within(TIMEOUT, request.send(connection.clone())).await;
            }
            Self::Single(client, current) => (client, current),
        };
        let mut cell = lock(current).clone();
        let discard = |cell: &Arc<OnceCell<_>>| {
            let mut current = lock(current);
            if Arc::ptr_eq(&current, cell) && cell.initialized() {
                *current = Arc::default();
            }
            current.clone()
        };
        let send = async {
            // Redis closes idle connections, which shows only on use. Sending again cannot let a
            // request run twice: if the first advance did arrive, the second finds its count spent.
            if let Some(connection) = cell.get().cloned() {
                match request.send(connection).await {
                    Err(error) if error.is_io_error() || error.is_connection_dropped() => {
                        cell = discard(&cell)
                    }
                    result => return result,
                }
            }
            request
                .send(cell.get_or_try_init(|| open(client)).await?.clone())
                .await
        };
        let result = within(TIMEOUT, send).await;
        result.inspect_err(|_| drop(discard(&cell)))
    }
}

/// Without the `redis` crate's own time limits, which would come before ours.
async fn open(client: &Client) -> RedisResult<MultiplexedConnection> {
    let config = AsyncConnectionConfig::new()
        .set_connection_timeout(None)
        .set_response_timeout(None);
    client
        .get_multiplexed_async_connection_with_config(&config)
        .await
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
