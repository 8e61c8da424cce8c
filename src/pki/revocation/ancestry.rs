//! Finds the issuers above an intermediate that was given as a root.
//!
//! webpki ends a path at the first root that it reaches. If the user also gave that root's issuer,
//! the issuer's CRL must still be able to revoke it.

use crate::pki::{Certificate, Error, ErrorKind};

/// How many signatures the search may check. CAs that certify each other multiply the ways up.
const MAX_SIGNATURE_CHECKS: usize = 64;

/// Every chain of issuers from `start` up through `roots` and `intermediates`, each with its top
/// first and `start` last.
///
/// The top of a chain is a root from which no chain leads on to another root. `start` must be one
/// of `roots`, so there is at least one chain.
pub(super) fn ways_up<'a>(
    start: &'a Certificate,
    roots: &'a [Certificate],
    intermediates: &'a [Certificate],
    now: i64,
) -> Result<Vec<Vec<&'a Certificate>>, Error> {
    let mut search = Search {
        roots,
        intermediates,
        now,
        signature_checks: 0,
        ways: Vec::new(),
    };
    search.climb(vec![start])?;
    Ok(search.ways)
}

/// A depth-first search for ways up.
struct Search<'a> {
    roots: &'a [Certificate],
    intermediates: &'a [Certificate],
    now: i64,
    signature_checks: usize,
    /// The finished ways.
    ways: Vec<Vec<&'a Certificate>>,
}

impl<'a> Search<'a> {
    /// Records every finished way that extends `way` upwards, or else `way` itself if it is one.
    fn climb(&mut self, way: Vec<&'a Certificate>) -> Result<(), Error> {
        let top = way[0];
        let ways_before = self.ways.len();

        for issuer in self.possible_issuers(top) {
            // Two CAs may certify each other.
            if way.contains(&issuer) {
                continue;
            }
            self.count_signature_check()?;
            if top.is_signed_by(issuer.public_key()) {
                self.climb([&[issuer], &way[..]].concat())?;
            }
        }

        let leads_further = self.ways.len() > ways_before;
        if !leads_further && self.roots.contains(top) {
            self.ways.push(way);
        }
        Ok(())
    }

    /// The roots and the valid intermediates with the name of the issuer of `certificate`, each
    /// once.
    fn possible_issuers(&self, certificate: &Certificate) -> Vec<&'a Certificate> {
        if certificate.is_self_signed() {
            return Vec::new();
        }
        let is_named = |other: &&Certificate| certificate.names_as_issuer(other);

        // An expired copy of an intermediate is no way up, because the CRL that lists the current
        // copy may have dropped the expired one.
        let intermediates = self
            .intermediates
            .iter()
            .filter(is_named)
            .filter(|other| other.is_ca() && other.is_in_date(self.now));

        let mut issuers: Vec<_> = self.roots.iter().filter(is_named).collect();
        issuers.extend(intermediates);
        issuers.sort_by_key(|issuer| issuer.as_der());
        issuers.dedup();
        issuers
    }

    fn count_signature_check(&mut self) -> Result<(), Error> {
        self.signature_checks += 1;
        if self.signature_checks > MAX_SIGNATURE_CHECKS {
            let message =
                "the CAs above the path's root certify each other in too many ways; give fewer";
            return Err(Error::new(ErrorKind::InvalidPath, message));
        }
        Ok(())
    }
}
