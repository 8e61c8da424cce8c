use std::fmt;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::str::FromStr;

use rustls::pki_types::ServerName;

use crate::ParseError;

const DEFAULT_PORT: u16 = 80;
const MAX_IN_LIST: usize = 32;

/// A hint of where a server or a redirectory is: `host`, `host:port` or `[ipv6]:port`. The default
/// port is 80.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Locator {
    host: ServerName<'static>,
    /// As it was given, since an HTTPS client reads a missing one as 443.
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

    pub(super) fn parse_list<'a>(
        items: impl Iterator<Item = &'a str>,
    ) -> Result<Vec<Self>, ParseError> {
        let parse = |(index, item): (usize, &str)| match index < MAX_IN_LIST {
            true => item.parse(),
            false => Err(ParseError::new(
                "usable",
                item,
                format_args!("a list has {MAX_IN_LIST} locators at most"),
            )),
        };
        items.enumerate().map(parse).collect()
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
        let (host, port) = text
            .rsplit_once(':')
            .filter(|_| !text.ends_with(']'))
            .unwrap_or((text, ""));
        let host = match host
            .strip_prefix('[')
            .and_then(|host| host.strip_suffix(']'))
        {
            Some(address) => address
                .parse::<Ipv6Addr>()
                .ok()
                .map(|address| IpAddr::V6(address).into()),
            None => ServerName::try_from(host.to_ascii_lowercase())
                .ok()
                .filter(|_| !host.contains(':')),
        };
        let number = || {
            port.parse()
                .ok()
                .filter(|_| !port.starts_with('+'))
                .ok_or_else(|| invalid("the port is not a number up to 65535"))
        };
        Ok(Self {
            host: host.ok_or_else(|| {
                invalid("expected a host name, an IPv4 address or an IPv6 address in brackets")
            })?,
            port: if port.is_empty() {
                None
            } else {
                Some(number()?)
            },
        })
    }
}

impl fmt::Display for Locator {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.host.to_str() {
            host if host.contains(':') => write!(f, "[{host}]")?,
            host => f.write_str(&host)?,
        }
        self.port.map_or(Ok(()), |port| write!(f, ":{port}"))
    }
}

impl fmt::Debug for Locator {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Locator({self})")
    }
}
