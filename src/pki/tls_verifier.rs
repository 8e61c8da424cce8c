//! Verifies TLS servers against a file of CAs, which may hold the server's own certificate.

use std::sync::Arc;
use std::time::Duration;

use rustls::client::danger::{ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, RootCertStore};
use x509_parser::time::ASN1Time;

use super::handshake::signature_methods;
use super::{Certificate, Error, ErrorKind, Name, Purpose};
use crate::primitives::tls_provider;

/// A rustls verifier that trusts these certificates as curl's `--cacert` and libpq's `sslrootcert`
/// do.
///
/// A server passes with a valid path to one of them, or by presenting one of them itself. rustls
/// alone refuses the second where the certificate says CA:TRUE, as that of `openssl req -x509`
/// does. The name, the dates and the extended key usage are checked either way. Only a server's own
/// certificate may give its name as the common name, and only if it has no DNS or IP alternative
/// name. A certificate that is no CA's vouches only for itself, and a key whose trust settings
/// reject it for `serverAuth` may stand nowhere in the path.
pub fn tls_verifier(
    trusted: impl IntoIterator<Item = Certificate>,
) -> Result<Arc<dyn ServerCertVerifier>, Error> {
    let (rejected, mut trusted): (Vec<_>, Vec<_>) = trusted
        .into_iter()
        .partition(|certificate| certificate.is_rejected_for(Purpose::Server));
    trusted.retain(|certificate| !has_key_among(certificate, &rejected));
    if trusted.is_empty() {
        let message = if rejected.is_empty() {
            "found no certificate"
        } else {
            "found no certificate but those whose trust settings reject them for serverAuth"
        };
        return Err(Error::new(ErrorKind::Missing, message));
    }

    let mut roots = RootCertStore::empty();
    let authorities = trusted
        .iter()
        .filter(|certificate| is_authority(certificate));
    roots.add_parsable_certificates(authorities.map(Certificate::borrowed_der));
    Ok(Arc::new(Verifier {
        own: trusted,
        rejected,
        roots,
    }))
}

/// Version 1 cannot say whether it is a CA's, and a CA may have issued such a certificate to a
/// server. So it counts as an authority only if it names itself as its issuer.
fn is_authority(certificate: &Certificate) -> bool {
    certificate.is_ca() || (certificate.may_issue() && certificate.other_issuer().is_none())
}

fn has_key_among(certificate: &Certificate, others: &[Certificate]) -> bool {
    others
        .iter()
        .any(|other| other.public_key() == certificate.public_key())
}

#[derive(Debug)]
struct Verifier {
    /// The certificates that a server may present as its own, without a path.
    own: Vec<Certificate>,
    /// The certificates whose trust settings reject them for servers.
    rejected: Vec<Certificate>,
    /// Those of `own` that may issue certificates.
    roots: RootCertStore,
}

impl Verifier {
    /// Whether `presented` has a rejected key. Keys are compared and not certificates, since the
    /// server's copy lacks the trust settings.
    fn rejects(&self, presented: &CertificateDer<'_>) -> bool {
        if self.rejected.is_empty() {
            return false;
        }
        match Certificate::from_der(presented) {
            Ok(presented) => has_key_among(&presented, &self.rejected),
            // A certificate that cannot be read might have such a key.
            Err(_) => true,
        }
    }

    /// Has rustls validate a path to one of the roots, through no rejected key.
    fn verify_path(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        now: UnixTime,
    ) -> Result<(), rustls::Error> {
        if self.rejects(leaf) {
            return Err(CertificateError::InvalidPurpose.into());
        }
        let intermediates: Vec<_> = intermediates
            .iter()
            .filter(|intermediate| !self.rejects(intermediate))
            .cloned()
            .collect();

        let leaf = ParsedCertificate::try_from(leaf)?;
        let algorithms = tls_provider().signature_verification_algorithms.all;
        verify_server_cert_signed_by_trust_anchor(
            &leaf,
            &self.roots,
            &intermediates,
            now,
            algorithms,
        )?;
        verify_server_name(&leaf, name)
    }
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        match self.own.iter().find(|trusted| trusted.as_der() == &**leaf) {
            Some(trusted) => {
                check_dates_and_usage(trusted, now)?;
                check_name(trusted, name)?;
            }
            None => self.verify_path(leaf, intermediates, name, now)?,
        }
        Ok(ServerCertVerified::assertion())
    }

    signature_methods!();
}

fn check_dates_and_usage(
    certificate: &Certificate,
    time: UnixTime,
) -> Result<(), CertificateError> {
    let parsed = certificate.parsed();

    let not_before = unix_time(parsed.validity().not_before);
    if time < not_before {
        return Err(CertificateError::NotValidYetContext { time, not_before });
    }
    let not_after = unix_time(parsed.validity().not_after);
    if time > not_after {
        return Err(CertificateError::ExpiredContext { time, not_after });
    }

    match parsed.extended_key_usage() {
        Ok(None) => Ok(()),
        Ok(Some(usage)) if usage.value.server_auth => Ok(()),
        _ => Err(CertificateError::InvalidPurpose),
    }
}

/// A date before 1970 becomes 1970.
fn unix_time(date: ASN1Time) -> UnixTime {
    let seconds = date.timestamp().try_into().unwrap_or(0);
    UnixTime::since_unix_epoch(Duration::from_secs(seconds))
}

/// Checks the DNS and IP alternative names or, only if there are none, the common names.
fn check_name(certificate: &Certificate, expected: &ServerName<'_>) -> Result<(), rustls::Error> {
    let names = certificate.typed_names();
    if names
        .iter()
        .any(|name| matches!(name, Name::Dns(_) | Name::Ip(_)))
    {
        let der = certificate.borrowed_der();
        return verify_server_name(&ParsedCertificate::try_from(&der)?, expected);
    }

    let mut common_names = Vec::new();
    for name in names {
        if let Name::Common(text) = name {
            common_names.push(text.clone());
        }
    }
    let host = expected.to_str();
    let host = host.trim_end_matches('.');
    if common_names
        .iter()
        .any(|name| name.eq_ignore_ascii_case(host))
    {
        return Ok(());
    }
    let error = CertificateError::NotValidForNameContext {
        expected: expected.to_owned(),
        presented: common_names,
    };
    Err(error.into())
}
