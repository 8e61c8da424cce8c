//! What the two benchmarks share.
#![allow(dead_code, reason = "each uses a part")]

pub(crate) mod certificates;
pub(crate) mod exchange;
pub(crate) mod gcm;
pub(crate) mod loopback;
pub(crate) mod race;
pub(crate) mod tokens;

pub(crate) static KIB: [u8; 1024] = [b'x'; 1024];

pub(crate) fn runtime() -> tokio::runtime::Runtime {
    tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .unwrap()
}

/// Whether the command line names this group, or none.
pub(crate) fn is_wanted(group: &str) -> bool {
    let names: Vec<_> = std::env::args()
        .skip(1)
        .filter(|name| !name.starts_with('-'))
        .collect();
    names.is_empty() || names.iter().any(|name| name == group)
}

/// The `index`th of a fixed sequence of scattered numbers.
pub(crate) fn scattered(index: u64) -> u64 {
    let once = (index ^ 0x5555_5555).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    (once ^ once >> 32)
        .wrapping_mul(0xd6e8_feb8_6659_fd93)
        .rotate_left(32)
}
