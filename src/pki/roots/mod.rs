//! The certificate authorities that a user trusts, and their CRLs.
//!
//! This file builds a [`Roots`] and answers questions about its CRLs. [`validate`] checks a peer's
//! certificate against it.

use std::fmt;
use std::path::Path;
use std::sync::Arc;

use rustls::pki_types::{TrustAnchor, UnixTime};

use super::revocation::{Coverage, Revocation};
use super::{Bundle, Certificate, Crl, CrlFeed, Error, ErrorKind, Reader};
use crate::error::Escaped;

mod path_error;
mod validate;

pub(crate) use validate::ValidPath;

/// Certificate authorities, with the intermediates and CRLs that paths to them need.
#[derive(Clone)]
pub struct Roots {
    /// The roots. There is at least one.
    certificates: Arc<[Certificate]>,
    /// The same roots in the form that webpki takes, in the same order.
    anchors: Arc<[TrustAnchor<'static>]>,
    /// Certificates that may complete a path or sign a CRL, if they descend from a root.
    intermediates: Vec<Certificate>,
    /// The CRLs that were given, each once. They are verified when they are used, since the signer
    /// of one may be an intermediate that only a peer presents.
    crls: Vec<Crl>,
    /// Sources of further CRLs, which change in the background.
    feeds: Vec<CrlFeed>,
    /// Which certificates of a path the CRLs must cover.
    coverage: Coverage,
}

impl Roots {
    /// Takes each certificate as a root, whether or not it is self-signed.
    ///
    /// A root that another of them issued can be revoked by that issuer.
    pub fn new(roots: impl IntoIterator<Item = Certificate>) -> Result<Self, Error> {
        let certificates: Arc<[_]> = roots.into_iter().collect();
        if certificates.is_empty() {
            return Err(Error::new(
                ErrorKind::Missing,
                "found no certificate; give the certificate of a CA",
            ));
        }
        let anchors = certificates
            .iter()
            .map(to_anchor)
            .collect::<Result<_, _>>()?;
        Ok(Self {
            certificates,
            anchors,
            intermediates: Vec::new(),
            crls: Vec::new(),
            feeds: Vec::new(),
            coverage: Coverage::Optional,
        })
    }

    /// Reads a file or a folder of certificates and CRLs.
    ///
    /// A certificate whose issuer is also there becomes an intermediate, so that its issuer can
    /// revoke it. The other certificates are roots. A certificate that OpenSSL's trust settings
    /// reject for a purpose vouches for nobody in that role.
    pub fn from_path(path: impl AsRef<Path>) -> Result<Self, Error> {
        let path = path.as_ref();
        let bundle = Reader::new().public_only().read_path(path)?;

        let subjects: Vec<_> = bundle
            .certificates()
            .map(|certificate| certificate.parsed().subject().as_raw().to_vec())
            .collect();
        let has_issuer_here = |certificate: &Certificate| match certificate.other_issuer() {
            Some(issuer) => subjects.contains(&issuer),
            None => is_rollover_from_key_in(&bundle, certificate),
        };
        let (intermediates, roots): (Vec<_>, Vec<_>) =
            bundle.certificates().cloned().partition(has_issuer_here);

        let roots = Self::new(roots)
            .and_then(|roots| roots.crls(bundle.crls().cloned()))
            .map_err(|error| error.in_file(path))?;
        Ok(roots.intermediates(intermediates))
    }

    /// Adds certificates that may stand between a peer and a root. They are not trusted by
    /// themselves.
    #[must_use]
    pub fn intermediates(mut self, certificates: impl IntoIterator<Item = Certificate>) -> Self {
        self.intermediates.extend(certificates);
        self
    }

