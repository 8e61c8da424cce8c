use std::cell::{Cell, RefCell};
use std::fmt;
use std::path::Path;
use std::sync::Arc;

use rustls::pki_types::{TrustAnchor, UnixTime};
use webpki::{EndEntityCert, KeyUsage, VerifiedPath};

use super::revocation::{Coverage, Revocation};
use super::{Certificate, Crl, CrlFeed, Error, ErrorKind, Purpose, Reader, signature};
use crate::error::Escaped;
use crate::primitives::tls_provider;

/// A peer can multiply its paths by sending copies of an intermediate.
const MAX_PATHS: usize = 8;

/// Certificate authorities, with the intermediates and CRLs that paths to them need.
#[derive(Clone)]
pub struct Roots {
    certificates: Arc<[Certificate]>,
    /// The same as webpki takes them, in the same order.
    anchors: Arc<[TrustAnchor<'static>]>,
    intermediates: Vec<Certificate>,
    crls: Vec<Crl>,
    feeds: Vec<CrlFeed>,
    coverage: Coverage,
}

impl Roots {
    /// Takes each certificate as a root, whether or not it is self-signed. One that another issued
    /// can be revoked.
    pub fn new(roots: impl IntoIterator<Item = Certificate>) -> Result<Self, Error> {
        let anchor =
            |root: &Certificate| match webpki::anchor_from_trusted_cert(&root.borrowed_der()) {
                Ok(anchor) => Ok(anchor.to_owned()),
                Err(error) => Err(Error::malformed(format_args!(
                    "{:?} cannot be a root ({error})",
                    root.names()
                ))),
            };
        let certificates: Arc<[_]> = roots.into_iter().collect();
        let anchors = certificates
            .iter()
            .map(anchor)
            .collect::<Result<Arc<[_]>, _>>()?;
        if anchors.is_empty() {
            return Err(Error::new(
                ErrorKind::Missing,
                "found no certificate; give the certificate of a CA",
            ));
        }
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
    /// revoke it. The other certificates are roots. One that OpenSSL's trust settings reject for a
    /// purpose vouches for nobody in that role.
    pub fn from_path(path: impl AsRef<Path>) -> Result<Self, Error> {
        let path = path.as_ref();
        let bundle = Reader::new().public_only().read_path(path)?;
        let subjects: Vec<_> = bundle
            .certificates()
            .map(|found| found.parsed().subject().as_raw().to_vec())
            .collect();
        // A CA that rolls its key certifies one key with the other, under one name.
        let is_link = |found: &Certificate| {
            found.subject_name_hash() == found.issuer_name_hash() && !found.is_self_signed()
        };
        let has_issuer = |found: &Certificate| match found.other_issuer() {
            Some(issuer) => subjects.contains(&issuer),
            None => bundle.certificates().any(|other| {
                other.subject_name_hash() == found.issuer_name_hash()
                    && is_link(found)
                    && !is_link(other)
                    && found.is_signed_by(other.public_key())
            }),
        };
        let (intermediates, roots): (Vec<_>, Vec<_>) =
            bundle.certificates().cloned().partition(has_issuer);
        let roots = Self::new(roots).and_then(|roots| roots.crls(bundle.crls().cloned()));
        Ok(roots
            .map_err(|error| error.in_file(path))?
            .intermediates(intermediates))
    }

    /// Adds certificates that may stand between a peer and a root. They are not trusted by
    /// themselves.
    #[must_use]
    pub fn intermediates(mut self, certificates: impl IntoIterator<Item = Certificate>) -> Self {
        self.intermediates.extend(certificates);
        self
    }

    /// Adds CRLs, complete or delta. A certificate is refused if a current CRL of its issuer lists
    /// it.
    ///
    /// It is also refused if a CRL that covers it has expired, or if its issuer has CRLs and none
    /// can be used. Such a CRL is no error here, since it must not trouble other issuers;
    /// [`crl_warnings`](Self::crl_warnings) names it.
    pub fn crls(mut self, crls: impl IntoIterator<Item = Crl>) -> Result<Self, Error> {
        self.crls.extend(crls);
        Crl::dedup(&mut self.crls);
        for crl in &self.crls {
            // Indexes the entries now, so that no peer waits for it.
            crl.entry_count();
        }
        Ok(self)
    }

    /// Adds the CRL of `feed`, and keeps it fresh in a task that ends with the last clone of the
    /// feed and of these roots.
    ///
    /// Its signer must be among the roots and intermediates already. A feed's first fetch is
    /// awaited, and its failure is an error. A feed that has a CRL is fetched again in the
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

    /// What an operator should hear of: each current CRL that has expired, matches no CA here, or
    /// cannot be used.
    pub fn crl_warnings(&self) -> Vec<Error> {
        let crls = self.all_crls();
        let revocation = self.revocation(&crls);
        let warning = |crl: &Crl| {
            revocation.check_usable(crl).err().or_else(|| {
                let issuer = crl.issuer();
                let message = format!(
                    "the CRL of {} has expired, so the certificates that it covers are refused; load a newer one",
                    Escaped(&issuer)
                );
                crl.has_expired(seconds(UnixTime::now())).then(|| Error::new(ErrorKind::InvalidPath, message))
            })
        };
        revocation.in_force().iter().filter_map(warning).collect()
    }

    /// Whether a current CRL lists the first certificate of `chain`, or an issuer of it. It
    /// validates no path.
    pub fn revokes(&self, chain: &[Certificate]) -> bool {
        let crls = self.all_crls();
        let mut revocation = self.revocation(&crls);
        revocation.admit_signers(chain.iter().skip(1).collect());
        let issuer_of = |found: &&Certificate| {
            let mut known = chain
                .iter()
                .chain(self.known())
                .filter(|_| !found.is_self_signed());
            known.find(|other| {
                other.subject_name_hash() == found.issuer_name_hash()
                    && found.is_signed_by(other.public_key())
            })
        };
        // Two CAs may certify each other.
        let path = std::iter::successors(chain.first(), issuer_of)
            .take(chain.len() + self.known().count());
        path.filter(|found| !found.is_self_signed())
            .any(|found| revocation.is_revoked(found))
    }

    pub(crate) fn anchors(&self) -> &[Certificate] {
        &self.certificates
    }

    /// The intermediates that may stand above `chain`, by their names, and such roots as another
    /// here issued.
    pub(crate) fn revocable_above(&self, chain: &[Certificate]) -> Vec<Certificate> {
        let has_issuer = |root: &&Certificate| {
            self.known()
                .any(|other| other != *root && other.subject_name_hash() == root.issuer_name_hash())
        };
        let mut rest: Vec<_> = self
            .intermediates
            .iter()
            .chain(self.certificates.iter().filter(has_issuer))
            .collect();
        let (mut names, mut above) = (
            Vec::from_iter(chain.iter().map(Certificate::issuer_name_hash)),
            Vec::new(),
        );
        while let Some(at) = rest
            .iter()
            .position(|found| names.contains(&found.subject_name_hash()))
        {
            let found = rest.remove(at);
            names.push(found.issuer_name_hash());
            above.push(found.clone());
        }
        above
    }

    /// Of `crls`, those that others among them make needless, and the rest that verify, each with
    /// its signer.
    pub(crate) fn sift(&self, crls: &[Crl]) -> (Vec<Crl>, Vec<(Crl, Certificate)>) {
        let revocation = self.revocation(crls);
        let (spare, needed) = revocation.spare_and_needed();
        let signed = |crl: Crl| {
            revocation
                .signer_of(&crl)
                .map(|signer| (crl, signer.clone()))
        };
        (spare, needed.into_iter().filter_map(signed).collect())
    }

    fn known(&self) -> impl Iterator<Item = &Certificate> {
        self.intermediates.iter().chain(&*self.certificates)
    }

    pub(crate) fn without_crls(&self) -> Self {
        Self {
            crls: Vec::new(),
            feeds: Vec::new(),
            coverage: Coverage::Optional,
            ..self.clone()
        }
    }

    /// Requires a CRL that covers the leaf, and none above it.
    pub(crate) fn require_leaf_crl(self) -> Self {
        Self {
            coverage: Coverage::Leaf,
            ..self
        }
    }

    fn all_crls(&self) -> Vec<Crl> {
        self.crls
            .iter()
            .cloned()
            .chain(self.feeds.iter().flat_map(CrlFeed::crls))
            .collect()
    }

    /// With every key that is known without a peer's help.
    pub(super) fn revocation<'a>(&'a self, crls: &'a [Crl]) -> Revocation<'a> {
        let mut revocation = Revocation::new(crls, &self.certificates, seconds(UnixTime::now()));
        revocation.admit_signers(self.intermediates.iter().collect());
        revocation
    }

    /// Validates a path from `leaf` to a root, through `presented` and the known intermediates.
    /// Names are not checked.
    pub(crate) fn validate(
        &self,
        leaf: &Certificate,
        presented: &[Certificate],
        purpose: Purpose,
        now: UnixTime,
    ) -> Result<ValidPath, Error> {
        let candidates: Vec<_> = presented.iter().chain(&self.intermediates).collect();
        let intermediates: Vec<_> = candidates
            .iter()
            .map(|found| found.borrowed_der())
            .collect();
        let (crls, objection) = (self.all_crls(), RefCell::new(None::<Error>));
        let tried = Cell::new(0);
        // webpki goes on to the next path, if there is one, when this refuses.
        let check = |path: &VerifiedPath<'_>| {
            if tried.replace(tried.get() + 1) >= MAX_PATHS {
                return Err(webpki::Error::MaximumPathBuildCallsExceeded);
            }
            let path = self
                .certificates_of(path, leaf, &candidates)
                .ok_or(webpki::Error::UnknownIssuer)?;
            let revocation = Revocation::new(&crls, &self.certificates, seconds(now));
            let checked = self.check_trust_settings(&path, purpose);
            checked
                .and_then(|()| {
                    revocation.check_path(&path, &self.intermediates, &candidates, self.coverage)
                })
                .map_err(|error| {
                    let mut objection = objection.borrow_mut();
                    *objection = objection
                        .take()
                        .filter(|first| first.kind() == ErrorKind::Revoked)
                        .or(Some(error));
                    webpki::Error::CertRevoked
                })
        };
        let der = leaf.borrowed_der();
        let end_entity = EndEntityCert::try_from(&der).map_err(path_error)?;
        let algorithms = tls_provider().signature_verification_algorithms.all;
        let usage = KeyUsage::required_if_present(purpose.oid());
        let path = end_entity
            .verify_for_usage(
                algorithms,
                &self.anchors,
                &intermediates,
                now,
                usage,
                None,
                Some(&check),
            )
            .map_err(|error| objection.take().unwrap_or_else(|| path_error(error)))?;
        let mut used = path.intermediate_certificates().map(|used| used.der());
        let constrained =
            |found: &Certificate| !matches!(found.parsed().name_constraints(), Ok(None));
        let is_constrained = path.anchor().name_constraints.is_some()
            || used.any(|used| {
                candidates
                    .iter()
                    .any(|found| found.as_der() == &*used && constrained(found))
            });
        let certificates = self
            .certificates_of(&path, leaf, &candidates)
            .unwrap_or_default();
        Ok(ValidPath {
            is_constrained,
            presented_issuers: self.issuers_among(presented, &certificates),
        })
    }

