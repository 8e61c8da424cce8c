//! alice responds, bob requests, and carol is the third party.

use std::sync::LazyLock;

use tower_httpsec::httpsec::PeerId;
use tower_httpsec::{HttpsecClientLayer, HttpsecServerLayer, Identity, Trust};

pub(crate) const ALICE: &str = "alice.example.com";
pub(crate) const BOB: &str = "bob.example.com";
pub(crate) const CAROL: &str = "carol.example.com";

pub(crate) fn vector(name: &str) -> String {
    format!("{}/tests/vectors/{name}", env!("CARGO_MANIFEST_DIR"))
}

pub(crate) fn fixture(name: &str) -> String {
    format!("{}/tests/fixtures/{name}", env!("CARGO_MANIFEST_DIR"))
}

pub(crate) fn alice() -> Identity {
    Identity::from_files(vector("alice.key"), vector("alice.crt")).unwrap()
}

pub(crate) fn bob() -> Identity {
    Identity::from_files(vector("bob.key"), vector("bob.crt")).unwrap()
}

pub(crate) fn carol() -> Identity {
    static CAROL_: LazyLock<Identity> = LazyLock::new(|| Identity::generate(CAROL).unwrap());
    CAROL_.clone()
}

/// carol's key under another's id.
pub(crate) fn impostor(name: &str) -> Identity {
    Identity::with_id(id(name), carol().credentials().unwrap().clone()).unwrap()
}

pub(crate) fn id(text: &str) -> PeerId {
    text.parse().unwrap()
}

pub(crate) fn trusting(peer: &Identity) -> Trust {
    Trust::key(peer.id().clone(), peer.certificate().public_key())
}

pub(crate) fn server() -> HttpsecServerLayer {
    HttpsecServerLayer::new(alice(), trusting(&bob()))
}

pub(crate) fn client() -> HttpsecClientLayer {
    HttpsecClientLayer::new(bob(), trusting(&alice()))
}
