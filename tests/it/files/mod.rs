//! Key, certificate and list files as people have them. `tests/fixtures/keys/make.sh` made the
//! samples.

use std::fs;

use tower_httpsec::pki::{Credentials, ErrorKind, Fingerprint, Reader};
use tower_httpsec::{HttpsecClientLayer, HttpsecServerLayer, Identity, Trust};

use crate::support::*;

mod brought;
mod formats;
mod mistakes;
mod saving;

const DAVE: &str = "dave.example.com";

/// In the server's reason when it knows no key for a peer's id.
const UNKNOWN_ID: &str = "is not a trusted peer";
/// In the server's reason when it knows another key for a peer's id.
const WRONG_KEY: &str = "presented key";

fn sample(name: &str) -> String {
    fixture(&format!("keys/{name}"))
}

fn sample_text(name: &str) -> String {
    fs::read_to_string(sample(name)).unwrap()
}

/// The fingerprint of dave's key, as openssl computed it.
fn daves_fingerprint() -> Fingerprint {
    sample_text("dave.sha256").parse().unwrap()
}

fn dave() -> Identity {
    Identity::from_files(sample("dave.key"), sample("dave.crt")).unwrap()
}

fn with_password() -> Reader {
    Reader::new().password_file(sample("password")).unwrap()
}

/// Asserts that `credentials` have dave's key and certificate, and a chain with these names.
#[track_caller]
fn assert_is_daves(credentials: &Credentials, chain: &[&str]) {
    assert_eq!(
        credentials.private_key().public_key().fingerprint(),
        daves_fingerprint()
    );
    assert_eq!(
        credentials.certificate().as_der(),
        fs::read(sample("dave.der")).unwrap()
    );
    assert_eq!(
        Vec::from_iter(credentials.chain().iter().map(|found| found.names()[0])),
        chain
    );
}

/// Has `identity` call a server with `trust`, and returns the server's reason if it refuses.
async fn verdict(trust: &Trust, identity: Identity) -> Result<(), String> {
    let wire = Wire::to(HttpsecServerLayer::new(alice(), trust.clone()));
    let client = HttpsecClientLayer::new(identity, trusting(&alice()));
    wire.ping(&client).await.map_err(|_| wire.last().reason())
}

async fn admits(trust: &Trust, identity: Identity) {
    verdict(trust, identity).await.unwrap();
}

/// Asserts that a server with `trust` refuses `identity`, with `cause` in its reason.
async fn refuses(trust: &Trust, identity: Identity, cause: &str) {
    assert_has(verdict(trust, identity).await.expect_err(cause), cause);
}
