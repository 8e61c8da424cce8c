//! This end's own id, key and certificate, and the operations that use the private key.

use std::fmt;
use std::future::ready;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use zeroize::Zeroizing;

use super::protocol::sealed::signature;
use super::{CertificateDelivery, Error, ErrorKind, PeerId, Protocol, certificate};
use crate::BoxError;
use crate::pki::{self, Certificate, Credentials, Fingerprint, KeyAlgorithm, KeyKind};
use crate::primitives::Failed;
use crate::primitives::rsa::RsaKey;
use crate::support::task::{BoxFuture, within};

/// How long a [`RemoteKey`] has to answer. After that the handshake fails as unavailable.
const REMOTE_TIMEOUT: Duration = Duration::from_secs(10);

/// Who this end is: an id, a key and its certificate. Clones are cheap.
///
/// The key is RSA, ECDSA on P-256 or P-384, or Ed25519. HTTPsec/1.0 needs RSA, so a layer that is
/// made with any other key is [sealed](super::Protocol::Sealed).
///
/// The id is the certificate's common name or, if that cannot be an id, its first alternative name.
///
/// In a request's extensions, it replaces the client layer's own identity for that request.
#[derive(Clone)]
pub struct Identity(Arc<Inner>);

#[derive(Clone)]
struct Inner {
    id: PeerId,
    /// The certificate of `key`, and then those of its issuers. It is never empty.
    chain: Vec<Certificate>,
    key: Key,
    delivery: CertificateDelivery,
    /// The certificate as a data URI, which is encoded once for all handshakes.
    data_uri: String,
}

#[derive(Clone)]
enum Key {
    Local {
        credentials: Credentials,
        /// The same key, prepared to sign and decrypt, if it is an RSA key.
        rsa: Option<Arc<RsaKey>>,
    },
    Remote(Arc<dyn DynRemoteKey>),
}

impl Identity {
    /// A new RSA key with a self-signed certificate for `id`. It takes a good part of a second.
    ///
    /// For another algorithm, give [`Credentials::generate`] to [`new`](Self::new).
    pub fn generate(id: &str) -> Result<Self, pki::Error> {
        let id: PeerId = id.parse().map_err(pki::Error::malformed)?;
        Self::new(Credentials::generate(id.as_str(), KeyAlgorithm::Rsa)?)
    }

    /// Reads a key and its certificate, in any form that [`pki::Reader`] knows. The two may be one
    /// file.
    pub fn from_files(
        key: impl AsRef<Path>,
        certificate: impl AsRef<Path>,
    ) -> Result<Self, pki::Error> {
        let credentials = Credentials::from_files(&key, certificate)?;
        Self::new(credentials).map_err(|error| error.in_file(key.as_ref()))
    }

    /// As [`from_files`](Self::from_files), from the files' contents.
    pub fn from_bytes(
        key: impl AsRef<[u8]>,
        certificate: impl AsRef<[u8]>,
    ) -> Result<Self, pki::Error> {
        Self::new(Credentials::from_bytes(key, certificate)?)
    }

    /// An identity that takes its id from the certificate.
    pub fn new(credentials: Credentials) -> Result<Self, pki::Error> {
        Self::with_id(default_id(credentials.certificate())?, credentials)
    }

    /// An identity that goes by `id`. That may be another of the certificate's names, or any id
    /// that peers bind to this key.
    pub fn with_id(id: PeerId, credentials: Credentials) -> Result<Self, pki::Error> {
        let kind = credentials.certificate().public_key().kind();
        kind.check_for_httpsec()?;

        let mut rsa = None;
        if let KeyKind::Rsa(_) = kind {
            let key = RsaKey::from_pkcs8(credentials.private_key().pkcs8())
                .map_err(|_| pki::Error::malformed("the RSA key is inconsistent"))?;
            rsa = Some(Arc::new(key));
        }

        let chain = credentials.chain().to_vec();
        Ok(Self::assemble(id, chain, Key::Local { credentials, rsa }))
    }

    /// Uses a key that lives in a KMS or an HSM. `chain` starts with that key's certificate.
    pub fn remote(
        id: PeerId,
        chain: impl IntoIterator<Item = Certificate>,
        key: impl RemoteKey,
    ) -> Result<Self, pki::Error> {
        let chain: Vec<_> = chain.into_iter().collect();
        let own = chain.first().ok_or_else(|| {
            pki::Error::new(pki::ErrorKind::Missing, "the chain has no certificate")
        })?;
        own.public_key().kind().check_for_httpsec()?;
        Ok(Self::assemble(id, chain, Key::Remote(Arc::new(key))))
    }