    /// Adds CRLs, complete or delta. A certificate is refused if a CRL of its issuer lists it and
    /// no newer one overrides that, even if that CRL has expired.
    ///
    /// It is also refused if a CRL that covers it has expired, or if its issuer has CRLs and none
    /// can be used. Such a CRL is no error here, since it must not trouble other issuers;
    /// [`crl_warnings`](Self::crl_warnings) names it.
    pub fn crls(mut self, crls: impl IntoIterator<Item = Crl>) -> Result<Self, Error> {
        self.crls.extend(crls);
        Crl::dedup(&mut self.crls);
        for crl in &self.crls {
            // Counting builds the index of the entries, so that no peer has to wait for that.
            crl.entry_count();
        }
        Ok(self)
    }

    /// Adds the CRL of `feed`, and keeps it fresh in a task that ends with the last clone of the
    /// feed and of these roots.
    ///
    /// The CRL's signer must be among the roots and intermediates already. A feed's first fetch is
    /// awaited, and its failure is an error. A feed that already has a CRL is fetched again in the
    /// background, and from then on is verified against these roots.
    pub async fn fetch_crls(mut self, feed: &CrlFeed) -> Result<Self, Error> {
        feed.follow(self.without_crls()).await?;
        self.feeds.push(feed.clone());
        Ok(self)
    }

    /// Refuses a path with a certificate that no CRL covers. Off by default.
    #[must_use]
    pub fn require_crls(mut self, require: bool) -> Self {
        self.coverage = if require {
            Coverage::Path
        } else {
            Coverage::Optional
        };
        self
    }

    /// Joins two sets, so that the CRLs of each apply to both. If either requires CRLs, the whole
    /// does.
    #[must_use]
    pub fn merge(mut self, other: Self) -> Self {
        self.certificates = [self.certificates, other.certificates].concat().into();
        self.anchors = [self.anchors, other.anchors].concat().into();
        self.intermediates.extend(other.intermediates);
        self.crls.extend(other.crls);
        Crl::dedup(&mut self.crls);
        self.feeds.extend(other.feeds);
        self.coverage = self.coverage.max(other.coverage);
        self
    }

    /// The CRLs, given and fetched, that no newer one has replaced.
    pub fn current_crls(&self) -> Vec<Crl> {
        self.revocation(&self.all_crls()).in_force()
    }

    /// The problems that an operator should be told of: one for each current CRL that has expired,
    /// matches no CA here, or cannot be used.
    pub fn crl_warnings(&self) -> Vec<Error> {
        let crls = self.all_crls();
        let revocation = self.revocation(&crls);

        let mut warnings = Vec::new();
        for crl in revocation.in_force() {
            if let Err(error) = revocation.check_usable(&crl) {
                warnings.push(error);
            } else if crl.has_expired(seconds(UnixTime::now())) {
                let message = format!(
                    "the CRL of {} has expired, so the certificates that it covers are refused; load a newer one",
                    Escaped(&crl.issuer())
                );
                warnings.push(Error::new(ErrorKind::InvalidPath, message));
            }
        }
        warnings
    }

    /// Whether a CRL lists the first certificate of `chain`, or an issuer above it, and no newer
    /// CRL overrides that.
    ///
    /// This validates no path.
    pub fn revokes(&self, chain: &[Certificate]) -> bool {
        let crls = self.all_crls();
        let mut revocation = self.revocation(&crls);
        revocation.admit_signers(chain.iter().skip(1).collect());

        let all_known = || chain.iter().chain(self.configured());
        let mut next = chain.first();
        // Two CAs may certify each other, so the climb needs a bound.
        for _ in 0..all_known().count() {
            let Some(certificate) = next else { break };
            if certificate.is_self_signed() {
                break;
            }
            if revocation.is_revoked(certificate) {
                return true;
            }
            next = all_known().find(|other| certificate.is_issued_by(other));
        }
        false
    }

    /// The roots themselves.
    pub(crate) fn root_certificates(&self) -> &[Certificate] {
        &self.certificates
    }

