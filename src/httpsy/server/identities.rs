//! The identities that a server holds, and the choice of one for a connection.

use std::sync::{Arc, Mutex};

use rustls::ServerConfig;
use rustls::sign::{CertifiedKey, SingleCertAndKey};

use super::Secured;
use crate::httpsy::KeyId;
use crate::pki::Credentials;
use crate::primitives::tls_provider;
use crate::support::task::lock;

/// The identities of a server layer, which can be replaced while it runs. The list is never empty,
/// and its first entry is the default.
#[derive(Debug)]
pub(super) struct Identities(Mutex<Vec<Held>>);

/// One identity, with what is worked out from it ahead of any handshake.
#[derive(Clone, Debug)]
struct Held {
    credentials: Credentials,
    /// The key-ids that it answers to: the SHA-256 and then the SHA-1 one of its own key, followed
    /// by those of each issuer in its chain.
    key_ids: Vec<KeyId>,
    /// Each identity has its own configuration and so its own session cache, which keeps a session
    /// from being resumed under another identity.
    config: Arc<ServerConfig>,
}

/// The identity that was chosen for one connection.
pub(super) struct Choice {
    /// The configuration for the TLS handshake.
    pub(super) config: Arc<ServerConfig>,
    /// The extension that each request on the connection gets.
    pub(super) secured: Secured,
}

impl Identities {
    pub(super) fn new(credentials: Credentials) -> Self {
        Self(Mutex::new(vec![Held::new(credentials)]))
    }

    /// A copy of this list, with `credentials` added at the end.
    pub(super) fn and(&self, credentials: Credentials) -> Self {
        let mut all = lock(&self.0).clone();
        all.push(Held::new(credentials));
        Self(Mutex::new(all))
    }

    /// Replaces the whole list. `all` must not be empty.
    pub(super) fn replace(&self, all: impl Iterator<Item = Credentials>) {
        let all = all.map(Held::new).collect();
        *lock(&self.0) = all;
    }

    /// Chooses the first identity that answers to `key_id`.
    pub(super) fn by_key_id(&self, key_id: KeyId) -> Option<Choice> {
        lock(&self.0)
            .iter()
            .find(|held| held.key_ids.contains(&key_id))
            .map(|held| held.choose(key_id))
    }

    /// Chooses for a client that gave no key-id: the first identity whose certificate has the
    /// server name, or else the default.
    pub(super) fn by_name(&self, name: Option<&str>) -> Choice {
        let all = lock(&self.0);
        let named = name.and_then(|name| all.iter().find(|held| held.has_name(name)));
        let held = named.unwrap_or(&all[0]);
        held.choose(held.key_ids[0])
    }
}

impl Held {
    fn new(credentials: Credentials) -> Self {
        let mut key_ids = Vec::new();
        for certificate in credentials.chain() {
            key_ids.push(KeyId::sha256(certificate.public_key()));
            key_ids.push(KeyId::sha1(certificate.public_key()));
        }
        let config = Arc::new(server_config(&credentials));
        Self {
            credentials,
            key_ids,
            config,
        }
    }

    fn has_name(&self, name: &str) -> bool {
        let patterns = self.credentials.certificate().names();
        patterns.iter().any(|pattern| covers(pattern, name))
    }

    fn choose(&self, key_id: KeyId) -> Choice {
        Choice {
            config: self.config.clone(),
            secured: Secured::new(key_id),
        }
    }
}

fn server_config(credentials: &Credentials) -> ServerConfig {
    let chain = credentials
        .chain()
        .iter()
        .map(|certificate| certificate.borrowed_der().into_owned())
        .collect();
    let key = CertifiedKey::new(chain, credentials.private_key().signer().clone());

    let mut config = ServerConfig::builder_with_provider(tls_provider().clone())
        .with_safe_default_protocol_versions()
        .expect("the provider has the default versions")
        .with_no_client_auth()
        .with_cert_resolver(Arc::new(SingleCertAndKey::from(key)));
    config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
    config
}

/// Whether a name in a certificate matches a server name. A leading `*` stands for one label.
fn covers(pattern: &str, name: &str) -> bool {
    match pattern.strip_prefix("*.") {
        Some(parent) => name
            .split_once('.')
            .is_some_and(|(_, rest)| rest.eq_ignore_ascii_case(parent)),
        None => name.eq_ignore_ascii_case(pattern),
    }
}
