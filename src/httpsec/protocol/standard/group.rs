//! Key exchange (sections 4.2 and 4.5).

use std::fmt;
use std::str::FromStr;

use zeroize::Zeroizing;

use crate::ParseError;
use crate::httpsec::{Error, ErrorKind};
use crate::primitives::{Failed, modp, x25519};

const X25519_PUBLIC_LEN: usize = 32;

/// A Diffie-Hellman group. It prints and parses as the `group` directive does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Group {
    /// `x25519`: an addition to the specification's groups, and by far the fastest.
    X25519,
    /// `rfc3526#14`, of 2048 bits.
    Modp14,
    /// `rfc3526#15`, of 3072 bits.
    Modp15,
    /// `rfc3526#16`, of 4096 bits.
    Modp16,
    /// `rfc3526#17`, of 6144 bits.
    Modp17,
    /// `rfc3526#18`, of 8192 bits.
    Modp18,
}

impl Group {
    pub(super) const ALL: [Self; 6] = [
        Self::X25519,
        Self::Modp14,
        Self::Modp15,
        Self::Modp16,
        Self::Modp17,
        Self::Modp18,
    ];

    /// The value of the `group` directive.
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::X25519 => "x25519",
            Self::Modp14 => "rfc3526#14",
            Self::Modp15 => "rfc3526#15",
            Self::Modp16 => "rfc3526#16",
            Self::Modp17 => "rfc3526#17",
            Self::Modp18 => "rfc3526#18",
        }
    }

    /// The parameters of a MODP group, or `None` for X25519.
    fn modp(self) -> Option<&'static modp::Modp> {
        match self {
            Self::X25519 => None,
            Self::Modp14 => Some(&modp::GROUP_14),
            Self::Modp15 => Some(&modp::GROUP_15),
            Self::Modp16 => Some(&modp::GROUP_16),
            Self::Modp17 => Some(&modp::GROUP_17),
            Self::Modp18 => Some(&modp::GROUP_18),
        }
    }
}

impl FromStr for Group {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let group = Self::ALL.into_iter().find(|group| group.name() == text);
        group.ok_or_else(|| {
            ParseError::new(
                "a group",
                text,
                "expected x25519, or rfc3526#14 to rfc3526#18",
            )
        })
    }
}

impl fmt::Display for Group {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

/// One end's private key for one handshake. [`agree`](Self::agree) consumes it, so it cannot be
/// used twice.
pub(super) enum KeyShare {
    X25519(x25519::Secret),
    Modp(&'static modp::Modp, modp::Secret),
}

impl KeyShare {
    pub(super) fn generate(group: Group) -> Self {
        match group.modp() {
            None => Self::X25519(x25519::Secret::generate()),
            Some(group) => Self::Modp(group, modp::Secret::generate(group)),
        }
    }

    #[cfg(test)]
    pub(super) fn from_bytes(group: Group, private: &[u8]) -> Self {
        match group.modp() {
            None => Self::X25519(x25519::Secret::from_bytes(private)),
            Some(group) => Self::Modp(group, modp::Secret::from_bytes(group, private)),
        }
    }

    /// The public value, which goes in the `dh` directive.
    pub(super) fn public(&self) -> Vec<u8> {
        match self {
            Self::X25519(secret) => secret.public(),
            Self::Modp(_, secret) => secret.public(),
        }
    }

    /// Validates the peer's public value, and computes the Diffie-Hellman secret.
    pub(super) fn agree(self, theirs: &[u8]) -> Result<Zeroizing<Vec<u8>>, Error> {
        let agreed = match self {
            Self::X25519(_) if theirs.len() != X25519_PUBLIC_LEN => Err(Failed),
            Self::X25519(secret) => secret.agree(theirs),
            Self::Modp(group, secret) => group.element(theirs).map(|theirs| secret.agree(&theirs)),
        };
        agreed.map_err(|_| {
            Error::new(
                ErrorKind::BadKeyExchange,
                "the dh directive is not a valid key of the group",
            )
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn x25519_refuses_points_of_small_order_and_other_lengths() {
        let mut one = [0; 32];
        one[0] = 1;
        for bad in [&[0; 32][..], &one, &[9; 31], &[9; 33], &[]] {
            let error = KeyShare::generate(Group::X25519).agree(bad).unwrap_err();
            assert_eq!(error.kind(), ErrorKind::BadKeyExchange, "{bad:?}");
        }
    }
}
