//! The groups of flags that several subcommands share.

pub(crate) mod authorities;
pub(crate) mod keys;
pub(crate) mod limits;
pub(crate) mod requester;
pub(crate) mod trust;
