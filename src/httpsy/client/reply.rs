//! Reads the answer to an upgrade request.
//!
//! It reads a line at a time and stops at the end of the head, because the bytes that follow belong
//! to the next protocol on the connection.

use std::io;

use http::{StatusCode, Uri};
use tokio::io::{AsyncBufRead, AsyncBufReadExt, AsyncReadExt};

use crate::error::RedactedUrl;
use crate::httpsy::{HttpsyUrl, Locator, is_tls_token};

/// The most bytes that a server can make the client read as an answer, interim responses included.
const MAX_LEN: u64 = 16 << 10;
/// The most header lines in one response.
const MAX_HEADERS: usize = 64;

/// A server's answer to an upgrade request.
pub(crate) enum Reply {
    /// A 101 whose `Upgrade` header names TLS.
    Switching,
    /// A 3xx, with the locators in its `Location`. There is at least one.
    Redirect(Vec<Locator>),
    /// Any other response. If it has a body, that is left unread.
    Other { status: StatusCode, has_body: bool },
}

impl Reply {
    /// Reads the head of a response, skipping interim ones such as `100 Continue`.
    pub(crate) async fn read(stream: &mut (impl AsyncBufRead + Unpin)) -> io::Result<Self> {
        let mut stream = stream.take(MAX_LEN);
        let mut head = Vec::new();
        loop {
            let line_start = head.len();
            if stream.read_until(b'\n', &mut head).await? == 0 {
                return Err(invalid(match stream.limit() {
                    0 => format!("its answer is over the limit of {MAX_LEN} bytes"),
                    _ => "it closed the connection without a whole answer".into(),
                }));
            }

            // A blank line ends the head. The first line is parsed too, so that another protocol's
            // greeting fails at once.
            let is_blank = head[line_start..].trim_ascii().is_empty();
            if line_start == 0 || is_blank {
                match Self::parse(&head)? {
                    Some(Self::Other { status, .. }) if status.is_informational() => head.clear(),
                    Some(reply) => return Ok(reply),
                    None => {}
                }
            }
        }
    }

    /// Returns `None` if `head` is sound so far, but not complete.
    fn parse(head: &[u8]) -> io::Result<Option<Self>> {
        let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
        let mut response = httparse::Response::new(&mut headers);
        let progress = response
            .parse(head)
            .map_err(|error| invalid(format!("its answer is not HTTP/1.1 ({error})")))?;
        if progress.is_partial() {
            return Ok(None);
        }

        let status = response
            .code
            .and_then(|code| StatusCode::from_u16(code).ok())
            .ok_or_else(|| invalid("its answer has no status".into()))?;
        Self::from_head(status, response.headers).map(Some)
    }

    fn from_head(status: StatusCode, headers: &[httparse::Header<'_>]) -> io::Result<Self> {
        let values = |name: &'static str| {
            headers
                .iter()
                .filter(move |header| header.name.eq_ignore_ascii_case(name))
                .map(|header| header.value)
        };

        if status == StatusCode::SWITCHING_PROTOCOLS {
            let mut protocols = values("upgrade").flat_map(|line| line.split(|byte| *byte == b','));
            if !protocols.any(|protocol| is_tls_token(protocol.trim_ascii())) {
                return Err(invalid("it switched to a protocol other than TLS".into()));
            }
            return Ok(Self::Switching);
        }

        if status.is_redirection()
            && let Some(location) = values("location").next()
        {
            return Self::redirect(&String::from_utf8_lossy(location));
        }

        let has_body = values("transfer-encoding").next().is_some()
            || values("content-length").any(|len| len != b"0");
        Ok(Self::Other { status, has_body })
    }

    fn redirect(location: &str) -> io::Result<Self> {
        match locators_in(location) {
            Some(locators) if !locators.is_empty() => Ok(Self::Redirect(locators)),
            _ => Err(invalid(format!(
                "it redirected to \"{}\", which is no http or httpsy URL with a locator",
                RedactedUrl(location)
            ))),
        }
    }
}

/// The locators of a redirect's target. Its key-id and its path are ignored, so that a redirectory
/// cannot change which server or which resource the client asks for.
fn locators_in(location: &str) -> Option<Vec<Locator>> {
    if let Ok(url) = location.parse::<HttpsyUrl>() {
        return Some(url.locators().to_vec());
    }

    let url: Uri = location.parse().ok()?;
    if url.scheme_str() != Some("http") {
        return None;
    }
    let locator = url.authority()?.as_str().parse().ok()?;
    Some(vec![locator])
}

fn invalid(message: String) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, message)
}
