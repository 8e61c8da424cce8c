//! What the server subcommands share: listening, timeouts, reloading and draining.
//!
//! A command turns its [`ListenArgs`] into a [`Server`], and gives [`Server::run`] a service and a
//! function that reloads its settings.
//!
//! - [`lifecycle`] has those steps: bind, announce, serve and drain.
//! - [`listener`] accepts connections over TCP, or on a Unix socket with the help of `unix`.
//! - [`connection`] speaks HTTP on each connection, and passes its requests to the [`service`].
//! - [`supervisor`] waits for [`signals`]. It reloads on SIGHUP, and drains on SIGTERM or SIGINT.
//! - [`monitor`] adds an admin port and an access log, for `gateway` and `connect`.

mod connection;
mod lifecycle;
mod listener;
pub(crate) mod monitor;
mod service;
pub(crate) mod signals;
mod supervisor;
#[cfg(unix)]
mod unix;

pub(crate) use lifecycle::{ListenArgs, Server};
pub(crate) use listener::{Access, Listener};
pub(crate) use service::{App, app};
