//! A connection that fails promptly and comes back by itself.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use redis::aio::MultiplexedConnection;
use redis::cluster::ClusterClient;
use redis::cluster_async::ClusterConnection;
use redis::{Client, Cmd, ConnectionInfo, FromRedisValue, RedisResult, ScriptInvocation};
use tokio::sync::OnceCell;

use crate::BoxError;
use crate::support::task::{lock, within};

const TIMEOUT: Duration = Duration::from_secs(1);
const STARTUP_TIMEOUT: Duration = Duration::from_secs(10);

pub(super) enum Link {
    /// The `redis` crate's connection manager keeps a connection that times out or has become a replica's, so this
    /// one is dropped after any error.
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
            let mut connection = client.get_multiplexed_async_connection().await?;
            // Only a node of a cluster knows this command.
            let answer = redis::cmd("CLUSTER").arg("INFO").exec_async(&mut connection).await;
            if answer.is_err() {
                redis::cmd("PING").exec_async(&mut connection).await?;
                return RedisResult::Ok(Self::Single(
                    Box::new(client),
                    Mutex::new(Arc::new(connection.into())),
                ));
            }
            let cluster = ClusterClient::builder([info]).retries(3).min_retry_wait(10).max_retry_wait(200);
            let cluster = cluster.connection_timeout(TIMEOUT).response_timeout(TIMEOUT).build()?;
            Ok(Self::Cluster(cluster.get_async_connection().await?))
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
            Self::Cluster(connection) => return within(TIMEOUT, request.send(connection.clone())).await,
            Self::Single(client, current) => (client, current),
        };
        let cell = lock(current).clone();
        let send = async {
            request
                .send(cell.get_or_try_init(|| client.get_multiplexed_async_connection()).await?.clone())
                .await
        };
        within(TIMEOUT, send).await.inspect_err(|_| {
            let mut current = lock(current);
            if Arc::ptr_eq(&current, &cell) && cell.initialized() {
                *current = Arc::default();
            }
        })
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
