//! This crate beside its peers, and beside the cost of its cryptography. `docs/performance.md`
//! explains each row.
//!
//!     cargo bench --all-features --bench peers [-- GROUP...]

use std::time::Duration;

use tower_httpsec::httpsec::Group;

#[path = "../common/mod.rs"]
mod common;
mod hashing;
mod network;
mod signers;
mod stream;
mod tls;

use common::exchange::{client, exchanging, sealed_client, sealed_server, server};
use common::gcm;
use common::race::{Clock, race, repeating};
use common::tokens::Spread;
use tls::Pki;

type Rows = Vec<(&'static str, f64)>;

fn main() {
    let groups: [(_, fn() -> Rows); 12] = [
        ("sealed-exchange", sealed_exchange),
        ("sealed-handshake", sealed_handshake),
        ("sealed-loopback", sealed_loopback),
        ("sealed-bulk", sealed_bulk),
        ("sealed-stream", sealed_stream),
        ("exchange", exchange),
        ("handshake", handshake),
        ("loopback", loopback),
        ("bulk", bulk),
        ("tokens", tokens),
        ("httpsy", httpsy),
        ("store", store),
    ];
    let wanted = groups
        .into_iter()
        .filter(|(name, _)| common::is_wanted(name));
    let rows: Rows = wanted
        .inspect(|(name, _)| println!("{name}:"))
        .flat_map(|(_, run)| run())
        .collect();
    println!();
    rows.iter()
        .for_each(|(name, ratio)| println!("{name} {ratio:.3}"));
}

fn sealed_exchange() -> Rows {
    let [ours, floor, hawk] = race(
        Clock::Wall,
        [
            ("sealed", exchanging(sealed_client(), sealed_server())),
            ("its salts, HMACs, keys and AES-GCM", gcm::floor()),
            ("hawk", signers::hawk()),
        ],
    );
    vec![
        ("sealed_exchange_vs_floor", ours.over(&floor)),
        ("sealed_exchange_vs_hawk", ours.over(&hawk)),
    ]
}

fn sealed_handshake() -> Rows {
    // No arrangement is kept, so each exchange begins with a handshake.
    let [ours, mutual_tls] = race(
        Clock::Cpu,
        [
            (
                "sealed, CPU",
                exchanging(
                    sealed_client().pool_max_age(Duration::ZERO),
                    sealed_server(),
                ),
            ),
            (
                "rustls, mutual TLS 1.3, CPU",
                tls::mutual_handshake(Pki::modern()),
            ),
        ],
    );
    vec![("sealed_handshake_vs_mtls", ours.over(&mutual_tls))]
}

fn sealed_loopback() -> Rows {
    let [ours, floor, tls] = race(
        Clock::Wall,
        [
            (
                "axum and hyper, sealed",
                network::httpsec(sealed_client(), sealed_server()),
            ),
            (
                "with only its primitives and outer headers",
                network::sealed_floor(),
            ),
            ("over rustls", network::tls()),
        ],
    );
    vec![
        ("sealed_loopback_vs_tls", tls.over(&ours)),
        ("loopback_floor_vs_tls", tls.over(&floor)),
    ]
}

fn sealed_bulk() -> Rows {
    let [ours, gcm] = race(
        Clock::Wall,
        [
            (
                "1 MiB sealed and opened",
                hashing::httpsec(sealed_client(), sealed_server()),
            ),
            ("AES-256-GCM of 1 MiB, both ways", repeating(gcm::bulk(64))),
        ],
    );
    vec![("sealed_bulk_vs_gcm", gcm.over(&ours))]
}

fn sealed_stream() -> Rows {
    let [ours, tls] = race(
        Clock::Wall,
        [
            ("1 MiB of a long body, sealed", stream::sealed()),
            ("over rustls", stream::tls()),
        ],
    );
    vec![("sealed_stream_vs_tls", tls.over(&ours))]
}

fn exchange() -> Rows {
    let [ours, floor, hawk, hmac, ed25519] = race(
        Clock::Wall,
        [
            ("HTTPsec", exchanging(client(), server())),
            ("4 SHA-256 of 1 KiB and 4 HMAC of 256 B", hashing::floor()),
            ("hawk", signers::hawk()),
            ("httpsig-hyper, hmac-sha256", signers::httpsig_hmac()),
            ("httpsig-hyper, ed25519", signers::httpsig_ed25519()),
        ],
    );
    vec![
        ("exchange_vs_floor", ours.over(&floor)),
        ("exchange_vs_hawk", ours.over(&hawk)),
        ("exchange_vs_httpsig_hmac", ours.over(&hmac)),
        ("exchange_vs_httpsig_ed25519", ours.over(&ed25519)),
    ]
}

fn handshake() -> Rows {
    // No arrangement is kept, so each exchange begins with an initialization.
    let initializing = |group| {
        exchanging(
            client().groups([group]).pool_max_age(Duration::ZERO),
            server(),
        )
    };
    let [x25519, group14, mutual_tls] = race(
        Clock::Cpu,
        [
            ("HTTPsec, x25519, CPU", initializing(Group::X25519)),
            ("HTTPsec, rfc3526#14, CPU", initializing(Group::Modp14)),
            (
                "rustls, mutual TLS 1.3, CPU",
                tls::mutual_handshake(Pki::new()),
            ),
        ],
    );
    vec![
        ("handshake_vs_mtls", x25519.over(&mutual_tls)),
        ("group14_vs_mtls", group14.over(&mutual_tls)),
    ]
}

fn loopback() -> Rows {
    let [ours, bare] = race(
        Clock::Wall,
        [
            (
                "axum and hyper, both layers",
                network::httpsec(client(), server()),
            ),
            ("bare", network::bare()),
        ],
    );
    vec![("loopback_vs_bare", bare.over(&ours))]
}

fn bulk() -> Rows {
    let [httpsec, crypto_url, sha256] = race(
        Clock::Wall,
        [
            (
                "HTTPsec, 1 MiB protected and verified",
                hashing::httpsec(client(), server()),
            ),
            ("crypto URL, 1 MiB verified", hashing::crypto_url()),
            ("SHA-256 of 1 MiB", hashing::plain()),
        ],
    );
    // Each end hashes the body.
    vec![
        ("bulk_vs_sha256", 2.0 * sha256.over(&httpsec)),
        ("crypto_url_vs_sha256", sha256.over(&crypto_url)),
    ]
}

fn tokens() -> Rows {
    let over = |len| exchanging(client(), server().token_store(Spread::over(len)));
    let [many, few] = race(
        Clock::Wall,
        [
            ("over 1,000,000 tokens", over(1_000_000)),
            ("over 1,000", over(1000)),
        ],
    );
    vec![("tokens_1m_vs_1k", many.over(&few))]
}

fn httpsy() -> Rows {
    let [ours, plain] = race(
        Clock::Wall,
        [
            ("after the upgrade", network::httpsy()),
            ("plain rustls", network::tls()),
        ],
    );
    vec![("httpsy_vs_tls", plain.over(&ours))]
}

fn store() -> Rows {
    let dir = tempfile::tempdir().unwrap();
    let [ours, bare] = race(
        Clock::Wall,
        [
            ("100,000 certificates in SQLite", network::store(dir.path())),
            ("fixed bytes", network::fixed_bytes()),
        ],
    );
    vec![("store_vs_bare", bare.over(&ours))]
}
