//! Puts webpki's errors in words that give the cause and, where there is one, the fix.

use crate::pki::{Error, ErrorKind, signature};

pub(super) fn path_error(error: webpki::Error) -> Error {
    use webpki::Error as E;

    match &error {
        // A self-signed certificate usually says CA:TRUE, which webpki sees before it looks for an
        // issuer. So this is most often a peer that no root knows.
        E::CaUsedAsEndEntity => unknown_issuer(
            "the certificate says CA:TRUE, which a leaf may not; have a root issue one with `basicConstraints=CA:FALSE`",
        ),
        E::UnknownIssuer => {
            unknown_issuer("no trusted root issued the certificate, or an intermediate is missing")
        }
        E::UnsupportedCertVersion => invalid(
            "a certificate of the path is of version 1; issue it with an extension, such as `basicConstraints=CA:FALSE`",
        ),
        E::CertExpired { .. } => invalid("a certificate of the path has expired"),
        E::CertNotValidYet { .. } => invalid("a certificate of the path is not valid yet"),
        E::EndEntityUsedAsCa => {
            invalid("a certificate of the path was issued by one that is no CA")
        }
        E::RequiredEkuNotFoundContext(_) => {
            invalid("the extended key usage does not allow this role")
        }
        E::UnsupportedSignatureAlgorithmContext(context) => {
            let advice = signature::advice(&context.signature_algorithm_id);
            invalid(&format!(
                "a certificate of the path is signed with {advice}"
            ))
        }
        E::UnsupportedSignatureAlgorithmForPublicKeyContext(_) => invalid(
            "an issuer's key cannot verify the signature below it: it is another key of that name, or has explicit curve parameters, or is limited to RSA-PSS, or is not of a supported kind; use a CA with plain RSA, a named curve or Ed25519",
        ),
        E::InvalidSignatureForPublicKey => invalid(
            "the certificate path is invalid: a signature does not verify, so the CA of that name has another key, or RSA of under 2048 bits; trust the CA that issued the certificate",
        ),
        E::UnsupportedCriticalExtension => invalid(
            "a certificate of the path has a critical extension that is not known here; issue it without, or as not critical",
        ),
        E::PathLenConstraintViolated => {
            invalid("the path has more intermediates than an issuer's `pathlen` allows")
        }
        E::NameConstraintViolation => {
            invalid("an issuer's name constraints do not allow a name below it")
        }
        _ => invalid(&format!(
            "the certificate path is invalid ({error}); `openssl verify -x509_strict` may say more"
        )),
    }
}

fn unknown_issuer(message: &str) -> Error {
    Error::new(ErrorKind::UnknownIssuer, message)
}

fn invalid(message: &str) -> Error {
    Error::new(ErrorKind::InvalidPath, message)
}
