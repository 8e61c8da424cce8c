//! `-w`: curl's templates.

use std::io::{self, Write};
use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use http::header::CONTENT_TYPE;

use super::request::read_option_file;
use super::trace::Facts;
use crate::terminal::plain;

#[derive(Clone)]
pub(super) struct Template(String);

/// How a call ended.
pub(super) struct Outcome<'a> {
    pub(super) facts: &'a Facts,
    pub(super) url: &'a str,
    pub(super) file: Option<&'a Path>,
    pub(super) elapsed: Duration,
    pub(super) error: Option<&'a anyhow::Error>,
}

impl Template {
    pub(super) fn parse(text: &str) -> Result<Self> {
        Ok(Self(match text.strip_prefix('@') {
            Some(path) => read_option_file(path)?.replace(['\r', '\n'], ""),
            None => text.into(),
        }))
    }

    pub(super) fn write(&self, outcome: &Outcome<'_>) -> io::Result<()> {
        const ESCAPES: [(&str, &str); 4] =
            [("%%", "%"), ("\\n", "\n"), ("\\r", "\r"), ("\\t", "\t")];
        let (mut rest, mut out) = (&*self.0, Box::new(io::stdout()) as Box<dyn Write>);
        while let Some(first) = rest.chars().next() {
            let between = |start| rest.strip_prefix(start)?.split_once('}');
            rest = if let Some((name, after)) = between("%{") {
                out.flush()?;
                match (name, outcome.variable(&name.to_ascii_lowercase())) {
                    ("stdout", _) => out = Box::new(io::stdout()),
                    ("stderr", _) => out = Box::new(io::stderr()),
                    (_, Some(value)) => out.write_all(plain(&value).as_bytes())?,
                    (_, None) => writeln!(
                        io::stderr(),
                        "httpsec: unknown --write-out variable: '{}'",
                        plain(name)
                    )?,
                }
                after
            } else if let Some((name, after)) = between("%header{") {
                out.write_all(plain(&outcome.header(name)).as_bytes())?;
                after
            } else if let Some((escape, text)) =
                ESCAPES.iter().find(|(escape, _)| rest.starts_with(escape))
            {
                out.write_all(text.as_bytes())?;
                &rest[escape.len()..]
            } else {
                write!(out, "{first}")?;
                &rest[first.len_utf8()..]
            };
        }
        out.flush()
    }
}

impl Outcome<'_> {
    fn variable(&self, name: &str) -> Option<String> {
        fn text(value: Option<impl ToString>) -> String {
            value.map(|value| value.to_string()).unwrap_or_default()
        }
        let (facts, seconds) = (self.facts, self.elapsed.as_secs_f64());
        let (method, url) = facts.target.clone().unzip();
        let (version, status) = facts.status.unzip();
        Some(match name {
            "http_code" | "response_code" => format!("{:03}", status.map_or(0, u16::from)),
            "http_version" => version.map_or("0".into(), |version| {
                format!("{version:?}").replace("HTTP/", "")
            }),
            "content_type" => self.header(CONTENT_TYPE.as_str()),
            "num_headers" => facts.headers.len().to_string(),
            "method" => text(method),
            "scheme" => text(url.as_ref().and_then(|url| url.scheme_str())),
            "url" => self.url.into(),
            "url_effective" => url.map_or(self.url.into(), |url| url.to_string()),
            "redirect_url" => text(facts.redirect.as_ref()),
            "num_redirects" => facts.requests.saturating_sub(1).to_string(),
            "remote_ip" => text(facts.remote.map(|remote| remote.ip())),
            "remote_port" => facts.remote.map_or(0, |remote| remote.port()).to_string(),
            "size_download" => facts.received.to_string(),
            "size_upload" => facts.sent.to_string(),
            "speed_download" => format!("{:.0}", facts.received as f64 / seconds),
            "speed_upload" => format!("{:.0}", facts.sent as f64 / seconds),
            "time_starttransfer" => format!("{:.6}", facts.until_response.as_secs_f64()),
            "time_total" => format!("{seconds:.6}"),
            "filename_effective" => text(self.file.map(Path::display)),
            "exitcode" => self.error.map_or(0, super::exit_code).to_string(),
            "errormsg" => text(self.error.map(|error| format!("{error:#}"))),
            "peer_id" => text(facts.peer.as_ref().map(|peer| peer.id())),
            _ => return None,
        })
    }

    fn header(&self, name: &str) -> String {
        let value = self.facts.headers.get(name);
        value
            .map(|value| String::from_utf8_lossy(value.as_bytes()).into_owned())
            .unwrap_or_default()
    }
}
