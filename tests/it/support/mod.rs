//! What the tests share.
#![allow(
    dead_code,
    unused_imports,
    reason = "which helpers are used depends on the features"
)]

use std::error::Error;
use std::fmt::Debug;
use std::time::Duration;

mod ca;
mod feed;
mod http;
mod peers;
#[cfg(unix)]
mod postgres;
mod process;
#[cfg(unix)]
mod proxies;
mod services;
mod wire;

pub(crate) use {self::http::*, ca::*, feed::*, peers::*, process::*, services::*, wire::*};
#[cfg(unix)]
pub(crate) use {postgres::*, proxies::*};

/// An error and its sources, on one line.
pub(crate) fn causes(error: &(dyn Error + 'static)) -> String {
    std::iter::successors(Some(error), |error| (*error).source())
        .map(ToString::to_string)
        .collect::<Vec<_>>()
        .join(": ")
}

#[track_caller]
pub(crate) fn assert_has(text: impl AsRef<str>, expected: &str) {
    assert!(
        text.as_ref().contains(expected),
        "expected {expected:?} in: {}",
        text.as_ref()
    );
}

/// The error, which must have `expected` in its text or its sources'.
#[track_caller]
pub(crate) fn fails<T: Debug, E: Error + 'static>(result: Result<T, E>, expected: &str) -> E {
    let error = result.expect_err(expected);
    assert_has(causes(&error), expected);
    error
}

/// Turns a hang into a failure. The limit is far above what any machine needs, and measures
/// nothing.
pub(crate) async fn promptly<T>(work: impl Future<Output = T>) -> T {
    tokio::time::timeout(Duration::from_secs(20), work)
        .await
        .expect("it hung")
}

pub(crate) async fn eventually(mut is_done: impl AsyncFnMut() -> bool) {
    promptly(async {
        while !is_done().await {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    })
    .await;
}

/// Bytes that do not repeat in any way that would hide a misplaced piece.
pub(crate) fn noise(len: usize) -> Vec<u8> {
    (0..len as u32)
        .map(|at| (at.wrapping_mul(2_654_435_761) >> 24) as u8)
        .collect()
}

/// The same cases on every run.
pub(crate) fn seeded() -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(1);
    proptest::test_runner::Config {
        cases: 2000,
        rng_seed,
        failure_persistence: None,
        ..Default::default()
    }
}
