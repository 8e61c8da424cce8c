//! Pins: keys that are trusted for an id as they are, with no check of dates, issuers or CRLs.

use std::collections::{HashMap, HashSet};
use std::fmt;
use std::path::Path;

use super::findings::KnownKey;
use crate::httpsec::PeerId;
use crate::pki::{Bundle, Certificate, Error, ErrorKind, Fingerprint, PublicKey, Reader};

/// The pins of a trust. An id may have several keys, as during a rotation.
#[derive(Clone, Default)]
pub(super) struct Pins {
    by_id: HashMap<PeerId, Vec<KnownKey>>,
    /// A bare public key that is the only pin. Its holder may go by any id, since there is no other
    /// peer to pass for. Merging with any other pin clears this.
    lone_key: Option<KnownKey>,
}

/// The keys that are pinned for a URL's host.
///
/// Unless the caller names the responder that it expects, a host that has pins needs one of them,
/// whatever id the responder goes by and whatever else vouches for it.
pub(super) struct HostPins(Vec<Fingerprint>);

impl Pins {
    pub(super) fn of_key(ids: impl IntoIterator<Item = PeerId>, key: &PublicKey) -> Self {
        let pins = ids.into_iter().map(|id| (id, vec![KnownKey::of_key(key)]));
        Self {
            by_id: pins.collect(),
            lone_key: None,
        }
    }

    pub(super) fn of_fingerprint(id: PeerId, fingerprint: Fingerprint) -> Self {
        Self {
            by_id: HashMap::from([(id, vec![KnownKey::of_fingerprint(fingerprint)])]),
            lone_key: None,
        }
    }

    /// Pins the certificates and bare keys of a file, or of each file in a folder.
    pub(super) fn read(reader: &Reader, path: &Path) -> Result<Self, Error> {
        let mut pins = Self::default();
        for (file, bundle) in reader.read_each(path)? {
            warn_of_crls(&bundle, file.display());
            if bundle.certificates().next().is_some() || bundle.public_keys().next().is_some() {
                let found = Self::of_bundle(&bundle, id_in_file_name(&file));
                pins.merge(found.map_err(|error| error.in_file(&file))?);
            }
        }

        // A folder gains peers later, and its first peer must not have been able to take their ids.
        if path.is_dir() {
            pins.lone_key = None;
        }
        if pins.is_empty() {
            return Err(nothing_to_trust().in_file(path));
        }
        Ok(pins)
    }

    /// Pins the contents of one file. A bare key names no id, so it is pinned for `file_id`.
    pub(super) fn of_bundle(bundle: &Bundle, file_id: Option<PeerId>) -> Result<Self, Error> {
        let mut pins = Self::default();
        let mut skipped_ca_error = None;

        for certificate in peer_certificates(bundle) {
            match Self::of_certificate(certificate) {
                Ok(found) => pins.merge(found),
                // In a chain with a gap, a CA issued nothing else in the file and so looks like a
                // peer. That it cannot be pinned matters only if nothing else can.
                Err(error) if certificate.parsed().is_ca() => skipped_ca_error = Some(error),
                Err(error) => return Err(error),
            }
        }

        for key in bundle.public_keys() {
            key.kind().check_for_httpsec()?;
            if file_id.is_none() && bundle.items().len() > 1 {
                let message = "a bare public key names no id; bind it to one";
                return Err(Error::new(ErrorKind::Missing, message));
            }
            let mut found = Self::of_key(file_id.clone(), key);
            found.lone_key = Some(KnownKey::of_key(key));
            pins.merge(found);
        }

        if pins.is_empty() {
            return Err(skipped_ca_error.unwrap_or_else(nothing_to_trust));
        }
        Ok(pins)
    }

    fn of_certificate(certificate: &Certificate) -> Result<Self, Error> {
        let key = certificate.public_key();
        key.kind().check_for_httpsec()?;

        let ids = PeerId::named_by(certificate);
        if ids.is_empty() {
            let names = certificate.names();
            let message = format_args!(
                "none of the certificate's names {names:?} can be an id; bind its key to one \
                 (`--pin`, or `Trust::key`), or trust it as a CA"
            );
            return Err(Error::new(ErrorKind::Missing, message));
        }
        Ok(Self::of_key(ids, key))
    }

    /// Adds the pins of `other`. If both sides have pins, no key is a lone key any more.
    pub(super) fn merge(&mut self, other: Self) {
        if self.is_empty() {
            *self = other;
            return;
        }
        if other.is_empty() {
            return;
        }

        self.lone_key = None;
        for (id, mut added) in other.by_id {
            let pinned = self.by_id.entry(id).or_default();
            added.retain(|key| !pinned.contains(key));
            pinned.extend(added);
        }
    }

    pub(super) fn of_id(&self, id: &PeerId) -> Option<&[KnownKey]> {
        self.by_id.get(id).map(Vec::as_slice)
    }

    /// The lone bare key, or an empty slice if there is none.
    pub(super) fn lone_key(&self) -> &[KnownKey] {
        self.lone_key.as_slice()
    }

    pub(super) fn has_lone_key(&self) -> bool {
        self.lone_key.is_some()
    }

    /// Whether the id is pinned in any mix of upper and lower case.
    pub(super) fn has_id_in_any_case(&self, id: &PeerId) -> bool {
        self.by_id
            .keys()
            .any(|known| known.as_str().eq_ignore_ascii_case(id.as_str()))
    }

    /// The pins of every id that spells `host` in a way that leads to the same server.
    pub(super) fn of_host(&self, host: &str) -> HostPins {
        let is_host = |id: &PeerId| bare_host(id.as_str()).eq_ignore_ascii_case(bare_host(host));
        let pins = self.iter().filter(|(id, _)| is_host(id));
        HostPins(pins.map(|(_, fingerprint)| fingerprint).collect())
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (&PeerId, Fingerprint)> {
        self.by_id
            .iter()
            .flat_map(|(id, pins)| pins.iter().map(move |pin| (id, pin.fingerprint)))
    }

    pub(super) fn count_ids(&self) -> usize {
        self.by_id.len()
    }

    fn is_empty(&self) -> bool {
        self.by_id.is_empty() && self.lone_key.is_none()
    }
}

impl HostPins {
    /// Whether a responder with `key` may answer at the host. A host with no pins allows any
    /// responder, and one with pins refuses a responder whose key is not known yet.
    pub(super) fn allow(&self, key: Option<&PublicKey>) -> bool {
        self.0.is_empty() || key.is_some_and(|key| self.0.contains(&key.fingerprint()))
    }

    pub(super) fn into_fingerprints(self) -> Vec<Fingerprint> {
        self.0
    }
}

/// The certificates of `bundle` that issued no other in it. The rest are the issuers in a peer's
/// chain, and are not peers themselves.
fn peer_certificates(bundle: &Bundle) -> impl Iterator<Item = &Certificate> {
    let issuers: HashSet<_> = bundle
        .certificates()
        .filter_map(Certificate::other_issuer)
        .collect();
    bundle
        .certificates()
        .filter(move |found| !issuers.contains(found.parsed().subject().as_raw()))
}

/// The file's name without its extension, if that can be an id.
fn id_in_file_name(file: &Path) -> Option<PeerId> {
    file.file_stem()?.to_str()?.parse().ok()
}

/// The host without the brackets of an IPv6 address, or the final dot of a DNS name.
fn bare_host(host: &str) -> &str {
    host.trim_start_matches('[').trim_end_matches([']', '.'])
}

/// Warns that a CRL has no effect on pins, which a user would not expect.
pub(super) fn warn_of_crls(bundle: &Bundle, source: impl fmt::Display) {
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
