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

/// A file that `tests/fixtures/links/make.sh` made.
pub(crate) fn link_file(name: &str) -> Vec<u8> {
    std::fs::read(fixture(&format!("links/{name}"))).unwrap()
}

/// What another tool says of such a file.
pub(crate) fn hash_of(kind: &str, name: &str) -> String {
    let hashes = String::from_utf8(link_file("hashes")).unwrap();
    let start = format!("{kind} {name} ");
    hashes
        .lines()
        .find_map(|line| line.strip_prefix(&start))
        .unwrap()
        .to_owned()
}

/// The key of `NAME.key` there, with these certificates.
pub(crate) fn link_credentials(name: &str, chain: &[&str]) -> tower_httpsec::pki::Credentials {
    let chain: Vec<u8> = [name]
        .iter()
        .chain(chain)
        .flat_map(|name| link_file(&format!("{name}.crt")))
        .collect();
    tower_httpsec::pki::Credentials::from_bytes(link_file(&format!("{name}.key")), chain).unwrap()
}
