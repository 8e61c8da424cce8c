//! What the server subcommands share: listening, timeouts, reloading and draining.

mod connection;
mod lifecycle;
mod listener;
pub(crate) mod monitor;
mod service;
pub(crate) mod signals;
mod supervisor;
#[cfg(unix)]
mod unix;

use connection::{SILENCE_TIMEOUT, accept};
pub(crate) use lifecycle::{ListenArgs, Server};
pub(crate) use listener::{Access, Listener};
pub(crate) use service::{App, app};
