//! The integration tests, as one program so that they link once. Everything listens on loopback.

mod cert_store;
#[cfg(all(feature = "cli", unix))]
mod cli;
mod crypto_url;
mod files;
mod httpsec;
mod httpsy;
mod lasting_trust;
mod manual;
mod revocation;
mod sealed;
mod stacks;
mod stored;
mod support;
