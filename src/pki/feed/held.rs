//! What a feed holds, and what a reply may do to it.

use std::time::SystemTime;

use crate::error::Escaped;
use crate::pki::generate::CLOCK_SKEW;
use crate::pki::revocation::Revocation;
use crate::pki::{Crl, Error, ErrorKind, PublicKey};

/// Past this, only successors are taken.
const MAX_HELD: usize = 512;
/// Of one key and scope, each on another base. The bases may come from another URL, so their
/// arrival cannot be seen.
const MAX_DELTAS: usize = 8;

#[derive(Clone, Default)]
pub(super) struct Held(Vec<Signed>);

#[derive(Clone)]
struct Signed {
    crl: Crl,
    key: PublicKey,
    /// It has expired, and the roots have lost its CA. It still revokes, since a peer may bring
    /// that certificate.
    is_orphan: bool,
}

impl Held {
    pub(super) fn crls(&self) -> impl Iterator<Item = &Crl> {
        self.0.iter().map(|held| &held.crl)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// When the first of the newest CRLs expires.
    pub(super) fn next_update(&self) -> Option<SystemTime> {
        self.newest()
            .filter(|held| !held.is_orphan)
            .filter_map(|held| held.crl.next_update())
            .min()
    }

    /// Takes each CRL of `reply` that it can, and gives what is wrong with the rest.
    pub(super) fn take(&mut self, mut reply: Vec<Crl>, signers: &Revocation<'_>) -> Vec<Error> {
        reply.sort_by_key(Crl::recency);
        let (is_first, mut failures, mut verified) = (self.is_empty(), Vec::new(), Vec::new());
        for crl in &reply {
            match signers.check_usable(crl) {
                Ok(signer) => verified.push(Signed {
                    key: signer.public_key().clone(),
                    crl: crl.clone(),
                    is_orphan: false,
                }),
                Err(error) => failures.push(error),
            }
        }
        for new in &verified {
            failures.extend(
                self.add(new, &reply, is_first)
                    .err()
                    .map(|cause| failure(&new.crl, cause)),
            );
        }

        let (all, is_known) = (self.0.clone(), |held: &Signed| {
            signers.check_usable(&held.crl).is_ok()
        });
        self.0.retain_mut(|held| {
            let is_absorbed = all
                .iter()
                .any(|other| other.is_kin_of(held) && other.crl.absorbs(&held.crl));
            held.is_orphan = held.has_expired() && !is_known(held);
            let must_make_room = held.is_orphan && all.len() >= MAX_HELD;
            reply.contains(&held.crl) || verified.is_empty() || !(is_absorbed || must_make_room)
        });
        if failures.is_empty() {
            let is_missing = |held: &&Signed| is_known(held) && !reply.contains(&held.crl);
            let cause = "is not in the reply; if the CA meant that, restart";
            failures.extend(
                self.newest()
                    .filter(is_missing)
                    .map(|held| failure(&held.crl, cause)),
            );
        }
        failures
    }

    fn add(&mut self, new: &Signed, reply: &[Crl], is_first: bool) -> Result<(), &'static str> {
        if self.crls().any(|held| *held == new.crl) {
            return Ok(());
        }
        // It has yet to replace anything, and would stand in the way of all until then.
        if new.crl.this_update() > SystemTime::now() + CLOCK_SKEW {
            return Err("is dated in the future; check the clocks");
        }
        let last = self
            .newest()
            .find(|old| old.is_like(new))
            .map(|old| &old.crl);
        match last {
            // A bundle may keep its history.
            Some(last) if reply.contains(last) && last.recency() > new.crl.recency() => {
                return Ok(());
            }
            Some(last) if last.recency() >= new.crl.recency() => {
                return Err("is not newer than the one that is held");
            }
            Some(last) if !new.crl.is_numbered_after(last) => {
                return Err(
                    "has a lower number than the one that is held; if the CA meant that, restart",
                );
            }
            None if self.0.len() >= MAX_HELD => return Err("is one too many for one URL"),
            // Anyone can replay one, and it would shut out another CA's peers.
            None if !is_first
                && new.has_expired()
                && self.0.iter().all(|old| old.key != new.key) =>
            {
                return Err("has expired, and is of another key than those that are held");
            }
            _ => {}
        }
        self.0
            .retain(|old| !old.is_like(new) || new.crl.has_later_base_than(&old.crl));
        if self.0.iter().filter(|old| old.is_like(new)).count() >= MAX_DELTAS {
            let oldest = self.0.iter().position(|old| old.is_like(new));
            self.0.remove(oldest.expect("they were counted"));
        }
        self.0.push(new.clone());
        Ok(())
    }

    /// One of each key, scope and kind. Those are held in the order of their dates.
    fn newest(&self) -> impl Iterator<Item = &Signed> {
        let is_last = |(at, held): &(usize, &Signed)| {
            !self.0[at + 1..].iter().any(|later| later.is_like(held))
        };
        self.0
            .iter()
            .enumerate()
            .filter(is_last)
            .map(|(_, held)| held)
    }
}

impl Signed {
    fn is_kin_of(&self, other: &Self) -> bool {
        self.crl.has_scope_of(&other.crl) && self.key == other.key
    }

    fn is_like(&self, other: &Self) -> bool {
        self.is_kin_of(other) && self.crl.is_delta() == other.crl.is_delta()
    }

    fn has_expired(&self) -> bool {
        self.crl
            .next_update()
            .is_some_and(|end| end <= SystemTime::now())
    }
}

fn failure(crl: &Crl, cause: &str) -> Error {
    Error::new(
        ErrorKind::Fetch,
        format_args!("the CRL of {} {cause}", Escaped(&crl.issuer())),
    )
}
