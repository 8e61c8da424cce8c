//! What stands above an intermediate that was given as a root.

use crate::pki::{Certificate, Error, ErrorKind};

/// How many signatures the search may check.
const MAX_STEPS: usize = 64;

/// Each way from `anchor` up through the known certificates, top first. A way ends at a root that
/// has none further.
pub(super) fn ways_up<'a>(
    anchor: &'a Certificate,
    roots: &'a [Certificate],
    intermediates: &'a [Certificate],
    now: i64,
) -> Result<Vec<Vec<&'a Certificate>>, Error> {
    let mut search = Search {
        roots,
        intermediates,
        now,
        steps: 0,
        ways: Vec::new(),
    };
    search.climb(vec![anchor])?;
    Ok(search.ways)
}

struct Search<'a> {
    roots: &'a [Certificate],
    intermediates: &'a [Certificate],
    now: i64,
    steps: usize,
    ways: Vec<Vec<&'a Certificate>>,
}

impl<'a> Search<'a> {
    fn climb(&mut self, way: Vec<&'a Certificate>) -> Result<(), Error> {
        let (top, found_before) = (way[0], self.ways.len());
        let is_named = |other: &&Certificate| {
            !top.is_self_signed() && other.subject_name_hash() == top.issuer_name_hash()
        };
        // An expired copy may have left the CRL that lists the current one.
        let valid = self
            .intermediates
            .iter()
            .filter(is_named)
            .filter(|other| other.is_ca() && other.is_in_date(self.now));
        let mut issuers: Vec<_> = self.roots.iter().filter(is_named).chain(valid).collect();
        issuers.sort_by_key(|issuer| issuer.as_der());
        issuers.dedup();
        // Two CAs may certify each other.
        for issuer in issuers.into_iter().filter(|issuer| !way.contains(issuer)) {
            self.steps += 1;
            if self.steps > MAX_STEPS {
                let message =
                    "the CAs above the path's root certify each other in too many ways; give fewer";
                return Err(Error::new(ErrorKind::InvalidPath, message));
            }
            if top.is_signed_by(issuer.public_key()) {
                self.climb([&[issuer], &way[..]].concat())?;
            }
        }
        if self.ways.len() == found_before && self.roots.contains(top) {
            self.ways.push(way);
        }
        Ok(())
    }
}
