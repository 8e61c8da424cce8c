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

fn sample(name: &str) -> String {
    fixture(&format!("keys/{name}"))
}

fn sample_text(name: &str) -> String {
    fs::read_to_string(sample(name)).unwrap()
}

/// As openssl computed it.
fn daves_fingerprint() -> Fingerprint {
    sample_text("dave.sha256").parse().unwrap()
}

fn dave() -> Identity {
    Identity::from_files(sample("dave.key"), sample("dave.crt")).unwrap()
}

fn with_password() -> Reader {
    Reader::new().password_file(sample("password")).unwrap()
}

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

async fn admits(trust: Trust, identity: Identity) -> bool {
    let client = HttpsecClientLayer::new(identity, trusting(&alice()));
    Wire::to(HttpsecServerLayer::new(alice(), trust))
        .ping(&client)
        .await
        .is_ok()
}
