//! HTTPsec between our two layers.

mod allow;
mod bodies;
mod certificates;
mod exchange;
mod identities;
mod initialization;
mod pool;
mod restarts;
mod shifting;
pub(crate) mod streams;
mod tampering;
mod tokens;
mod trust;
