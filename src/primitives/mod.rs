//! The only module that names a cryptography crate.
//!
//! A feature chooses aws-lc-rs or ring as the `backend`. The two share an API, so most files are
//! written once. The operations that ring lacks are in `gaps`, which is one of two files with the
//! same items: `aws_lc_gaps.rs`, or `ring_gaps.rs` on RustCrypto's crates.

#[cfg(not(any(feature = "aws-lc-rs", feature = "ring")))]
compile_error!("tower-httpsec needs one of its features `aws-lc-rs` and `ring`");

use std::sync::{Arc, LazyLock};

#[cfg(feature = "aws-lc-rs")]
use aws_lc_rs as backend;
#[cfg(all(feature = "ring", not(feature = "aws-lc-rs")))]
use ring as backend;
use rustls::crypto::CryptoProvider;

#[cfg(feature = "httpsec")]
pub(crate) mod aead;
#[cfg(feature = "crypto-url")]
pub(crate) mod any_hash;
#[cfg_attr(feature = "aws-lc-rs", path = "aws_lc_gaps.rs")]
#[cfg_attr(not(feature = "aws-lc-rs"), path = "ring_gaps.rs")]
mod gaps;
pub(crate) mod hash;
#[cfg(feature = "httpsec")]
pub(crate) mod hybrid;
#[cfg(feature = "httpsec")]
pub(crate) mod mac;
#[cfg(feature = "httpsec")]
pub(crate) mod modp;
pub(crate) mod rsa;
#[cfg(feature = "httpsec")]
pub(crate) mod signature;
#[cfg(feature = "httpsec")]
pub(crate) mod symmetric;
#[cfg(feature = "httpsec")]
pub(crate) mod x25519;

/// An operation failed. No cause is given, since telling causes apart could help an attacker.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Failed;

/// Fills `bytes` from the system's generator, with a fresh call each time.
///
/// Nothing may be buffered in the process, or a machine that is restored from a snapshot would
/// repeat its salts. That rules out aws-lc-rs's `SystemRandom`, which despite its name keeps a
/// generator in each thread.
pub(crate) fn fill_random(bytes: &mut [u8]) {
    getrandom::fill(bytes).expect("the system's random number generator failed");
}

/// An array from [`fill_random`].
pub(crate) fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    fill_random(&mut bytes);
    bytes
}

/// The backend's rustls provider. It is always passed to rustls, whose process default panics in a
/// program that links two providers.
pub(crate) fn tls_provider() -> &'static Arc<CryptoProvider> {
    static PROVIDER: LazyLock<Arc<CryptoProvider>> =
        LazyLock::new(|| Arc::new(gaps::tls_provider()));
    &PROVIDER
}
