//! The options that make the request. They mean what curl's do.

use anyhow::{Context, Result, ensure};
use http::header::{ACCEPT, CONTENT_LENGTH, CONTENT_TYPE, USER_AGENT};
use http::{HeaderName, HeaderValue, Method, Request};
use tokio::io::AsyncRead;
use tokio_util::io::ReaderStream;
use tower_httpsec::httpsec::Body;

#[derive(clap::Args)]
pub(super) struct RequestArgs {
    /// The method [default: GET, or POST with --data-binary]
    #[arg(short = 'X', long = "request", value_name = "METHOD")]
    method: Option<Method>,
    /// Send HEAD, and write the headers
    #[arg(short = 'I', long, conflicts_with = "data_binary")]
    pub(super) head: bool,
    /// "Name: value" adds a header, "Name:" removes a default one, and "Name;" sends an empty one
    #[arg(short = 'H', long = "header", value_name = "HEADER", value_parser = parse_header)]
    headers: Vec<(HeaderName, Option<HeaderValue>)>,
    /// The body: @FILE, @- for standard input, or the text itself
    #[arg(long, value_name = "DATA", allow_hyphen_values = true)]
    data_binary: Option<String>,
}

impl RequestArgs {
    /// The request, but for its URL.
    pub(super) async fn build(&self) -> Result<Request<Body>> {
        let (body, len) = match &self.data_binary {
            Some(data) => read(data).await?,
            None => (Body::empty(), None),
        };
        let mut request = Request::new(body);
        let usual = match (self.head, &self.data_binary) {
            (true, _) => Method::HEAD,
            (_, Some(_)) => Method::POST,
            (_, None) => Method::GET,
        };
        *request.method_mut() = self.method.clone().unwrap_or(usual);
        let headers = request.headers_mut();
        headers.insert(USER_AGENT, HeaderValue::from_static(concat!("httpsec/", env!("CARGO_PKG_VERSION"))));
        headers.insert(ACCEPT, HeaderValue::from_static("*/*"));
        if self.data_binary.is_some() {
            headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/x-www-form-urlencoded"));
        }
        headers.extend(len.map(|len| (CONTENT_LENGTH, len.into())));
        self.headers.iter().for_each(|(name, _)| drop(headers.remove(name)));
        for (name, value) in &self.headers {
            value.clone().map(|value| headers.append(name, value));
        }
        Ok(request)
    }
}

async fn read(data: &str) -> Result<(Body, Option<u64>)> {
    match data.strip_prefix('@') {
        None => Ok((data.to_owned().into(), Some(data.len() as u64))),
        Some("-") => Ok((stream(tokio::io::stdin()), None)),
        Some(path) => {
            let file = tokio::fs::File::open(path).await.with_context(|| format!("cannot read {path}"))?;
            let metadata = file.metadata().await?;
            ensure!(!metadata.is_dir(), "cannot read {path}: it is a folder");
            // Pipes, and the files of /proc, claim to be empty.
            Ok((stream(file), Some(metadata.len()).filter(|len| *len > 0)))
        }
    }
}

pub(super) fn stream(reader: impl AsyncRead + Send + 'static) -> Body {
    Body::new(axum::body::Body::from_stream(ReaderStream::with_capacity(reader, 256 << 10)))
}

fn parse_header(text: &str) -> Result<(HeaderName, Option<HeaderValue>)> {
    let (name, value) = match text.split_once(':') {
        Some((name, value)) => (name, Some(value.trim()).filter(|value| !value.is_empty())),
        None => (text.strip_suffix(';').context("expected \"Name: value\"")?, Some("")),
    };
    Ok((name.parse()?, value.map(str::parse).transpose()?))
}