    /// Those of `presented` that a later check of `path` may need: its intermediates, and other
    /// certificates of its issuers, which may have signed a CRL or give another way up. The holder
    /// of the leaf can make none of them.
    fn issuers_among(&self, presented: &[Certificate], path: &[&Certificate]) -> Vec<Certificate> {
        let authorities = path.split_last().map_or(&[][..], |(_leaf, above)| above);
        let is_needed = |found: &&Certificate| {
            if authorities.contains(found) {
                return true;
            }
            let names_an_issuer = path.iter().any(|below| below.names_as_issuer(found));
            let has_signed = |signer: &Certificate| {
                found.names_as_issuer(signer) && found.is_signed_by(signer.public_key())
            };
            names_an_issuer
                && authorities
                    .iter()
                    .copied()
                    .chain(self.known())
                    .any(has_signed)
        };
        presented.iter().filter(is_needed).cloned().collect()
    }

    /// Root first.
    fn certificates_of<'a>(
        &'a self,
        path: &VerifiedPath<'_>,
        leaf: &'a Certificate,
        candidates: &[&'a Certificate],
    ) -> Option<Vec<&'a Certificate>> {
        let root = self
            .anchors
            .iter()
            .position(|anchor| std::ptr::eq(anchor, path.anchor()));
        let between = path.intermediate_certificates().rev();
        let between = between.map(|used| {
            candidates
                .iter()
                .copied()
                .find(|found| found.as_der() == &*used.der())
        });
        [root.map(|at| &self.certificates[at])]
            .into_iter()
            .chain(between)
            .chain([Some(leaf)])
            .collect()
    }

