//! The hints in an HTTPSY URL of where its server may be found.

use std::fmt;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::str::FromStr;

use rustls::pki_types::ServerName;

use crate::ParseError;

const DEFAULT_PORT: u16 = 80;
/// The most locators in one URL, redirect or entry of a redirectory. Each may cost a client a
/// connection.
const MAX_IN_LIST: usize = 32;

/// A hint of where a server or a redirectory is: `host`, `host:port` or `[ipv6]:port`. The default
/// port is 80.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Locator {
    host: ServerName<'static>,
    /// `None` if no port was given. It is then not printed either, because an HTTPS client takes a
    /// missing port for 443 and not for 80.
    port: Option<u16>,
}

impl Locator {
    /// The name in lower case, or the address without brackets.
    pub fn host(&self) -> String {
        self.host.to_str().into_owned()
    }

    /// The port to connect to.
    pub fn port(&self) -> u16 {
        self.port.unwrap_or(DEFAULT_PORT)
    }

    pub(super) fn server_name(&self) -> ServerName<'static> {
        self.host.clone()
    }

    /// Parses each item as a locator, and refuses a list of more than [`MAX_IN_LIST`].
    pub(super) fn parse_list<'a>(
        items: impl Iterator<Item = &'a str>,
    ) -> Result<Vec<Self>, ParseError> {
        let mut locators = Vec::new();
        for item in items {
            if locators.len() == MAX_IN_LIST {
                return Err(ParseError::new(
                    "usable",
                    item,
                    format_args!("a list has {MAX_IN_LIST} locators at most"),
                ));
            }
            locators.push(item.parse()?);
        }
        Ok(locators)
    }

    /// Writes `locators` with commas between them, as in a URL.
    pub(super) fn format_list(locators: &[Self]) -> String {
        let items: Vec<_> = locators.iter().map(Self::to_string).collect();
        items.join(",")
    }
}

impl From<SocketAddr> for Locator {
    fn from(address: SocketAddr) -> Self {
        Self {
            host: address.ip().into(),
            port: Some(address.port()),
        }
    }
}

impl FromStr for Locator {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let invalid = |cause| ParseError::new("a locator", text, cause);

        // In `[::1]`, the last colon belongs to the address.
        let (host, port) = match text.rsplit_once(':') {
            Some(parts) if !text.ends_with(']') => parts,
            _ => (text, ""),
        };
        let host = parse_host(host).ok_or_else(|| {
            invalid("expected a host name, an IPv4 address or an IPv6 address in brackets")
        })?;
        if port.is_empty() {
            return Ok(Self { host, port: None });
        }

        // Rust's parser allows a sign, and a URL does not.
        match port.parse() {
            Ok(number) if !port.starts_with('+') => Ok(Self {
                host,
                port: Some(number),
            }),
            _ => Err(invalid("the port is not a number up to 65535")),
        }
    }
}

/// Reads a DNS name, an IPv4 address, or an IPv6 address in brackets.
fn parse_host(host: &str) -> Option<ServerName<'static>> {
    if let Some(rest) = host.strip_prefix('[')
        && let Some(address) = rest.strip_suffix(']')
    {
        let address: Ipv6Addr = address.parse().ok()?;
        return Some(IpAddr::V6(address).into());
    }
    // `ServerName` would accept an IPv6 address without its brackets.
    if host.contains(':') {
        return None;
    }
    ServerName::try_from(host.to_ascii_lowercase()).ok()
}

impl fmt::Display for Locator {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.host.to_str() {
            host if host.contains(':') => write!(f, "[{host}]")?,
            host => f.write_str(&host)?,
        }
        if let Some(port) = self.port {
            write!(f, ":{port}")?;
        }
        Ok(())
    }
}

impl fmt::Debug for Locator {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Locator({self})")
    }
}
