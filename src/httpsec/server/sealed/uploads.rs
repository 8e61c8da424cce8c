//! The requests on this replica whose bodies are streaming and that have no answer yet, by their
//! tokens.

use std::collections::BTreeMap;
use std::sync::Mutex;

use crossbeam_utils::CachePadded;

use crate::httpsec::body::Fault;
use crate::httpsec::tokens::Token;
use crate::httpsec::{Error, Peer};
use crate::support::task::lock;

/// Requests of different tokens seldom wait for the same lock.
const SHARDS: usize = 16;

/// It lets a request that replaces a token fail the bodies that the path may be holding back.
#[derive(Default)]
pub(in crate::httpsec::server) struct Uploads([CachePadded<Mutex<Shard>>; SHARDS]);

type Shard = BTreeMap<Key, Upload>;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Key {
    token: u128,
    /// The address of the upload's fault. Its lane and count would not do, since a replay has the
    /// same.
    address: usize,
}

struct Upload {
    peer: Peer,
    fault: Fault,
}

/// An upload's place in the list, until this is dropped.
pub(super) struct UploadGuard<'a> {
    uploads: &'a Uploads,
    key: Key,
}

impl Uploads {
    pub(super) fn list(&self, token: Token, peer: &Peer, fault: &Fault) -> UploadGuard<'_> {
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

    /// Fails the unfinished bodies of `token`, if it is `peer`'s.
    pub(super) fn fail(&self, token: Token, peer: &Peer, reason: impl Fn() -> Error) {
        let first = Key {
            token: token.as_number(),
            address: 0,
        };
        let last = Key {
            address: usize::MAX,
            ..first
        };
        // The lock is held throughout, so a request that has left the list can no longer fail by
        // this.
        let shard = lock(self.shard(first));
        for (_, upload) in shard.range(first..=last) {
            if upload.peer == *peer {
                upload.fault.raise(reason());
            }
        }
    }

    fn shard(&self, key: Key) -> &Mutex<Shard> {
        &self.0[key.token as usize % SHARDS]
    }
}

impl Drop for UploadGuard<'_> {
    fn drop(&mut self) {
        let _upload = lock(self.uploads.shard(self.key)).remove(&self.key);
    }
}