    /// Sets how HTTPsec/1.0 peers get the certificate. The default is
    /// [`CertificateDelivery::DataUri`].
    #[must_use]
    pub fn certificate_delivery(mut self, delivery: CertificateDelivery) -> Self {
        Arc::make_mut(&mut self.0).delivery = delivery;
        self
    }

    /// The id that this end goes by.
    pub fn id(&self) -> &PeerId {
        &self.0.id
    }

    /// The certificate, for peers to trust.
    pub fn certificate(&self) -> &Certificate {
        &self.0.chain[0]
    }

    /// The fingerprint of the key.
    pub fn fingerprint(&self) -> Fingerprint {
        self.certificate().public_key().fingerprint()
    }

    /// The key and its certificates, for saving. A remote key has none.
    pub fn credentials(&self) -> Option<&Credentials> {
        match &self.0.key {
            Key::Local { credentials, .. } => Some(credentials),
            Key::Remote(_) => None,
        }
    }

    fn assemble(id: PeerId, chain: Vec<Certificate>, key: Key) -> Self {
        let data_uri = certificate::data_uri(&chain[0]);
        Self(Arc::new(Inner {
            id,
            chain,
            key,
            delivery: CertificateDelivery::DataUri,
            data_uri,
        }))
    }

    pub(crate) fn chain(&self) -> &[Certificate] {
        &self.0.chain
    }

    /// What a layer speaks with this identity, unless it is told to be sealed.
    pub(crate) fn implied_protocol(&self) -> Protocol {
        if self.check_for_standard().is_ok() {
            Protocol::Standard
        } else {
            Protocol::Sealed
        }
    }

    /// Fails unless HTTPsec/1.0 can use the key.
    pub(crate) fn check_for_standard(&self) -> Result<(), Error> {
        let usable = self.certificate().public_key().kind().check_for_standard();
        usable.map_err(|cause| {
            let message = format_args!("{} cannot be used: {cause}", self.id());
            Error::new(ErrorKind::Unsupported, message)
        })
    }

    /// Whether both have the same id, certificates and key, so that they may share tokens.
    pub(crate) fn is_same(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
            || (self.id() == other.id() && self.0.chain == other.0.chain && self.has_key_of(other))
    }

    /// Whether two identities with the same certificate are known to hold the same private key.
    ///
    /// A local key was checked against its certificate. A remote key was not, and anyone can pair
    /// one with a certificate, so it equals only itself.
    fn has_key_of(&self, other: &Self) -> bool {
        match (&self.0.key, &other.0.key) {
            (Key::Local { .. }, Key::Local { .. }) => true,
            (Key::Remote(own), Key::Remote(other)) => Arc::ptr_eq(own, other),
            _ => false,
        }
    }

    /// The values of the `id` and `certificate` directives of HTTPsec/1.0. If the message cannot
    /// have a body, a certificate that was meant for the body goes in the header.
    pub(crate) fn directives(&self, can_have_body: bool) -> (&PeerId, Option<&str>) {
        let certificate = match &self.0.delivery {
            CertificateDelivery::PriorKnowledge => None,
            CertificateDelivery::EntityBody if can_have_body => Some(certificate::ENTITY_BODY),
            CertificateDelivery::EntityBody | CertificateDelivery::DataUri => {
                Some(&*self.0.data_uri)
            }
            CertificateDelivery::Url(url) => Some(url.as_str()),
        };
        (self.id(), certificate)
    }

    /// The body of an initialization message, if the certificate goes there. A single certificate
    /// is sent as DER, and a chain as PEM.
    pub(crate) fn entity_body(&self) -> Option<Vec<u8>> {
        if self.0.delivery != CertificateDelivery::EntityBody {
            return None;
        }
        if let [only] = self.chain() {
            return Some(only.as_der().to_vec());
        }
        let pem: String = self.chain().iter().map(Certificate::to_pem).collect();
        Some(pem.into_bytes())
    }

