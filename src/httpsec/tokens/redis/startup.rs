//! Checks the server at start-up, so that a wrong address or ACL fails there and not in every
//! request.

use std::collections::HashMap;

use redis::aio::MultiplexedConnection;
use redis::{ConnectionInfo, ProtocolVersion, RedisError, Script, Value};

use super::{RedisTokenStore, SHARDS, prefix};
use crate::BoxError;

/// The commands that only end tokens early. Requests work without them, so a denial is a warning.
const FOR_EVICTION: [&str; 3] = ["DEL", "ZRANGE", "ZSCAN"];

/// The phrases, in lower case, by which Redis 5 to 8 and Valkey say that a command will never run.
const DENIALS: [&str; 9] = [
    "noauth",
    "noperm",
    "no permissions",
    "acl failure",
    "can't run this command",
    "can't access",
    "unknown command",
    "unknown redis command",
    "unknown valkey command",
];

/// Whether the server is a node of a cluster. A Sentinel is an error.
pub(super) async fn is_cluster(
    connection: &mut MultiplexedConnection,
    info: &ConnectionInfo,
) -> Result<bool, BoxError> {
    match reported_mode(connection, info).await?.as_deref() {
        Some("sentinel") => {
            Err("the URL names a Sentinel, which holds no data: give the primary's address".into())
        }
        Some(mode) => Ok(mode == "cluster"),
        None => is_cluster_without_hello(connection).await,
    }
}

/// The server's mode according to `HELLO`, which no ACL can deny. Redis 5 and some proxies do not
/// have that command, and give `None`.
async fn reported_mode(
    connection: &mut MultiplexedConnection,
    info: &ConnectionInfo,
) -> Result<Option<String>, BoxError> {
    // `HELLO` also sets the protocol's version, so it must name the one that is in use.
    let version = match info.redis_settings().protocol() {
        ProtocolVersion::RESP2 => 2,
        _ => 3,
    };
    let reply = redis::cmd("HELLO")
        .arg(version)
        .query_async::<HashMap<String, Value>>(connection)
        .await;

    match reply {
        Ok(mut facts) => {
            let mode = facts.remove("mode");
            Ok(mode.and_then(|mode| redis::from_redis_value(mode).ok()))
        }
        Err(error) if error.is_io_error() => Err(error.into()),
        Err(_) => Ok(None),
    }
}

async fn is_cluster_without_hello(
    connection: &mut MultiplexedConnection,
) -> Result<bool, BoxError> {
    let cluster_info = redis::cmd("CLUSTER")
        .arg("INFO")
        .exec_async(connection)
        .await;
    if cluster_info.is_ok() {
        return Ok(true);
    }
    // A single server refuses that command, but so does one that refuses everything.
    redis::cmd("PING").exec_async(connection).await?;
    Ok(false)
}

/// Checks that a node whose cluster could not be joined holds all the keys itself, and so can serve
/// as a single server. `cause` is why the cluster could not be joined.
pub(super) async fn check_holds_every_shard(
    connection: &mut MultiplexedConnection,
    cause: RedisError,
) -> Result<(), BoxError> {
    let mut reads = redis::pipe();
    for shard in 0..SHARDS {
        reads.hget(probe_key(shard), "record");
    }

    if reads.exec_async(connection).await.is_err() {
        let message = format!(
            "the server is a node of a cluster, whose nodes must be reachable and allow \
             CLUSTER SLOTS: {cause}"
        );
        return Err(message.into());
    }
    Ok(())
}

/// Tries every command that the store uses, and fails if Redis denies one that requests need.
///
/// Any other error is only a warning, since a server that is loading or failing over recovers by
/// itself.
pub(super) async fn check_commands(store: &RedisTokenStore) -> Result<(), BoxError> {
    let link = &store.link;
    let key = probe_key(0);

    // The script has no operation called "check", so this only shows that it may run.
    let script_result = link.invoke::<Value>(&store.script_call("check", 0)).await;
    let read_result = link
        .query::<Value>(redis::cmd("HMGET").arg(&key).arg("record"))
        .await;
    // The probe returns each of the script's commands that fails, with its error.
    let probe = Script::new(include_str!("probe.lua"));
    let probe_result = link.invoke::<Vec<(String, String)>>(&probe.key(&key)).await;

    let denied = DeniedCommands::among(probe_result.as_deref().unwrap_or_default());
    if !denied.for_requests.is_empty() {
        let commands = denied.for_requests.join(", ");
        return Err(format!("Redis does not allow {commands}, which requests need").into());
    }
    check_not_denied("EVALSHA and SCRIPT LOAD", script_result)?;
    check_not_denied("HMGET", read_result)?;

    if let Err(error) = &probe_result {
        tracing::warn!(%error, "could not check which commands Redis allows");
    }
    if !denied.for_eviction.is_empty() {
        let commands = denied.for_eviction.join(", ");
        tracing::warn!("Redis does not allow {commands}, so tokens cannot be evicted or ended");
    }
    Ok(())
}

/// The commands of the script that Redis denies, by what they are needed for.
#[derive(Default)]
struct DeniedCommands<'a> {
    for_requests: Vec<&'a str>,
    for_eviction: Vec<&'a str>,
}

impl<'a> DeniedCommands<'a> {
    fn among(failures: &'a [(String, String)]) -> Self {
        let mut denied = Self::default();
        for (command, error) in failures {
            if !is_denial(error) {
                continue;
            }
            if FOR_EVICTION.contains(&command.as_str()) {
                denied.for_eviction.push(command);
            } else {
                denied.for_requests.push(command);
            }
        }
        denied
    }
}

/// Fails if `result` shows that Redis denies `commands`, and warns of any other error.
fn check_not_denied(commands: &str, result: Result<Value, BoxError>) -> Result<(), BoxError> {
    let Err(error) = result else {
        return Ok(());
    };
    if is_denial(&error.to_string()) {
        let message =
            format!("requests need {commands} on the keys httpsec:*, but Redis says: {error}");
        return Err(message.into());
    }
    tracing::warn!(%error, "Redis is not ready");
    Ok(())
}

fn is_denial(error: &str) -> bool {
    let error = error.to_ascii_lowercase();
    DENIALS.iter().any(|sign| error.contains(sign))
}

/// A key in `shard` for trying commands on. It is never written.
fn probe_key(shard: u8) -> String {
    prefix(shard) + "probe"
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_probe_tries_every_command_of_the_script() {
        let calls = include_str!("tokens.lua").split("redis.call('").skip(1);
        let commands: Vec<_> = calls.filter_map(|call| call.split('\'').next()).collect();
        assert!(commands.len() > 10);
        for command in commands {
            assert!(
                include_str!("probe.lua").contains(&format!("{{'{command}'")),
                "add {command} to probe.lua"
            );
        }
    }
}
