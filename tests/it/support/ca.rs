//! Certificates with whatever flaw a test needs.

use std::sync::Arc;

use rcgen::{CertificateParams, DistinguishedName, DnType, IsCa, Issuer, KeyPair, date_time_ymd};
use tower_httpsec::Identity;
use tower_httpsec::pki::{self, Certificate, Credentials, Crl, KeyAlgorithm, Roots};

pub(crate) fn authority(name: &str) -> Credentials {
    Credentials::generate_issuer(name, KeyAlgorithm::EcdsaP256).unwrap()
}

pub(crate) fn roots(authority: &Credentials) -> Roots {
    Roots::new([authority.certificate().clone()]).unwrap()
}

/// A leaf for `name` with a new ECDSA key, or whatever `adjust` makes of it.
pub(crate) fn issue(
    issuer: &Credentials,
    name: &str,
    adjust: impl FnOnce(&mut CertificateParams),
) -> Credentials {
    certify(
        issuer,
        &KeyPair::generate().unwrap().serialize_pem(),
        name,
        adjust,
    )
}

/// `identity`'s key and id, with a certificate from `issuer`.
pub(crate) fn certified(
    issuer: &Credentials,
    identity: &Identity,
    adjust: impl FnOnce(&mut CertificateParams),
) -> Identity {
    let key = identity.credentials().unwrap().private_key().to_pem();
    Identity::with_id(
        identity.id().clone(),
        certify(issuer, &key, identity.id().as_str(), adjust),
    )
    .unwrap()
}

/// The same for a key in PEM.
pub(crate) fn certify(
    issuer: &Credentials,
    key: &str,
    name: &str,
    adjust: impl FnOnce(&mut CertificateParams),
) -> Credentials {
    let mut params = CertificateParams::new([name.to_owned()]).unwrap();
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, name);
    params.use_authority_key_identifier_extension = true;
    adjust(&mut params);
    let leaf = params
        .signed_by(&KeyPair::from_pem(key).unwrap(), &signer(issuer))
        .unwrap();
    Credentials::from_bytes(key, leaf.pem() + &chain_pem(issuer)).unwrap()
}

pub(crate) fn as_is(_: &mut CertificateParams) {}

pub(crate) fn as_ca(params: &mut CertificateParams) {
    params.is_ca = IsCa::Ca(rcgen::BasicConstraints::Unconstrained);
}

pub(crate) fn expired(params: &mut CertificateParams) {
    params.not_after = date_time_ymd(2001, 1, 1);
}

/// A current CRL. A higher `number` is a newer one.
pub(crate) fn crl(issuer: &Credentials, number: u8, revoked: &[&Certificate]) -> Crl {
    let entry = |certificate: &&Certificate| rcgen::RevokedCertParams {
        serial_number: x509_parser::parse_x509_certificate(certificate.as_der())
            .unwrap()
            .1
            .raw_serial()
            .to_vec()
            .into(),
        revocation_time: date_time_ymd(2020, 1, 1),
        reason_code: None,
        invalidity_date: None,
    };
    crl_with(issuer, number, |params| {
        params.revoked_certs = revoked.iter().map(entry).collect()
    })
}

pub(crate) fn crl_with(
    issuer: &Credentials,
    number: u8,
    adjust: impl FnOnce(&mut rcgen::CertificateRevocationListParams),
) -> Crl {
    let key_id = x509_parser::parse_x509_certificate(issuer.certificate().as_der())
        .unwrap()
        .1
        .extensions()
        .iter()
        .find_map(|extension| match extension.parsed_extension() {
            x509_parser::extensions::ParsedExtension::SubjectKeyIdentifier(id) => {
                Some(id.0.to_vec())
            }
            _ => None,
        });
    let mut params = rcgen::CertificateRevocationListParams {
        this_update: date_time_ymd(2020, 1, number),
        next_update: date_time_ymd(2999, 1, 1),
        crl_number: u64::from(number).into(),
        issuing_distribution_point: None,
        revoked_certs: Vec::new(),
        key_identifier_method: rcgen::KeyIdMethod::PreSpecified(key_id.unwrap()),
    };
    adjust(&mut params);
    Crl::from_der(params.signed_by(&signer(issuer)).unwrap().der().to_vec()).unwrap()
}

fn signer(issuer: &Credentials) -> Issuer<'static, KeyPair> {
    let key = KeyPair::from_pem(&issuer.private_key().to_pem()).unwrap();
    Issuer::from_ca_cert_pem(&issuer.certificate().to_pem(), key).unwrap()
}

pub(crate) fn chain_pem(credentials: &Credentials) -> String {
    credentials
        .chain()
        .iter()
        .map(Certificate::to_pem)
        .collect()
}

/// `credentials`' key and own certificate, followed by `rest`.
pub(crate) fn with_chain(credentials: &Credentials, rest: &[Certificate]) -> Credentials {
    Credentials::new(
        credentials.private_key().clone(),
        [credentials.certificate()].into_iter().chain(rest).cloned(),
    )
    .unwrap()
}

pub(crate) fn tls_server_config(credentials: &Credentials) -> rustls::ServerConfig {
    use rustls::pki_types::{PrivateKeyDer, pem::PemObject};
    let key = PrivateKeyDer::from_pem_slice(credentials.private_key().to_pem().as_bytes()).unwrap();
    let chain = credentials
        .chain()
        .iter()
        .map(|certificate| certificate.as_der().to_vec().into())
        .collect();
    let builder = rustls::ServerConfig::builder_with_provider(pki::tls_provider())
        .with_safe_default_protocol_versions()
        .unwrap();
    let mut config = builder
        .with_no_client_auth()
        .with_single_cert(chain, key)
        .unwrap();
    config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
    config
}

pub(crate) fn tls_client_config(authority: &Credentials) -> rustls::ClientConfig {
    let mut roots = rustls::RootCertStore::empty();
    roots.add(authority.certificate().as_der().into()).unwrap();
    let builder = rustls::ClientConfig::builder_with_provider(pki::tls_provider())
        .with_safe_default_protocol_versions()
        .unwrap();
    builder.with_root_certificates(roots).with_no_client_auth()
}

/// Serves HTTPS until the test ends, and returns `https://ADDRESS`.
pub(crate) async fn serve_tls(credentials: &Credentials, app: axum::Router) -> String {
    use hyper_util::rt::{TokioExecutor, TokioIo};
    let (listener, address) = super::listen().await;
    let acceptor = tokio_rustls::TlsAcceptor::from(Arc::new(tls_server_config(credentials)));
    let app = hyper_util::service::TowerToHyperService::new(app);
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            let handshake = acceptor.accept(stream);
            let app = app.clone();
            tokio::spawn(async move {
                let builder = hyper_util::server::conn::auto::Builder::new(TokioExecutor::new());
                builder
                    .serve_connection(TokioIo::new(handshake.await?), app)
                    .await
            });
        }
    });
    format!("https://{address}")
}
