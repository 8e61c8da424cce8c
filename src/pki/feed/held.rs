//! The CRLs that a feed holds, and what a reply may do to them.
//!
//! Anyone who can answer for the URL can replay an old CRL or leave one out. So a reply can add a
//! verified CRL and replace an older one, but a CRL that is replayed or left out does not displace
//! a newer one.

use std::time::SystemTime;

use crate::error::Escaped;
use crate::pki::generate::CLOCK_SKEW;
use crate::pki::revocation::Revocation;
use crate::pki::{Crl, Error, ErrorKind, PublicKey};

/// How many CRLs a feed holds. Past this, it takes only the successors of those that it has.
const MAX_HELD: usize = 512;
/// How many deltas of one key and scope are held, each on another base. The bases may come from
/// another URL, so a feed cannot always tell when a delta has been absorbed.
const MAX_DELTAS: usize = 8;

/// The verified CRLs of a feed.
///
/// For each key and scope it has at most one complete CRL, and one delta for each base. The deltas
/// are in the order of their dates.
#[derive(Clone, Default)]
pub(super) struct Held {
    crls: Vec<Verified>,
}

/// A CRL whose signature has been verified.
#[derive(Clone)]
struct Verified {
    crl: Crl,
    /// The key that signed the CRL.
    key: PublicKey,
    /// The CRL has expired, and its signer is not among the latest roots. It is kept while there is
    /// room, since a peer may present that signer, and the CRL then still revokes.
    is_orphan: bool,
}

/// What a feed knows of a reply when it considers one CRL of it.
struct Reply<'a> {
    /// All the CRLs of the reply, whether or not they verified.
    crls: &'a [Crl],
    /// Whether the feed held nothing before this reply.
    is_first: bool,
}

impl Held {
    pub(super) fn crls(&self) -> impl Iterator<Item = &Crl> {
        self.crls.iter().map(|held| &held.crl)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.crls.is_empty()
    }

    /// When the first of the newest CRLs expires. Orphans do not count.
    pub(super) fn next_update(&self) -> Option<SystemTime> {
        self.newest()
            .filter(|held| !held.is_orphan)
            .filter_map(|held| held.crl.next_update())
            .min()
    }

    /// Takes each of a reply's `crls` that is acceptable, and returns what is wrong with the reply.
    pub(super) fn update(&mut self, mut crls: Vec<Crl>, signers: &Revocation<'_>) -> Vec<Error> {
        crls.sort_by_key(Crl::recency);
        let reply = Reply {
            crls: &crls,
            is_first: self.is_empty(),
        };

        let mut failures = Vec::new();
        let mut verified = Vec::new();
        for crl in reply.crls {
            match signers.check_usable(crl) {
                Ok(signer) => verified.push(Verified {
                    crl: crl.clone(),
                    key: signer.public_key().clone(),
                    is_orphan: false,
                }),
                Err(error) => failures.push(error),
            }
        }
        for new in &verified {
            if let Err(cause) = self.add(new, &reply) {
                failures.push(failure(&new.crl, cause));
            }
        }

        for held in &mut self.crls {
            held.is_orphan = held.has_expired() && signers.check_usable(&held.crl).is_err();
        }
        // A reply in which nothing verified must not make the feed forget anything.
        if !verified.is_empty() {
            self.prune(&reply);
        }

        if failures.is_empty() {
            return self.missing_from(&reply, signers);
        }
        failures
    }