    /// The configured certificates that may stand above `chain` and can be revoked. Only names are
    /// compared.
    ///
    /// Any intermediate can be revoked, and so can a root whose issuer is configured too.
    pub(crate) fn revocable_above(&self, chain: &[Certificate]) -> Vec<Certificate> {
        let has_configured_issuer = |root: &&Certificate| {
            self.configured()
                .any(|other| other != *root && root.names_as_issuer(other))
        };
        let mut revocable: Vec<_> = self.intermediates.iter().collect();
        revocable.extend(self.certificates.iter().filter(has_configured_issuer));

        let mut issuer_names: Vec<_> = chain.iter().map(Certificate::issuer_name_hash).collect();
        let mut above = Vec::new();
        while let Some(at) = revocable
            .iter()
            .position(|candidate| issuer_names.contains(&candidate.subject_name_hash()))
        {
            let issuer = revocable.remove(at);
            issuer_names.push(issuer.issuer_name_hash());
            above.push(issuer.clone());
        }
        above
    }

    /// Sorts `crls` into those that others among them make needless, and those that are still
    /// needed, each with its signer. A CRL without a signer here is in neither list.
    pub(crate) fn sift(&self, crls: &[Crl]) -> (Vec<Crl>, Vec<(Crl, Certificate)>) {
        let revocation = self.revocation(crls);
        let (spare, needed) = revocation.spare_and_needed();

        let mut verified = Vec::new();
        for crl in needed {
            if let Some(signer) = revocation.signer_of(&crl) {
                verified.push((crl, signer.clone()));
            }
        }
        (spare, verified)
    }

    /// The same certificates, with no CRLs, no feeds and no requirement of either.
    pub(crate) fn without_crls(&self) -> Self {
        Self {
            crls: Vec::new(),
            feeds: Vec::new(),
            coverage: Coverage::Optional,
            ..self.clone()
        }
    }

    /// Requires a CRL that covers the leaf, but none for the certificates above it.
    pub(crate) fn require_leaf_crl(self) -> Self {
        Self {
            coverage: Coverage::Leaf,
            ..self
        }
    }

    /// A view of `crls` at this moment, with every signer that is known without a peer's help.
    pub(super) fn revocation<'a>(&'a self, crls: &'a [Crl]) -> Revocation<'a> {
        let mut revocation = Revocation::new(crls, &self.certificates, seconds(UnixTime::now()));
        revocation.admit_signers(self.intermediates.iter().collect());
        revocation
    }

    /// The intermediates, and then the roots.
    fn configured(&self) -> impl Iterator<Item = &Certificate> {
        self.intermediates.iter().chain(&*self.certificates)
    }

    /// The CRLs that were given, and those that the feeds hold at this moment.
    fn all_crls(&self) -> Vec<Crl> {
        let mut crls = self.crls.clone();
        crls.extend(self.feeds.iter().flat_map(CrlFeed::crls));
        crls
    }
}

impl fmt::Debug for Roots {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Roots")
            .field("roots", &self.anchors.len())
            .field("intermediates", &self.intermediates.len())
            .field("crls", &self.crls.len())
            .finish_non_exhaustive()
    }
}

fn to_anchor(root: &Certificate) -> Result<TrustAnchor<'static>, Error> {
    match webpki::anchor_from_trusted_cert(&root.borrowed_der()) {
        Ok(anchor) => Ok(anchor.to_owned()),
        Err(error) => Err(Error::malformed(format_args!(
            "{:?} cannot be a root ({error})",
            root.names()
        ))),
    }
}

/// Whether `certificate` is a rollover that a certificate in `bundle` issued.
///
/// Two rollovers may certify each other, so the issuer must not be one, or neither would be a root.
fn is_rollover_from_key_in(bundle: &Bundle, certificate: &Certificate) -> bool {
    is_rollover(certificate)
        && bundle
            .certificates()
            .any(|other| !is_rollover(other) && certificate.is_issued_by(other))
}

/// A CA that changes its key certifies one key with the other, under one name.
fn is_rollover(certificate: &Certificate) -> bool {
    certificate.names_as_issuer(certificate) && !certificate.is_self_signed()
}

/// Seconds since 1970, which is how x509-parser gives dates.
fn seconds(time: UnixTime) -> i64 {
    time.as_secs().try_into().unwrap_or(i64::MAX)
}
