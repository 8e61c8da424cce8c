//! Finds at the start what would otherwise fail every request.

use std::collections::HashMap;

use redis::aio::MultiplexedConnection;
use redis::{ConnectionInfo, ProtocolVersion, RedisError, Script, Value};

use super::{RedisTokenStore, SHARDS, prefix};
use crate::BoxError;

/// Without one of these, tokens are made and used, but not ended before their time.
const FOR_EVICTION: [&str; 3] = ["DEL", "ZRANGE", "ZSCAN"];

/// How Redis 5 to 8 and Valkey say that a command will never run, in lower case.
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
    let version = if info.redis_settings().protocol() == ProtocolVersion::RESP2 {
        2
    } else {
        3
    };
    // No ACL can deny this command.
    let mode = match redis::cmd("HELLO")
        .arg(version)
        .query_async::<HashMap<String, Value>>(connection)
        .await
    {
        Ok(mut facts) => facts
            .remove("mode")
            .and_then(|mode| redis::from_redis_value::<String>(mode).ok()),
        Err(error) if error.is_io_error() => return Err(error.into()),
        Err(_) => None,
    };
    match mode.as_deref() {
        Some("sentinel") => {
            Err("the URL names a Sentinel, which holds no data: give the primary's address".into())
        }
        Some(mode) => Ok(mode == "cluster"),
        // Redis 5 and some proxies have no HELLO.
        None if redis::cmd("CLUSTER")
            .arg("INFO")
            .exec_async(connection)
            .await
            .is_ok() =>
        {
            Ok(true)
        }
        None => Ok(redis::cmd("PING")
            .exec_async(connection)
            .await
            .map(|()| false)?),
    }
}

/// A node whose cluster cannot be joined, for this `cause`, still serves if it has all the keys.
pub(super) async fn check_holds_every_shard(
    connection: &mut MultiplexedConnection,
    cause: RedisError,
) -> Result<(), BoxError> {
    let mut reads = redis::pipe();
    for shard in 0..SHARDS {
        reads.hget(probe_key(shard), "record");
    }
    reads.exec_async(connection).await.map_err(|_| {
        format!("the server is a node of a cluster, whose nodes must be reachable and allow CLUSTER SLOTS: {cause}")
            .into()
    })
}

/// Fails only for a denial. A server that is loading or failing over gets well by itself.
pub(super) async fn check_commands(store: &RedisTokenStore) -> Result<(), BoxError> {
    let key = probe_key(0);
    // An operation that the script does not know changes nothing.
    let ran = store.link.invoke::<Value>(&store.call("check", 0)).await;
    let read = store
        .link
        .query::<Value>(redis::cmd("HMGET").arg(&key).arg("record"))
        .await;
    let probe = Script::new(include_str!("probe.lua"));
    let errors = store
        .link
        .invoke::<Vec<(String, String)>>(&probe.key(&key))
        .await;

    let denied = errors
        .iter()
        .flatten()
        .filter(|(_, error)| is_denial(error));
    let (optional, needed): (Vec<_>, Vec<_>) = denied
        .map(|(command, _)| command.as_str())
        .partition(|command| FOR_EVICTION.contains(command));
    if !needed.is_empty() {
        return Err(format!(
            "Redis does not allow {}, which requests need",
            needed.join(", ")
        )
        .into());
    }
    for (commands, result) in [("EVALSHA and SCRIPT LOAD", ran), ("HMGET", read)] {
        match result {
            Err(error) if is_denial(&error.to_string()) => {
                return Err(format!(
                    "requests need {commands} on the keys httpsec:*, but Redis says: {error}"
                )
                .into());
            }
            Err(error) => tracing::warn!(%error, "Redis is not ready"),
            Ok(_) => {}
        }
    }
    if let Err(error) = &errors {
        tracing::warn!(%error, "could not check which commands Redis allows");
    }
    if !optional.is_empty() {
        tracing::warn!(
            "Redis does not allow {}, so tokens cannot be evicted or ended",
            optional.join(", ")
        );
    }
    Ok(())
}

fn is_denial(error: &str) -> bool {
    let error = error.to_ascii_lowercase();
    DENIALS.iter().any(|sign| error.contains(sign))
}

/// It is never written.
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
