use std::cmp::Reverse;
use std::fmt;
use std::path::Path;
use std::sync::Arc;

use rustls::pki_types::{TrustAnchor, UnixTime};
use webpki::{
    CertRevocationList, EndEntityCert, ExpirationPolicy, KeyUsage, OwnedCertRevocationList,
    RevocationCheckDepth, RevocationOptionsBuilder, UnknownStatusPolicy,
};

use super::{Certificate, Crl, Error, ErrorKind, Reader};
use crate::primitives::tls_provider;

/// Certificate authorities, with the intermediates and CRLs that paths to them need.
#[derive(Clone)]
pub struct Roots {
    anchors: Arc<[TrustAnchor<'static>]>,
    intermediates: Vec<Certificate>,
    /// Newest first, since webpki reads only the first that covers a certificate.
    crls: Vec<(Crl, Arc<CertRevocationList<'static>>)>,
    require_crls: bool,
    crl_depth: RevocationCheckDepth,
}

impl Roots {
    /// Takes each certificate as a root, whether or not it is self-signed.
    pub fn new(roots: impl IntoIterator<Item = Certificate>) -> Result<Self, Error> {
        let anchor = |root: Certificate| match webpki::anchor_from_trusted_cert(&root.borrowed_der()) {
            Ok(anchor) => Ok(anchor.to_owned()),
            Err(error) => {
                Err(Error::malformed(format_args!("{:?} cannot be a root ({error})", root.names())))
            }
        };
        let anchors = roots.into_iter().map(anchor).collect::<Result<Arc<[_]>, _>>()?;
        if anchors.is_empty() {
            return Err(Error::new(ErrorKind::Missing, "found no certificate; give the certificate of a CA"));
        }
        Ok(Self {
            anchors,
            intermediates: Vec::new(),
            crls: Vec::new(),
            require_crls: false,
            crl_depth: RevocationCheckDepth::Chain,
        })
    }

    /// Reads a file or a folder of certificates and CRLs.
    ///
    /// A certificate whose issuer is also there becomes an intermediate, so that its issuer can revoke it. The other
    /// certificates are roots.
    pub fn from_path(path: impl AsRef<Path>) -> Result<Self, Error> {
        let path = path.as_ref();
        let bundle = Reader::new().public_only().read_path(path)?;
        let subjects: Vec<_> =
            bundle.certificates().map(|found| found.parsed().subject().as_raw().to_vec()).collect();
        let (intermediates, roots): (Vec<_>, Vec<_>) = bundle
            .certificates()
            .cloned()
            .partition(|found| found.other_issuer().is_some_and(|issuer| subjects.contains(&issuer)));
        let roots = Self::new(roots).and_then(|roots| roots.crls(bundle.crls().cloned()));
        Ok(roots.map_err(|error| error.in_file(path))?.intermediates(intermediates))
    }

    /// Adds certificates that may stand between a peer and a root. They are not trusted by themselves.
    #[must_use]
    pub fn intermediates(mut self, certificates: impl IntoIterator<Item = Certificate>) -> Self {
        self.intermediates.extend(certificates);
        self
    }

    /// Adds CRLs. A certificate is checked against the newest one that covers it, and is refused if that has expired.
    pub fn crls(mut self, crls: impl IntoIterator<Item = Crl>) -> Result<Self, Error> {
        for crl in crls {
            let parsed = OwnedCertRevocationList::from_der(crl.as_der()).map_err(|error| {
                Error::new(ErrorKind::Unsupported, format_args!("the CRL cannot be used ({error})"))
            })?;
            self.crls.push((crl, Arc::new(parsed.into())));
        }
        self.crls.sort_by_key(|(crl, _)| Reverse(crl.recency()));
        Ok(self)
    }

    /// Refuses a path with a certificate that no CRL covers. Off by default.
    #[must_use]
    pub fn require_crls(mut self, require: bool) -> Self {
        self.require_crls = require;
        self
    }

    pub(crate) fn known_intermediates(&self) -> &[Certificate] {
        &self.intermediates
    }

    /// Adds a CRL that must cover the leaf, and asks for none above it.
    pub(crate) fn leaf_crl(self, crl: Crl) -> Result<Self, Error> {
        Self { require_crls: true, crl_depth: RevocationCheckDepth::EndEntity, ..self }.crls([crl])
    }

    /// Validates a path from `leaf` to a root, through `presented` and the known intermediates. Names are not checked.
    pub(crate) fn validate(
        &self,
        leaf: &Certificate,
        presented: &[Certificate],
        purpose: Purpose,
        now: UnixTime,
    ) -> Result<ValidPath, Error> {
        let candidates = || presented.iter().chain(&self.intermediates);
        let intermediates: Vec<_> = candidates().map(Certificate::borrowed_der).collect();
        let crls: Vec<_> = self.crls.iter().map(|(_, crl)| &**crl).collect();
        let unknown = if self.require_crls { UnknownStatusPolicy::Deny } else { UnknownStatusPolicy::Allow };
        let revocation = RevocationOptionsBuilder::new(&crls).ok().map(|options| {
            options
                .with_depth(self.crl_depth)
                .with_status_policy(unknown)
                .with_expiration_policy(ExpirationPolicy::Enforce)
                .build()
        });
        let der = leaf.borrowed_der();
        let end_entity = EndEntityCert::try_from(&der).map_err(path_error)?;
        let algorithms = tls_provider().signature_verification_algorithms.all;
        let path = end_entity
            .verify_for_usage(
                algorithms,
                &self.anchors,
                &intermediates,
                now,
                purpose.usage(),
                revocation,
                None,
            )
            .map_err(path_error)?;
        if self.require_crls && crls.is_empty() {
            return Err(path_error(webpki::Error::UnknownRevocationStatus));
        }
        let mut used = path.intermediate_certificates().map(|used| used.der());
        let constrained = |found: &Certificate| !matches!(found.parsed().name_constraints(), Ok(None));
        let is_constrained = path.anchor().name_constraints.is_some()
            || used.any(|used| candidates().any(|found| found.as_der() == &*used && constrained(found)));
        Ok(ValidPath { is_constrained })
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

/// What a certificate must allow, if it lists extended key usages at all.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Purpose {
    Server,
    Client,
    Email,
}

impl Purpose {
    fn usage(self) -> KeyUsage {
        match self {
            Self::Server => KeyUsage::server_auth(),
            Self::Client => KeyUsage::client_auth(),
            // 1.3.6.1.5.5.7.3.4
            Self::Email => KeyUsage::required_if_present(&[43, 6, 1, 5, 5, 7, 3, 4]),
        }
    }
}

/// Proof that a path was validated.
pub(crate) struct ValidPath {
    /// An issuer limits the names below it. webpki enforces that for DNS and IP names only.
    pub(crate) is_constrained: bool,
}

fn path_error(error: webpki::Error) -> Error {
    use webpki::Error as E;
    let (kind, message) = match &error {
        // A self-signed certificate usually says CA:TRUE, which webpki sees before it looks for an issuer.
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
        E::CertRevoked => (ErrorKind::Revoked, "a certificate of the path is revoked"),
        E::CertExpired { .. } => (ErrorKind::InvalidPath, "a certificate of the path has expired"),
        E::CertNotValidYet { .. } => (ErrorKind::InvalidPath, "a certificate of the path is not valid yet"),
        E::CrlExpired { .. } => (ErrorKind::InvalidPath, "the issuer's CRL has expired; load a newer one"),
        E::UnknownRevocationStatus => (ErrorKind::InvalidPath, "no CRL covers a certificate of the path"),
        E::EndEntityUsedAsCa => {
            (ErrorKind::InvalidPath, "a certificate of the path was issued by one that is no CA")
        }
        E::RequiredEkuNotFoundContext(_) => {
            (ErrorKind::InvalidPath, "the extended key usage does not allow this role")
        }
        _ => {
            return Error::new(
                ErrorKind::InvalidPath,
                format_args!("the certificate path is invalid ({error})"),
            );
        }
    };
    Error::new(kind, message)
}
