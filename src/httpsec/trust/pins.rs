//! Keys that are trusted as such.

use std::collections::{HashMap, HashSet};
use std::path::Path;

use crate::httpsec::PeerId;
use crate::pki::{Bundle, Certificate, Error, ErrorKind, Fingerprint, PublicKey, Reader};

#[derive(Clone, Default)]
pub(super) struct Pins {
    by_id: HashMap<PeerId, Vec<Pin>>,
    /// A bare key that was given alone, and so leaves its holder nobody else to pass for.
    lone_key: Option<Pin>,
}

#[derive(Clone, PartialEq)]
pub(super) struct Pin {
    pub(super) fingerprint: Fingerprint,
    pub(super) key: Option<PublicKey>,
}

impl Pin {
    fn of(key: &PublicKey) -> Self {
        Self {
            fingerprint: key.fingerprint(),
            key: Some(key.clone()),
        }
    }
}

impl Pins {
    pub(super) fn of_key(ids: impl IntoIterator<Item = PeerId>, key: &PublicKey) -> Self {
        Self {
            by_id: ids.into_iter().map(|id| (id, vec![Pin::of(key)])).collect(),
            lone_key: None,
        }
    }

    pub(super) fn of_fingerprint(id: PeerId, fingerprint: Fingerprint) -> Self {
        Self {
            by_id: [(
                id,
                vec![Pin {
                    fingerprint,
                    key: None,
                }],
            )]
            .into(),
            lone_key: None,
        }
    }

    pub(super) fn read(reader: &Reader, path: &Path) -> Result<Self, Error> {
        let mut pins = Self::default();
        for (file, bundle) in reader.read_each(path)? {
            warn_of_crls(&bundle, file.display());
            if bundle.certificates().next().is_some() || bundle.public_keys().next().is_some() {
                let name = file
                    .file_stem()
                    .and_then(|name| name.to_str()?.parse().ok());
                pins.merge(Self::of_bundle(&bundle, name).map_err(|error| error.in_file(&file))?);
            }
        }
        // A folder gains peers, and its first must not have been able to take their ids.
        pins.lone_key.take_if(|_| path.is_dir());
        if pins.is_empty() {
            Err(nothing_to_trust().in_file(path))
        } else {
            Ok(pins)
        }
    }

    pub(super) fn of_bundle(bundle: &Bundle, name: Option<PeerId>) -> Result<Self, Error> {
        let mut pins = Self::default();
        let mut passed_over = None;
        // The issuers in a peer's chain are no peers.
        let issuers: HashSet<_> = bundle
            .certificates()
            .filter_map(Certificate::other_issuer)
            .collect();
        let is_peer = |found: &&Certificate| !issuers.contains(found.parsed().subject().as_raw());
        for certificate in bundle.certificates().filter(is_peer) {
            let (ids, key) = (PeerId::named_by(certificate), certificate.public_key());
            let usable = key.kind().check_for_httpsec().and_then(|()| match ids.is_empty() {
                false => Ok(()),
                true => Err(Error::new(
                    ErrorKind::Missing,
                    format_args!("none of the certificate's names {:?} can be an id; bind its key to one (`--pin`, or `Trust::key`), or trust it as a CA", certificate.names()),
                )),
            });
            match usable {
                Ok(()) => pins.merge(Self::of_key(ids, key)),
                // A chain may have a gap.
                Err(error) if certificate.parsed().is_ca() => passed_over = Some(error),
                Err(error) => return Err(error),
            }
        }
        for key in bundle.public_keys() {
            key.kind().check_for_httpsec()?;
            if name.is_none() && bundle.items().len() > 1 {
                return Err(Error::new(
                    ErrorKind::Missing,
                    "a bare public key names no id; bind it to one",
                ));
            }
            pins.merge(Self {
                lone_key: Some(Pin::of(key)),
                ..Self::of_key(name.clone(), key)
            });
        }
        if pins.is_empty() {
            Err(passed_over.unwrap_or_else(nothing_to_trust))
        } else {
            Ok(pins)
        }
    }

    pub(super) fn merge(&mut self, other: Self) {
        if self.is_empty() {
            *self = other;
        } else if !other.is_empty() {
            self.lone_key = None;
            for (id, pins) in other.by_id {
                let known = self.by_id.entry(id).or_default();
                known.extend(
                    pins.into_iter()
                        .filter(|pin| !known.contains(pin))
                        .collect::<Vec<_>>(),
                );
            }
        }
    }

    /// `alone` says that there is no other source of trust.
    pub(super) fn get(&self, id: &PeerId, alone: bool) -> &[Pin] {
        self.by_id
            .get(id)
            .map_or(if alone { self.lone_key.as_slice() } else { &[] }, |pins| {
                pins
            })
    }

    /// Whether the id is pinned in any mix of upper and lower case.
    pub(super) fn has_lookalike(&self, id: &PeerId) -> bool {
        self.by_id
            .keys()
            .any(|known| known.as_str().eq_ignore_ascii_case(id.as_str()))
    }

    /// The keys of the ids that spell a URL's host, in any way that leads to the same server.
    pub(super) fn of_host(&self, host: &str) -> Vec<Fingerprint> {
        let is_host = |id: &PeerId| bare_host(id.as_str()).eq_ignore_ascii_case(bare_host(host));
        self.iter()
            .filter(|(id, _)| is_host(id))
            .map(|(_, fingerprint)| fingerprint)
            .collect()
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (&PeerId, Fingerprint)> {
        self.by_id
            .iter()
            .flat_map(|(id, pins)| pins.iter().map(move |pin| (id, pin.fingerprint)))
    }

    pub(super) fn has_lone_key(&self) -> bool {
        self.lone_key.is_some()
    }

    pub(super) fn len(&self) -> usize {
        self.by_id.len()
    }

    fn is_empty(&self) -> bool {
        self.by_id.is_empty() && self.lone_key.is_none()
    }
}

/// Without the brackets of an IPv6 address, or the final dot of a DNS name.
fn bare_host(host: &str) -> &str {
    host.trim_start_matches('[').trim_end_matches([']', '.'])
}

pub(super) fn warn_of_crls(bundle: &Bundle, source: impl std::fmt::Display) {
    if bundle.crls().next().is_some() {
        tracing::warn!(
            "{source}: a CRL among pinned peers revokes none of them; remove a peer's certificate instead"
        );
    }
}

fn nothing_to_trust() -> Error {
    Error::new(
        ErrorKind::Missing,
        "found no certificate or public key to trust; put each peer's `.crt` file there",
    )
}
