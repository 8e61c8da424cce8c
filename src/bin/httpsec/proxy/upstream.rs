//! Where requests are sent on to.

use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use http::uri::{Authority, Parts, PathAndQuery, Scheme};
use http::{HeaderValue, Uri};

use super::location::{Base, without_default_port};
use crate::client;
use crate::client::url::NoLogin;
use crate::options::limits::parse_seconds;
use crate::socket;

#[derive(clap::Args)]
pub(crate) struct UpstreamArgs {
    /// Where requests go, such as http://127.0.0.1:8000 or unix:PATH
    #[arg(long, value_name = "URL", value_parser = NoLogin(Upstream::from_str))]
    pub(crate) upstream: Upstream,
    /// Speak HTTP/2 with no TLS to the upstream, as a gRPC server needs
    #[arg(long)]
    pub(super) upstream_h2c: bool,
    /// How long the upstream may take to start its response
    #[arg(long, value_name = "SECONDS", default_value = "300", value_parser = parse_seconds)]
    pub(super) upstream_timeout: Duration,
    /// The CAs of an https upstream, or its own certificate [default: the system's]
    #[arg(long, value_name = "PATH")]
    pub(super) cacert: Option<PathBuf>,
}

/// The value of `--upstream`: an origin, and a path that is put before that of every request.
#[derive(Clone)]
pub(crate) struct Upstream {
    pub(super) scheme: Scheme,
    pub(super) authority: Authority,
    /// It has no slash at its end, and may be empty.
    prefix: String,
    /// The path of `unix:PATH`. Such an upstream goes by the origin `http://localhost`.
    pub(super) socket: Option<PathBuf>,
}

impl FromStr for Upstream {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        const EXPECTED: &str = "expected a URL such as http://127.0.0.1:8000, or unix:PATH";
        if let Some(path) = socket::unix_path(text)? {
            return Ok(Self {
                socket: Some(path.to_owned()),
                .."http://localhost".parse()?
            });
        }

        ensure!(text.contains("://") && !text.contains(['?', '#']), EXPECTED);
        let url = client::parse_url(text)?;
        // An `@` is allowed only after the key-id of an HTTPSY URL.
        let is_web = matches!(url.scheme_str(), Some("http" | "https")) && !text.contains('@');
        ensure!(is_web || client::is_httpsy(&url), EXPECTED);

        Ok(Self {
            scheme: url.scheme().context(EXPECTED)?.clone(),
            authority: url.authority().context(EXPECTED)?.clone(),
            prefix: url.path().trim_end_matches('/').to_owned(),
            socket: None,
        })
    }
}

impl Upstream {
    pub(crate) fn is_httpsy(&self) -> bool {
        client::is_httpsy(&self.url(PathAndQuery::from_static("/")))
    }

    pub(crate) fn base(&self) -> Base<'_> {
        Base {
            scheme: self.scheme.as_str(),
            authority: self.authority.as_str(),
            prefix: &self.prefix,
        }
    }

    /// The upstream's URL for a request's target. It fails if the target could leave the prefix.
    pub(super) fn resolve(&self, uri: &Uri) -> Result<Uri> {
        const OUTSIDE: &str = "the path is outside the application";
        let target = uri
            .path_and_query()
            .filter(|target| target.path().starts_with('/'))
            .context(OUTSIDE)?;
        if self.prefix.is_empty() {
            return Ok(self.url(target.clone()));
        }

        // The path is read as the most lenient server would: decoded, with a backslash for a slash,
        // and with a segment's parameters after `;`.
        let path = percent_encoding::percent_decode_str(target.path()).decode_utf8_lossy();
        ensure!(
            path.split(['/', '\\', ';']).all(|segment| segment != ".."),
            OUTSIDE
        );
        Ok(self.url(format!("{}{target}", self.prefix).try_into()?))
    }

    /// `target` at the upstream's origin. The prefix is not added.
    pub(super) fn url(&self, target: PathAndQuery) -> Uri {
        let mut url = Parts::default();
        url.scheme = Some(self.scheme.clone());
        url.authority = Some(self.authority.clone());
        url.path_and_query = Some(target);
        Uri::from_parts(url).expect("it has every part")
    }

    /// The upstream's name for the `Host` header, which leaves out a default port.
    pub(super) fn host(&self) -> HeaderValue {
        let host = without_default_port(self.scheme.as_str(), self.authority.as_str());
        HeaderValue::from_str(host).expect("an authority is visible ASCII")
    }
}
