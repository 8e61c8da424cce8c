//! The options that make the request. They mean what curl's do.

use std::io::Read;

use anyhow::{Context, Result, ensure};
use http::header::{ACCEPT, AUTHORIZATION, CONTENT_LENGTH, CONTENT_TYPE, USER_AGENT};
use http::{HeaderName, HeaderValue, Method, Request, Uri};
use http_body::Body as _;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use tower_httpsec::httpsec::Body;

use super::data::{DataArgs, Kind};
use crate::client::Login;

const RESERVED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'.')
    .remove(b'_')
    .remove(b'~');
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
    headers: Vec<Headers>,
    /// Basic authentication. Without a password it is asked for. HTTPsec needs --sealed for it
    #[arg(short, long, value_name = "USER:PASSWORD")]
    pub(super) user: Option<String>,
    #[command(flatten)]
    pub(super) data: DataArgs,
}

/// A header with no value is one to remove.
#[derive(Clone)]
struct Headers(Vec<(HeaderName, Option<HeaderValue>)>);

impl RequestArgs {
    /// The request, but for its URL.
    pub(super) async fn build(&self, login: Option<&Login>) -> Result<Request<Body>> {
        let body = self.data.open().await?;
        let len = body.size_hint().exact();
        let usual = match () {
            () if self.head => Method::HEAD,
            () if self.data.has(Kind::Upload) => Method::PUT,
            () if self.data.is_empty() => Method::GET,
            () => Method::POST,
        };
        let mut request = Request::new(body);
        let headers = request.headers_mut();
        headers.insert(
            USER_AGENT,
            HeaderValue::from_static(concat!("httpsec/", env!("CARGO_PKG_VERSION"))),
        );
        headers.insert(ACCEPT, HeaderValue::from_static("*/*"));
        if self.data.has(Kind::Json) {
            headers.insert(ACCEPT, HeaderValue::from_static("application/json"));
            headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
        } else if usual == Method::POST {
            headers.insert(
                CONTENT_TYPE,
                HeaderValue::from_static("application/x-www-form-urlencoded"),
            );
        }
        headers.extend(
            len.filter(|_| !self.data.is_empty())
                .map(|len| (CONTENT_LENGTH, len.into())),
        );
        headers.extend(login.map(|login| (AUTHORIZATION, login.header())));
        let given = self.headers.iter().flat_map(|headers| &headers.0);
        given
            .clone()
            .for_each(|(name, _)| drop(headers.remove(name)));
        for (name, value) in given {
            value
                .clone()
                .map(|value| headers.try_append(name, value))
                .transpose()
                .context("too many headers")?;
        }
        *request.method_mut() = self.method.clone().unwrap_or(usual);
        Ok(request)
    }

    /// `url`, with the uploaded file's name if it has none.
    pub(super) fn add_upload_name(&self, url: Uri) -> Result<Uri> {
        let Some(name) = self
            .data
            .upload_name()
            .filter(|_| url.path().ends_with('/'))
        else {
            return Ok(url);
        };
        let query = url
            .query()
            .map(|query| format!("?{query}"))
            .unwrap_or_default();
        let path = format!(
            "{}{}{query}",
            url.path(),
            utf8_percent_encode(name, RESERVED)
        );
        let mut parts = url.into_parts();
        parts.path_and_query = Some(path.try_into()?);
        Ok(parts.try_into()?)
    }
}

/// The text behind an option's `@FILE` or `@-`.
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
    // clap shows no error's source.
    read().map_err(|error| anyhow::anyhow!("cannot read {path}: {error}"))
}

fn parse_headers(text: &str) -> Result<Headers> {
    let Some(path) = text.strip_prefix('@') else {
        return Ok(Headers(vec![parse_header(text)?]));
    };
    let file = read_option_file(path)?;
    let lines = file
        .lines()
        .zip(1..)
        .filter(|(line, _)| !line.trim().is_empty() && !line.starts_with('#'));
    // By its number, since the line may hold a secret.
    let parse = |(line, number)| {
        parse_header(line).map_err(|error| anyhow::anyhow!("line {number}: {error}"))
    };
    lines.map(parse).collect::<Result<_>>().map(Headers)
}

fn parse_header(text: &str) -> Result<(HeaderName, Option<HeaderValue>)> {
    let (name, value) = match text.split_once(':') {
        Some((name, value)) => (name, Some(value.trim()).filter(|value| !value.is_empty())),
        None => (
            text.strip_suffix(';').context("expected \"Name: value\"")?,
            Some(""),
        ),
    };
    Ok((
        name.parse()?,
        value
            .map(|value| HeaderValue::from_bytes(value.as_bytes()))
            .transpose()?,
    ))
}
