//! The groups of flags that several subcommands share.
//!
//! Each group also turns its flags into the library's types: [`keys`] into an identity, [`trust`]
//! and [`authorities`] into a trust, and [`limits`] into limits on bodies. [`requester`] combines
//! them into a client layer.
//!
//! clap shows doc comments in `--help`, so the groups' structs have plain comments or none.

pub(crate) mod authorities;
pub(crate) mod keys;
pub(crate) mod limits;
pub(crate) mod requester;
pub(crate) mod trust;