    /// Signs `message`.
    ///
    /// A local key does its work within this call, and a remote key does it in the returned future.
    /// So call this on a worker, and await the future outside the worker.
    pub(crate) fn sign(&self, message: &[u8]) -> BoxFuture<'static, Result<Vec<u8>, Error>> {
        match &self.0.key {
            Key::Local { credentials, rsa } => {
                let signed = match rsa {
                    Some(rsa) => rsa.sign(message),
                    None => signature::sign(credentials.private_key(), message),
                };
                let signed = signed
                    .map_err(|_| Error::new(ErrorKind::Unavailable, "the key could not sign"));
                Box::pin(ready(signed))
            }
            Key::Remote(key) => {
                let operation = key.clone().sign(message.to_vec());
                Box::pin(await_remote("sign", operation))
            }
        }
    }

    /// Decrypts the `auth` directive of an HTTPsec/1.0 responder. Call it as you would
    /// [`sign`](Self::sign).
    pub(crate) fn decrypt(
        &self,
        auth: &[u8],
    ) -> BoxFuture<'static, Result<Zeroizing<Vec<u8>>, Error>> {
        match &self.0.key {
            Key::Local { rsa, .. } => {
                let secret = match rsa {
                    Some(rsa) => rsa.decrypt(auth),
                    None => Err(Failed),
                };
                Box::pin(ready(secret.map_err(|_| self.encrypted_to_another_key())))
            }
            Key::Remote(key) => {
                let operation = key.clone().decrypt(auth.to_vec());
                Box::pin(async { await_remote("decrypt", operation).await.map(Zeroizing::new) })
            }
        }
    }

    fn encrypted_to_another_key(&self) -> Error {
        let key = self.fingerprint();
        let id = self.id();
        let message = format_args!("the responder holds another key than {key} for {id}");
        Error::new(ErrorKind::BadKeyExchange, message)
    }
}

impl fmt::Debug for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Identity")
            .field("id", self.id())
            .field("key", self.certificate().public_key())
            .finish_non_exhaustive()
    }
}

/// The first of the certificate's names that can be an id.
fn default_id(certificate: &Certificate) -> Result<PeerId, pki::Error> {
    if let Some(id) = PeerId::named_by(certificate).into_iter().next() {
        return Ok(id);
    }
    let names = certificate.names();
    let message = format_args!(
        "none of the certificate's names {names:?} can be an id; give one (`--id`, or \
         `Identity::with_id`)"
    );
    Err(pki::Error::new(pki::ErrorKind::Missing, message))
}

/// A private key that this process cannot read.
///
/// In sealed HTTPsec each end signs once for each handshake. In HTTPsec/1.0 a responder signs, and
/// a requester decrypts. A call gets 10 seconds.
pub trait RemoteKey: Send + Sync + 'static {
    /// Signs `message`, which is not hashed yet.
    ///
    /// | Key | Signature |
    /// |---|---|
    /// | RSA | RSASSA-PSS: SHA-256, MGF1 with SHA-256, and a salt of 32 bytes |
    /// | P-256, P-384 | ECDSA with SHA-256 or SHA-384, in ASN.1 DER |
    /// | Ed25519 | Ed25519 |
    fn sign(&self, message: &[u8]) -> impl Future<Output = Result<Vec<u8>, BoxError>> + Send;

    /// Decrypts with RSAES-OAEP: SHA-1, MGF1 with SHA-1, and no label. Only a requester of
    /// HTTPsec/1.0 needs this, and by default it fails.
    fn decrypt(&self, ciphertext: &[u8]) -> impl Future<Output = Result<Vec<u8>, BoxError>> + Send {
        let _ = ciphertext;
        ready(Err(
            "it can only sign, and a requester of HTTPsec/1.0 must decrypt; use sealed HTTPsec"
                .into(),
        ))
    }
}

/// A call of a remote key. It owns the key and its input, so that it can leave the worker that made
/// it.
type Operation = BoxFuture<'static, Result<Vec<u8>, BoxError>>;

/// [`RemoteKey`] as a trait object.
trait DynRemoteKey: Send + Sync {
    fn sign(self: Arc<Self>, message: Vec<u8>) -> Operation;
    fn decrypt(self: Arc<Self>, ciphertext: Vec<u8>) -> Operation;
}

impl<K: RemoteKey> DynRemoteKey for K {
    fn sign(self: Arc<Self>, message: Vec<u8>) -> Operation {
        Box::pin(async move { RemoteKey::sign(&*self, &message).await })
    }

    fn decrypt(self: Arc<Self>, ciphertext: Vec<u8>) -> Operation {
        Box::pin(async move { RemoteKey::decrypt(&*self, &ciphertext).await })
    }
}

/// Waits for a remote key, within its time limit. `verb` names the operation in the error.
async fn await_remote(verb: &str, operation: Operation) -> Result<Vec<u8>, Error> {
    within(REMOTE_TIMEOUT, operation).await.map_err(|cause| {
        let message = format_args!("the remote key could not {verb}");
        Error::new(ErrorKind::Unavailable, message).caused_by(cause)
    })
}
