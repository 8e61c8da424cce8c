//! The options that make the request. They mean what curl's do.

use std::io::Read;

use anyhow::{Context, Result, anyhow, ensure};
use http::header::{ACCEPT, AUTHORIZATION, CONTENT_LENGTH, CONTENT_TYPE, USER_AGENT};
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request, Uri};
use http_body::Body as _;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use tower_httpsec::httpsec::Body;

use super::data::{DataArgs, Kind};
use crate::client::Login;

/// What is escaped in a file's name: all but the unreserved characters of RFC 3986 section 2.3.
const ESCAPED_IN_NAME: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'.')
    .remove(b'_')
    .remove(b'~');

/// The largest `@FILE` of `-H` or `-w`, which is read into memory.
const MAX_OPTION_FILE: u64 = 1 << 20;

#[derive(clap::Args)]
pub(super) struct RequestArgs {
    /// The method [default: GET; POST with --data or --json; PUT with --upload-file]
    #[arg(short = 'X', long = "request", value_name = "METHOD")]
    method: Option<Method>,
    /// Send HEAD, and write the headers
    #[arg(short = 'I', long, conflicts_with_all = ["data", "data_binary", "data_raw", "json", "upload_file"])]
    pub(super) head: bool,
    /// "Name: value" adds a header, "Name:" removes a default one, "Name;" sends an empty one, and
    /// @FILE reads one a line
    #[arg(short = 'H', long = "header", value_name = "HEADER", value_parser = parse_headers)]
    headers: Vec<HeaderArg>,
    /// Basic authentication. Without a password it is asked for. HTTPsec needs --sealed for it
    #[arg(short, long, value_name = "USER:PASSWORD")]
    pub(super) user: Option<String>,
    #[command(flatten)]
    pub(super) data: DataArgs,
}

impl RequestArgs {
    /// The request, without its URL.
    pub(super) async fn build(&self, login: Option<&Login>) -> Result<Request<Body>> {
        let body = self.data.open().await?;
        let mut headers = self.default_headers(body.size_hint().exact(), login);
        self.apply_given_headers(&mut headers)?;

        let mut request = Request::new(body);
        *request.headers_mut() = headers;
        *request.method_mut() = self.method.clone().unwrap_or(self.implied_method());
        Ok(request)
    }

    /// The method that the other options imply. It decides the default headers even if `-X` sends
    /// another.
    fn implied_method(&self) -> Method {
        if self.head {
            Method::HEAD
        } else if self.data.has(Kind::Upload) {
            Method::PUT
        } else if self.data.is_empty() {
            Method::GET
        } else {
            Method::POST
        }
    }

    fn default_headers(&self, body_len: Option<u64>, login: Option<&Login>) -> HeaderMap {
        let agent = concat!("httpsec/", env!("CARGO_PKG_VERSION"));
        let mut headers = HeaderMap::new();
        headers.insert(USER_AGENT, HeaderValue::from_static(agent));
        headers.insert(ACCEPT, HeaderValue::from_static("*/*"));

        if self.data.has(Kind::Json) {
            headers.insert(ACCEPT, HeaderValue::from_static("application/json"));
            headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
        } else if self.implied_method() == Method::POST {
            let form = HeaderValue::from_static("application/x-www-form-urlencoded");
            headers.insert(CONTENT_TYPE, form);
        }
        if let Some(len) = body_len
            && !self.data.is_empty()
        {
            headers.insert(CONTENT_LENGTH, len.into());
        }
        if let Some(login) = login {
            headers.insert(AUTHORIZATION, login.header());
        }
        headers
    }

    /// Applies `-H`. A given header replaces a default one of its name, but not another given one,
    /// so all are removed before any is added.
    fn apply_given_headers(&self, headers: &mut HeaderMap) -> Result<()> {
        let given = || self.headers.iter().flat_map(|arg| &arg.headers);
        for header in given() {
            headers.remove(&header.name);
        }
        for header in given() {
            if let Some(value) = &header.value {
                headers
                    .try_append(&header.name, value.clone())
                    .context("too many headers")?;
            }
        }
        Ok(())
    }

    /// Adds the name of the file of `-T` to a `url` whose path ends in `/`.
    pub(super) fn add_upload_name(&self, url: Uri) -> Result<Uri> {
        let Some(name) = self.data.upload_name() else {
            return Ok(url);
        };
        if !url.path().ends_with('/') {
            return Ok(url);
        }

        let name = utf8_percent_encode(name, ESCAPED_IN_NAME);
        let path_and_query = match url.query() {
            Some(query) => format!("{}{name}?{query}", url.path()),
            None => format!("{}{name}", url.path()),
        };
        let mut parts = url.into_parts();
        parts.path_and_query = Some(path_and_query.try_into()?);
        Ok(parts.try_into()?)
    }
}

/// The value of one `-H`: a header, or all those of an `@FILE`.
#[derive(Clone)]
struct HeaderArg {
    headers: Vec<GivenHeader>,
}

#[derive(Clone)]
struct GivenHeader {
    name: HeaderName,
    /// `None` only removes the default header of this name.
    value: Option<HeaderValue>,
}

fn parse_headers(text: &str) -> Result<HeaderArg> {
    let Some(path) = text.strip_prefix('@') else {
        let headers = vec![parse_header(text)?];
        return Ok(HeaderArg { headers });
    };

    let mut headers = Vec::new();
    for (line, number) in read_option_file(path)?.lines().zip(1..) {
        if line.trim().is_empty() || line.starts_with('#') {
            continue;
        }
        // A bad line is named by its number, since it may hold a secret.
        let header = parse_header(line).map_err(|error| anyhow!("line {number}: {error}"))?;
        headers.push(header);
    }
    Ok(HeaderArg { headers })
}

/// Reads `Name: value`, `Name:` for no header, or `Name;` for an empty one.
fn parse_header(text: &str) -> Result<GivenHeader> {
    let Some((name, value)) = text.split_once(':') else {
        let name = text.strip_suffix(';').context("expected \"Name: value\"")?;
        return Ok(GivenHeader {
            name: name.parse()?,
            value: Some(HeaderValue::from_static("")),
        });
    };

    let name = name.parse()?;
    let value = match value.trim() {
        "" => None,
        value => Some(HeaderValue::from_bytes(value.as_bytes())?),
    };
    Ok(GivenHeader { name, value })
}

/// The text behind an option's `@FILE` or `@-`, without a byte order mark.
pub(super) fn read_option_file(path: &str) -> Result<String> {
    let read = || {
        let source: Box<dyn Read> = if path == "-" {
            Box::new(std::io::stdin())
        } else {
            Box::new(std::fs::File::open(path)?)
        };
        let text = std::io::read_to_string(source.take(MAX_OPTION_FILE + 1))?;
        ensure!(
            text.len() as u64 <= MAX_OPTION_FILE,
            "it is over the limit of 1 MiB"
        );
        Ok(text.trim_start_matches('\u{feff}').to_owned())
    };
    // clap does not show an error's source, so the cause goes into the message.
    read().map_err(|error| anyhow!("cannot read {path}: {error}"))
}
