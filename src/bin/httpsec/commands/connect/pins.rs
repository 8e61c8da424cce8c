//! The warning for a trust under which more than one peer could be the upstream.

use std::collections::{HashMap, HashSet};

use tower_httpsec::Trust;

use crate::options::requester::RequesterArgs;

/// Warns if several peers are pinned and `--expect` does not choose among them.
pub(super) fn warn_of_several(args: &RequesterArgs, trust: &Trust) {
    if !args.expects_peer() && pins_several_peers(trust) {
        tracing::warn!(
            "several peers are pinned, and unless the upstream's host is one's id, any of them can answer and \
             read the requests; name the one that is meant with --expect"
        );
    }
}

/// Counting ids or keys would mislead, since one peer may have many ids, and has two keys while it
/// changes them. The pins count as one peer if some id is pinned with every key.
fn pins_several_peers(trust: &Trust) -> bool {
    let mut keys = HashSet::new();
    let mut key_count_by_id = HashMap::<_, usize>::new();
    for (id, key) in trust.pins() {
        keys.insert(key);
        *key_count_by_id.entry(id).or_default() += 1;
    }

    let most_keys_of_one_id = key_count_by_id.into_values().max().unwrap_or(0);
    most_keys_of_one_id < keys.len()
}
