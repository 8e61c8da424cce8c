//! The CRLs that a server sends, before any is verified.

use std::collections::BTreeSet;

use super::Crl;
use crate::pki::{Error, ErrorKind, Item, Items, Reader};

/// How many CRLs and damaged items one reply may have. Each CRL costs a check of its signature.
const MAX_IN_REPLY: usize = 256;

impl Crl {
    /// Returns each CRL of `reply` once, and an error for each item that is damaged. The two lists
    /// are never both empty.
    pub(crate) fn in_reply(reply: &[u8]) -> (Vec<Self>, Vec<Error>) {
        let mut crls = Vec::new();
        let mut failures = Vec::new();
        for item in Items::new(Reader::new().public_only(), reply, None) {
            match item {
                Ok(Item::Crl(crl)) => crls.push(crl),
                Ok(_) => {}
                Err(error) => failures.push(error),
            }
            if crls.len() + failures.len() > MAX_IN_REPLY {
                let error =
                    Error::malformed(format_args!("the reply has over {MAX_IN_REPLY} CRLs"));
                return (Vec::new(), vec![error]);
            }
        }

        if crls.is_empty() && failures.is_empty() {
            failures.push(Error::new(ErrorKind::Missing, "it is not a CRL"));
        }
        Self::dedup(&mut crls);
        (crls, failures)
    }

    /// Keeps the first copy of each CRL, and their order.
    pub(crate) fn dedup(crls: &mut Vec<Self>) {
        let mut seen = BTreeSet::new();
        crls.retain(|crl| seen.insert(crl.bytes().clone()));
    }
}
