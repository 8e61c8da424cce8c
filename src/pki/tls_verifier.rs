//! Verifies TLS servers against a file of CAs, which may hold the server's own certificate.

use std::sync::Arc;

use rustls::client::danger::{ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, RootCertStore};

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
    let (rejected, mut own): (Vec<_>, Vec<_>) = trusted
        .into_iter()
        .partition(|found| found.is_rejected_for(Purpose::Server));
    own.retain(|found| {
        rejected
            .iter()
            .all(|other| other.public_key() != found.public_key())
    });
    if own.is_empty() {
        let but = if rejected.is_empty() {
            ""
        } else {
            " but those whose trust settings reject them for serverAuth"
        };
        return Err(Error::new(
            ErrorKind::Missing,
            format_args!("found no certificate{but}"),
        ));
    }
    let mut roots = RootCertStore::empty();
    // Version 1 cannot say CA:FALSE, and a CA may have issued one to a server.
    let is_authority = |found: &&Certificate| {
        found.is_ca() || (found.may_issue() && found.other_issuer().is_none())
    };
    roots.add_parsable_certificates(
        own.iter()
            .filter(is_authority)
            .map(Certificate::borrowed_der),
    );
    Ok(Arc::new(Verifier {
        own,
        rejected,
        roots,
    }))
}

#[derive(Debug)]
struct Verifier {
    own: Vec<Certificate>,
    rejected: Vec<Certificate>,
    roots: RootCertStore,
}

impl Verifier {
    /// By the key, since the server's copy lacks the settings. One that cannot be read might have
    /// that key.
    fn rejects(&self, presented: &CertificateDer<'_>) -> bool {
        let is_rejected = |found: Certificate| {
            self.rejected
                .iter()
                .any(|other| other.public_key() == found.public_key())
        };
        !self.rejected.is_empty() && Certificate::from_der(presented).map_or(true, is_rejected)
    }
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        if let Some(own) = self.own.iter().find(|own| own.as_der() == &**leaf) {
            check_use(own, now)?;
            check_name(own, name)?;
        } else if self.rejects(leaf) {
            return Err(CertificateError::InvalidPurpose.into());
        } else {
            let intermediates: Vec<_> = intermediates
                .iter()
                .filter(|found| !self.rejects(found))
                .cloned()
                .collect();
            let (leaf, algorithms) = (
                leaf.try_into()?,
                tls_provider().signature_verification_algorithms.all,
            );
            verify_server_cert_signed_by_trust_anchor(
                &leaf,
                &self.roots,
                &intermediates,
                now,
                algorithms,
            )?;
            verify_server_name(&leaf, name)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    signature_methods!();
}

fn check_use(certificate: &Certificate, time: UnixTime) -> Result<(), CertificateError> {
    let parsed = certificate.parsed();
    let [not_before, not_after] =
        [parsed.validity().not_before, parsed.validity().not_after].map(|date| {
            UnixTime::since_unix_epoch(std::time::Duration::from_secs(
                date.timestamp().try_into().unwrap_or(0),
            ))
        });
    match parsed.extended_key_usage() {
        _ if time < not_before => Err(CertificateError::NotValidYetContext { time, not_before }),
        _ if time > not_after => Err(CertificateError::ExpiredContext { time, not_after }),
        Ok(usage) if usage.as_ref().is_none_or(|usage| usage.value.server_auth) => Ok(()),
        _ => Err(CertificateError::InvalidPurpose),
    }
}

fn check_name(certificate: &Certificate, expected: &ServerName<'_>) -> Result<(), rustls::Error> {
    let names = certificate.typed_names();
    if names
        .iter()
        .any(|name| matches!(name, Name::Dns(_) | Name::Ip(_)))
    {
        return verify_server_name(
            &ParsedCertificate::try_from(&certificate.borrowed_der())?,
            expected,
        );
    }
    let common = names.iter().filter_map(|name| {
        if let Name::Common(text) = name {
            Some(text)
        } else {
            None
        }
    });
    let (presented, host) = (Vec::from_iter(common.cloned()), expected.to_str());
    if presented
        .iter()
        .any(|name| name.eq_ignore_ascii_case(host.trim_end_matches('.')))
    {
        return Ok(());
    }
    Err(CertificateError::NotValidForNameContext {
        expected: expected.to_owned(),
        presented,
    }
    .into())
}
