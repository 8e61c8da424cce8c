//! The subcommands, a file or a folder for each.

pub(crate) mod connect;
pub(crate) mod fetch;
pub(crate) mod gateway;
pub(crate) mod inspect;
pub(crate) mod keygen;
pub(crate) mod link;
pub(crate) mod redirectory;
pub(crate) mod revoke;
pub(crate) mod store;
