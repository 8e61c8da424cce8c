//! Reads the answer to an upgrade request, and not a byte more.

use std::io;

use http::{StatusCode, Uri};
use tokio::io::{AsyncBufRead, AsyncBufReadExt, AsyncReadExt};

use crate::error::Escaped;
use crate::httpsy::{HttpsyUrl, Locator, is_tls_token};
use crate::support::login;

/// For the whole answer, interim responses included.
const MAX_LEN: u64 = 16 << 10;
const MAX_HEADERS: usize = 64;

pub(crate) enum Reply {
    Switching,
    Redirect(Vec<Locator>),
    Other { status: StatusCode, has_body: bool },
}

impl Reply {
    pub(crate) async fn read(stream: &mut (impl AsyncBufRead + Unpin)) -> io::Result<Self> {
        let (mut stream, mut head) = (stream.take(MAX_LEN), Vec::new());
        loop {
            let start = head.len();
            if stream.read_until(b'\n', &mut head).await? == 0 {
                return Err(invalid(match stream.limit() {
                    0 => format!("its answer is over the limit of {MAX_LEN} bytes"),
                    _ => "it closed the connection without a whole answer".into(),
                }));
            }
            // The first line is parsed too, so that another protocol's greeting fails at once.
            if start == 0 || head[start..].trim_ascii().is_empty() {
                match Self::parse(&head)? {
                    Some(Self::Other { status, .. }) if status.is_informational() => head.clear(),
                    Some(reply) => return Ok(reply),
                    None => {}
                }
            }
        }
    }

    fn parse(head: &[u8]) -> io::Result<Option<Self>> {
        let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
        let mut response = httparse::Response::new(&mut headers);
        if response
            .parse(head)
            .map_err(|error| invalid(format!("its answer is not HTTP/1.1 ({error})")))?
            .is_partial()
        {
            return Ok(None);
        }
        let status = response
            .code
            .and_then(|code| StatusCode::from_u16(code).ok())
            .ok_or_else(|| invalid("its answer has no status".into()))?;
        let values = |name: &'static str| {
            response
                .headers
                .iter()
                .filter(move |header| header.name.eq_ignore_ascii_case(name))
                .map(|header| header.value)
        };
        Ok(Some(if status == StatusCode::SWITCHING_PROTOCOLS {
            if !values("upgrade")
                .flat_map(|line| line.split(|byte| *byte == b','))
                .any(|item| is_tls_token(item.trim_ascii()))
            {
                return Err(invalid("it switched to a protocol other than TLS".into()));
            }
            Self::Switching
        } else if let Some(location) = values("location")
            .next()
            .filter(|_| status.is_redirection())
        {
            let location = String::from_utf8_lossy(location);
            let unusable = || {
                invalid(format!(
                    "it redirected to \"{}\", which is no http or httpsy URL with a locator",
                    Escaped(&login::hide(&location))
                ))
            };
            Self::Redirect(
                locators_in(&location)
                    .filter(|locators| !locators.is_empty())
                    .ok_or_else(unusable)?,
            )
        } else {
            Self::Other {
                status,
                has_body: values("transfer-encoding").next().is_some()
                    || values("content-length").any(|len| len != b"0"),
            }
        }))
    }
}

/// A redirect gives locators and nothing else: its key-id and its path are ignored.
fn locators_in(location: &str) -> Option<Vec<Locator>> {
    if let Ok(url) = location.parse::<HttpsyUrl>() {
        return Some(url.locators().to_vec());
    }
    let url = location
        .parse::<Uri>()
        .ok()
        .filter(|url| url.scheme_str() == Some("http"))?;
    Some(vec![url.authority()?.as_str().parse().ok()?])
}

fn invalid(message: String) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, message)
}
