//! rustls, with certificates from a CA.

use std::sync::Arc;

use rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};
use rustls::server::WebPkiClientVerifier;
use rustls::{
    ClientConfig, ClientConnection, Connection, HandshakeKind, NamedGroup, RootCertStore,
    ServerConfig, ServerConnection,
};
use tower_httpsec::pki::{self, Credentials, KeyAlgorithm};

use crate::common::race::{Contender, repeating};

pub(crate) struct Pki {
    roots: Arc<RootCertStore>,
    pub(crate) leaf: Credentials,
    group: NamedGroup,
}

impl Pki {
    /// As HTTPsec/1.0 has it.
    pub(crate) fn new() -> Self {
        Self::with(KeyAlgorithm::Rsa, NamedGroup::X25519)
    }

    /// As sealed HTTPsec has it. With `ring`, rustls has no ML-KEM.
    pub(crate) fn modern() -> Self {
        Self::with(
            KeyAlgorithm::Ed25519,
            if cfg!(feature = "aws-lc-rs") {
                NamedGroup::X25519MLKEM768
            } else {
                NamedGroup::X25519
            },
        )
    }

    fn with(algorithm: KeyAlgorithm, group: NamedGroup) -> Self {
        let ca = Credentials::generate_issuer("ca", algorithm).unwrap();
        let mut roots = RootCertStore::empty();
        roots.add(ca.certificate().as_der().into()).unwrap();
        Self {
            group,
            roots: roots.into(),
            leaf: ca
                .issue("localhost", algorithm, std::time::Duration::from_secs(3600))
                .unwrap(),
        }
    }

    pub(crate) fn configs(&self, is_mutual: bool) -> (ClientConfig, ServerConfig) {
        let mut provider = Arc::unwrap_or_clone(pki::tls_provider());
        provider
            .kx_groups
            .retain(|group| group.name() == self.group);
        let provider = Arc::new(provider);
        let chain = || {
            vec![CertificateDer::from(
                self.leaf.certificate().as_der().to_vec(),
            )]
        };
        let key =
            || PrivateKeyDer::from_pem_slice(self.leaf.private_key().to_pem().as_bytes()).unwrap();

        let client = ClientConfig::builder_with_provider(provider.clone())
            .with_safe_default_protocol_versions()
            .unwrap();
        let mut client = client
            .with_root_certificates(self.roots.clone())
            .with_client_auth_cert(chain(), key())
            .unwrap();
        client.resumption = rustls::client::Resumption::disabled();
        let verifier = match is_mutual {
            true => {
                WebPkiClientVerifier::builder_with_provider(self.roots.clone(), provider.clone())
                    .build()
                    .unwrap()
            }
            false => WebPkiClientVerifier::no_client_auth(),
        };
        let server = ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .unwrap();
        let mut server = server
            .with_client_cert_verifier(verifier)
            .with_single_cert(chain(), key())
            .unwrap();
        server.send_tls13_tickets = 0;
        (client, server)
    }
}

/// Both ends of a full handshake, in memory.
pub(crate) fn mutual_handshake(pki: Pki) -> Contender {
    let (client, server) = pki.configs(true);
    let client = Arc::new(client);
    let server = Arc::new(server);
    repeating(move || {
        let mut from = Connection::from(
            ClientConnection::new(client.clone(), "localhost".try_into().unwrap()).unwrap(),
        );
        let mut to = Connection::from(ServerConnection::new(server.clone()).unwrap());
        while from.is_handshaking() || to.is_handshaking() {
            let mut flight = Vec::new();
            while from.wants_write() {
                from.write_tls(&mut flight).unwrap();
            }
            let mut flight = &flight[..];
            while !flight.is_empty() {
                to.read_tls(&mut flight).unwrap();
                to.process_new_packets().unwrap();
            }
            std::mem::swap(&mut from, &mut to);
        }
        assert!(
            [from, to]
                .iter()
                .all(|end| end.peer_certificates().is_some()
                    && end.handshake_kind() == Some(HandshakeKind::Full))
        );
    })
}
