//! The warning for a trust under which more than one peer could be the upstream.

use std::collections::{HashMap, HashSet};

use tower_httpsec::Trust;

use crate::options::requester::RequesterArgs;

pub(super) fn warn_of_several(args: &RequesterArgs, trust: &Trust) {
    if !args.expects_peer() && pins_several_peers(trust) {
        tracing::warn!(
            "several peers are pinned, and unless the upstream's host is one's id, any of them can answer and \
             read the requests; name the one that is meant with --expect"
        );
    }
}

/// One peer may have many names, and two keys while it changes them. Then some id has every key.
fn pins_several_peers(trust: &Trust) -> bool {
    let mut keys = HashSet::new();
    let mut keys_of_id = HashMap::<_, usize>::new();
    for (id, key) in trust.pins() {
        keys.insert(key);
        *keys_of_id.entry(id).or_default() += 1;
    }
    keys_of_id
        .values()
        .max()
        .is_some_and(|most| *most < keys.len())
}
