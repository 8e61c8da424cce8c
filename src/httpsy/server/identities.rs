//! The keys that a server holds.

use std::sync::{Arc, Mutex};

use rustls::ServerConfig;
use rustls::sign::{CertifiedKey, SingleCertAndKey};

use super::Secured;
use crate::httpsy::KeyId;
use crate::pki::Credentials;
use crate::primitives::tls_provider;
use crate::support::task::lock;

/// Never empty. The first is the default.
#[derive(Debug)]
pub(super) struct Identities(Mutex<Vec<Held>>);

#[derive(Clone, Debug)]
struct Held {
    credentials: Credentials,
    /// SHA-256 then SHA-1, of the leaf and then of each issuer.
    key_ids: Vec<KeyId>,
    /// With its own session cache, so that no session is resumed under another identity.
    config: Arc<ServerConfig>,
}

/// How to run one connection's handshake, and what its requests are then told.
pub(super) struct Choice {
    pub(super) config: Arc<ServerConfig>,
    pub(super) secured: Secured,
}

impl Identities {
    pub(super) fn new(credentials: Credentials) -> Self {
        Self(Mutex::new(vec![Held::new(credentials)]))
    }

    pub(super) fn and(&self, credentials: Credentials) -> Self {
        Self(Mutex::new(
            lock(&self.0)
                .iter()
                .cloned()
                .chain([Held::new(credentials)])
                .collect(),
        ))
    }

    pub(super) fn replace(&self, all: impl Iterator<Item = Credentials>) {
        let all = all.map(Held::new).collect();
        *lock(&self.0) = all;
    }

    pub(super) fn by_key_id(&self, key_id: KeyId) -> Option<Choice> {
        lock(&self.0)
            .iter()
            .find(|held| held.key_ids.contains(&key_id))
            .map(|held| held.choose(key_id))
    }

    /// For a client that gives no key-id: the first whose certificate has the name, or the default.
    pub(super) fn by_name(&self, name: Option<&str>) -> Choice {
        let all = lock(&self.0);
        let covers = |pattern: &str, name: &str| match pattern.strip_prefix("*.") {
            Some(parent) => name
                .split_once('.')
                .is_some_and(|(_, rest)| rest.eq_ignore_ascii_case(parent)),
            None => name.eq_ignore_ascii_case(pattern),
        };
        let named = name.and_then(|name| {
            all.iter().find(|held| {
                held.credentials
                    .certificate()
                    .names()
                    .iter()
                    .any(|pattern| covers(pattern, name))
            })
        });
        let held = named.unwrap_or(&all[0]);
        held.choose(held.key_ids[0])
    }
}

impl Held {
    fn new(credentials: Credentials) -> Self {
        let keys = credentials
            .chain()
            .iter()
            .map(|certificate| certificate.public_key());
        let key_ids = keys
            .flat_map(|key| [KeyId::sha256(key), KeyId::sha1(key)])
            .collect();
        let chain = credentials
            .chain()
            .iter()
            .map(|certificate| certificate.borrowed_der().into_owned())
            .collect();
        let key = SingleCertAndKey::from(CertifiedKey::new(
            chain,
            credentials.private_key().signer().clone(),
        ));
        let builder = ServerConfig::builder_with_provider(tls_provider().clone())
            .with_safe_default_protocol_versions();
        let mut config = builder
            .expect("the provider has the default versions")
            .with_no_client_auth()
            .with_cert_resolver(Arc::new(key));
        config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
        Self {
            credentials,
            key_ids,
            config: Arc::new(config),
        }
    }

    fn choose(&self, key_id: KeyId) -> Choice {
        Choice {
            config: self.config.clone(),
            secured: Secured::new(key_id),
        }
    }
}