    /// Adds `new` in place of the CRLs that it replaces, or says why it is refused.
    fn add(&mut self, new: &Verified, reply: &Reply<'_>) -> Result<(), &'static str> {
        if self.crls().any(|held| *held == new.crl) {
            return Ok(());
        }
        // Until its date such a CRL would replace nothing, and every genuine one would seem older.
        if new.crl.this_update() > SystemTime::now() + CLOCK_SKEW {
            return Err("is dated in the future; check the clocks");
        }

        if let Some(last) = self.newest().find(|old| old.has_series_and_kind_of(new)) {
            let last = &last.crl;
            // A reply may have older CRLs beside the newest, which is no failure.
            if reply.crls.contains(last) && last.recency() > new.crl.recency() {
                return Ok(());
            }
            check_follows(&new.crl, last)?;
        } else {
            self.check_may_start_series(new, reply)?;
        }

        self.insert(new);
        Ok(())
    }

    /// Checks a CRL that has no predecessor here.
    fn check_may_start_series(
        &self,
        new: &Verified,
        reply: &Reply<'_>,
    ) -> Result<(), &'static str> {
        if self.crls.len() >= MAX_HELD {
            return Err("is one too many for one URL");
        }
        // Anyone can replay an expired CRL of another CA, and it would shut out that CA's peers.
        let is_of_another_key = self.crls.iter().all(|old| old.key != new.key);
        if !reply.is_first && new.has_expired() && is_of_another_key {
            return Err("has expired, and is of another key than those that are held");
        }
        Ok(())
    }

    /// Stores `new` and drops its predecessors, except for deltas on an earlier base, which may
    /// list what `new` leaves out.
    fn insert(&mut self, new: &Verified) {
        let is_predecessor = |old: &Verified| old.has_series_and_kind_of(new);
        self.crls
            .retain(|old| !is_predecessor(old) || new.crl.has_later_base_than(&old.crl));

        let kept = self.crls.iter().filter(|old| is_predecessor(old)).count();
        if kept >= MAX_DELTAS
            && let Some(oldest) = self.crls.iter().position(is_predecessor)
        {
            self.crls.remove(oldest);
        }
        self.crls.push(new.clone());
    }

    /// Drops the deltas that a complete CRL has absorbed and, if the feed is full, the orphans. A
    /// CRL that is in `reply` stays.
    fn prune(&mut self, reply: &Reply<'_>) {
        let before = self.crls.clone();
        let is_full = before.len() >= MAX_HELD;
        self.crls.retain(|held| {
            let is_absorbed = before
                .iter()
                .any(|other| other.has_series_of(held) && other.crl.absorbs(&held.crl));
            let is_needless = is_absorbed || (is_full && held.is_orphan);
            reply.crls.contains(&held.crl) || !is_needless
        });
    }

    /// An error for each of the newest CRLs that `reply` lacks, and that will so go stale.
    fn missing_from(&self, reply: &Reply<'_>, signers: &Revocation<'_>) -> Vec<Error> {
        self.newest()
            .map(|held| &held.crl)
            .filter(|crl| signers.check_usable(crl).is_ok() && !reply.crls.contains(crl))
            .map(|crl| failure(crl, "is not in the reply; if the CA meant that, restart"))
            .collect()
    }

    /// The newest complete CRL and the newest delta of each key and scope.
    fn newest(&self) -> impl Iterator<Item = &Verified> {
        self.crls.iter().enumerate().filter_map(|(at, held)| {
            let later = &self.crls[at + 1..];
            let has_successor = later.iter().any(|other| other.has_series_and_kind_of(held));
            (!has_successor).then_some(held)
        })
    }
}

impl Verified {
    /// Whether the two CRLs have the same key and scope.
    fn has_series_of(&self, other: &Self) -> bool {
        self.crl.has_scope_of(&other.crl) && self.key == other.key
    }

    /// Whether they are also both complete or both deltas, so that one can succeed the other.
    fn has_series_and_kind_of(&self, other: &Self) -> bool {
        self.has_series_of(other) && self.crl.is_delta() == other.crl.is_delta()
    }

    fn has_expired(&self) -> bool {
        self.crl
            .next_update()
            .is_some_and(|end| end <= SystemTime::now())
    }
}

/// Checks that `new` is newer than `last`, and that its number agrees.
fn check_follows(new: &Crl, last: &Crl) -> Result<(), &'static str> {
    if last.recency() >= new.recency() {
        return Err("is not newer than the one that is held");
    }
    if !new.is_numbered_after(last) {
        return Err("has a lower number than the one that is held; if the CA meant that, restart");
    }
    Ok(())
}

fn failure(crl: &Crl, cause: &str) -> Error {
    Error::new(
        ErrorKind::Fetch,
        format_args!("the CRL of {} {cause}", Escaped(&crl.issuer())),
    )
}
