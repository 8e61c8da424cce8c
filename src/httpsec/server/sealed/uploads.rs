//! Tracks the request bodies that are still streaming, so that replacing their token can fail them.
//!
//! Someone on the path can let a request's head through and hold back its body. Ending the token
//! would not stop that request, which has been admitted already. See "Replaced tokens" in
//! `docs/sealed.md`.

use std::collections::BTreeMap;
use std::sync::Mutex;

use crossbeam_utils::CachePadded;

use crate::httpsec::body::sealed::Fault;
use crate::httpsec::tokens::Token;
use crate::httpsec::{Error, Peer};
use crate::support::task::lock;

/// The table is split by token, so that requests of different tokens seldom wait for the same lock.
const SHARDS: usize = 16;

/// The uploads on this replica. An upload is a request whose body streams, and which the
/// application has not answered yet.
#[derive(Default)]
pub(in crate::httpsec::server) struct Uploads {
    shards: [CachePadded<Mutex<Shard>>; SHARDS],
}

type Shard = BTreeMap<Key, Upload>;

/// Keys sort by token first, so the uploads of one token are a range of its shard.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Key {
    token: u128,
    /// The address of the upload's fault, which is unique while the table holds that fault. The
    /// lane and count would not do: a replay has the same, and is tracked until it is refused.
    address: usize,
}

struct Upload {
    /// The token's peer, which alone may replace it.
    peer: Peer,
    /// Raising this fails the body.
    fault: Fault,
}

/// Takes its upload out of the table when it is dropped.
pub(super) struct UploadGuard<'a> {
    uploads: &'a Uploads,
    key: Key,
}

impl Uploads {
    /// Adds an upload, for as long as the guard lives.
    pub(super) fn track(&self, token: Token, peer: &Peer, fault: &Fault) -> UploadGuard<'_> {
        let key = Key {
            token: token.as_number(),
            address: fault.address(),
        };
        let upload = Upload {
            peer: peer.clone(),
            fault: fault.clone(),
        };
        lock(self.shard(key)).insert(key, upload);
        UploadGuard { uploads: self, key }
    }

    /// Fails the unfinished bodies of `token`, if that token belongs to `peer`.
    pub(super) fn fail(&self, token: Token, peer: &Peer, reason: impl Fn() -> Error) {
        let first = Key {
            token: token.as_number(),
            address: 0,
        };
        let last = Key {
            address: usize::MAX,
            ..first
        };

        // The faults are raised under the lock, so none is raised after its guard was dropped.
        let shard = lock(self.shard(first));
        for (_, upload) in shard.range(first..=last) {
            if upload.peer == *peer {
                upload.fault.raise(reason());
            }
        }
    }

    fn shard(&self, key: Key) -> &Mutex<Shard> {
        &self.shards[key.token as usize % SHARDS]
    }
}

impl Drop for UploadGuard<'_> {
    fn drop(&mut self) {
        // The binding has the upload freed after the lock is released.
        let _upload = lock(self.uploads.shard(self.key)).remove(&self.key);
    }
}