    /// By the key, since another copy of a certificate lacks the settings.
    fn check_trust_settings(&self, path: &[&Certificate], purpose: Purpose) -> Result<(), Error> {
        let mut rejected = self
            .certificates
            .iter()
            .chain(&self.intermediates)
            .filter(|found| found.is_rejected_for(purpose));
        match rejected.find(|found| {
            path.iter()
                .any(|used| used.public_key() == found.public_key())
        }) {
            Some(found) => Err(Error::new(
                ErrorKind::InvalidPath,
                format_args!(
                    "the trust settings in the file of {} reject it for {}",
                    Escaped(&found.subject()),
                    purpose.name()
                ),
            )),
            None => Ok(()),
        }
    }
}

pub(super) fn seconds(time: UnixTime) -> i64 {
    time.as_secs().try_into().unwrap_or(i64::MAX)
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

/// Proof that a path was validated.
pub(crate) struct ValidPath {
    /// An issuer limits the names below it. webpki enforces that for DNS and IP names only.
    pub(crate) is_constrained: bool,
    /// Of the certificates that were presented with the leaf, those that it takes to validate it
    /// again.
    pub(crate) presented_issuers: Vec<Certificate>,
}

fn path_error(error: webpki::Error) -> Error {
    use webpki::Error as E;
    let (kind, message) = match &error {
        // A self-signed certificate usually says CA:TRUE, which webpki sees before it looks for an
        // issuer.
        E::CaUsedAsEndEntity => (
            ErrorKind::UnknownIssuer,
            "the certificate says CA:TRUE, which a leaf may not; have a root issue one with `basicConstraints=CA:FALSE`",
        ),
        E::UnknownIssuer => (
            ErrorKind::UnknownIssuer,
            "no trusted root issued the certificate, or an intermediate is missing",
        ),
        E::UnsupportedCertVersion => (
            ErrorKind::InvalidPath,
            "a certificate of the path is of version 1; issue it with an extension, such as `basicConstraints=CA:FALSE`",
        ),
        E::CertExpired { .. } => (
            ErrorKind::InvalidPath,
            "a certificate of the path has expired",
        ),
        E::CertNotValidYet { .. } => (
            ErrorKind::InvalidPath,
            "a certificate of the path is not valid yet",
        ),
        E::EndEntityUsedAsCa => (
            ErrorKind::InvalidPath,
            "a certificate of the path was issued by one that is no CA",
        ),
        E::RequiredEkuNotFoundContext(_) => (
            ErrorKind::InvalidPath,
            "the extended key usage does not allow this role",
        ),
        E::UnsupportedSignatureAlgorithmContext(context) => {
            let advice = signature::advice(&context.signature_algorithm_id);
            return Error::new(
                ErrorKind::InvalidPath,
                format_args!("a certificate of the path is signed with {advice}"),
            );
        }
        E::UnsupportedSignatureAlgorithmForPublicKeyContext(_) => (
            ErrorKind::InvalidPath,
            "an issuer's key cannot verify the signature below it: it is another key of that name, or has explicit curve parameters, or is limited to RSA-PSS, or is not of a supported kind; use a CA with plain RSA, a named curve or Ed25519",
        ),
        E::InvalidSignatureForPublicKey => (
            ErrorKind::InvalidPath,
            "the certificate path is invalid: a signature does not verify, so the CA of that name has another key, or RSA of under 2048 bits; trust the CA that issued the certificate",
        ),
        E::UnsupportedCriticalExtension => (
            ErrorKind::InvalidPath,
            "a certificate of the path has a critical extension that is not known here; issue it without, or as not critical",
        ),
        E::PathLenConstraintViolated => (
            ErrorKind::InvalidPath,
            "the path has more intermediates than an issuer's `pathlen` allows",
        ),
        E::NameConstraintViolation => (
            ErrorKind::InvalidPath,
            "an issuer's name constraints do not allow a name below it",
        ),
        _ => {
            return Error::new(
                ErrorKind::InvalidPath,
                format_args!(
                    "the certificate path is invalid ({error}); `openssl verify -x509_strict` may say more"
                ),
            );
        }
    };
    Error::new(kind, message)
}
