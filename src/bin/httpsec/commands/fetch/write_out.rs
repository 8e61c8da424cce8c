//! The templates of `-w`, which are written as curl's are.

use std::io::{self, Write};
use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use http::Uri;
use http::header::CONTENT_TYPE;

use super::request::read_option_file;
use super::trace::Facts;
use crate::terminal::plain;

/// Each escape of a template, and the text that it stands for.
const ESCAPES: [(&str, &str); 4] = [("%%", "%"), ("\\n", "\n"), ("\\r", "\r"), ("\\t", "\t")];

/// Text with `%{VARIABLE}`, `%header{NAME}` and escapes in it.
#[derive(Clone)]
pub(super) struct Template(String);

/// How a call ended, which gives the variables their values.
pub(super) struct Outcome<'a> {
    pub(super) facts: &'a Facts,
    /// The URL as the user gave it, without its login.
    pub(super) url: &'a str,
    /// The file of `-o` or `-O`.
    pub(super) file: Option<&'a Path>,
    pub(super) elapsed: Duration,
    pub(super) error: Option<&'a anyhow::Error>,
}

impl Template {
    /// Reads the value of `-w`: the template itself, or an `@FILE` whose line breaks do not count.
    pub(super) fn parse(text: &str) -> Result<Self> {
        Ok(Self(match text.strip_prefix('@') {
            Some(path) => read_option_file(path)?.replace(['\r', '\n'], ""),
            None => text.into(),
        }))
    }

    /// Writes the template to standard output, or after `%{stderr}` to standard error. Values may
    /// come from the server, so their control characters are escaped.
    pub(super) fn write(&self, outcome: &Outcome<'_>) -> io::Result<()> {
        let mut out: Box<dyn Write> = Box::new(io::stdout());
        let mut rest = self.0.as_str();
        while let Some((piece, after)) = Piece::first_of(rest) {
            rest = after;
            match piece {
                Piece::Text(text) => out.write_all(text.as_bytes())?,
                Piece::Header(name) => out.write_all(plain(&outcome.header(name)).as_bytes())?,
                Piece::Variable(name) => {
                    // What follows may go to the other stream, and must not overtake this one.
                    out.flush()?;
                    match name {
                        "stdout" => out = Box::new(io::stdout()),
                        "stderr" => out = Box::new(io::stderr()),
                        _ => write_variable(&mut out, name, outcome)?,
                    }
                }
            }
        }
        out.flush()
    }
}

fn write_variable(out: &mut dyn Write, name: &str, outcome: &Outcome<'_>) -> io::Result<()> {
    match outcome.variable(&name.to_ascii_lowercase()) {
        Some(value) => out.write_all(plain(&value).as_bytes()),
        None => writeln!(
            io::stderr(),
            "httpsec: unknown --write-out variable: '{}'",
            plain(name)
        ),
    }
}

/// A piece of a template.
enum Piece<'a> {
    /// `%{NAME}`.
    Variable(&'a str),
    /// `%header{NAME}`.
    Header(&'a str),
    /// One character, or the text of an escape.
    Text(&'a str),
}

impl<'a> Piece<'a> {
    /// The first piece of `template` and the text after it, or `None` at the end.
    fn first_of(template: &'a str) -> Option<(Self, &'a str)> {
        let name_after = |opening| template.strip_prefix(opening)?.split_once('}');
        if let Some((name, after)) = name_after("%{") {
            return Some((Self::Variable(name), after));
        }
        if let Some((name, after)) = name_after("%header{") {
            return Some((Self::Header(name), after));
        }
        for (escape, text) in ESCAPES {
            if let Some(after) = template.strip_prefix(escape) {
                return Some((Self::Text(text), after));
            }
        }

        let first = template.chars().next()?;
        let (text, after) = template.split_at(first.len_utf8());
        Some((Self::Text(text), after))
    }
}

impl Outcome<'_> {
    /// The value of a variable, or `None` if there is no such variable. A value that the call did
    /// not get to is empty or zero.
    fn variable(&self, name: &str) -> Option<String> {
        fn text(value: Option<impl ToString>) -> String {
            value.map(|value| value.to_string()).unwrap_or_default()
        }

        let facts = self.facts;
        let seconds = self.elapsed.as_secs_f64();
        Some(match name {
            "http_code" | "response_code" => format!("{:03}", facts.status.map_or(0, u16::from)),
            "http_version" => match facts.version {
                Some(version) => format!("{version:?}").replace("HTTP/", ""),
                None => "0".into(),
            },
            "content_type" => self.header(CONTENT_TYPE.as_str()),
            "num_headers" => facts.headers.len().to_string(),
            "method" => text(facts.method.as_ref()),
            "scheme" => text(facts.url.as_ref().and_then(Uri::scheme_str)),
            "url" => self.url.into(),
            "url_effective" => facts.url.as_ref().map_or(self.url.into(), Uri::to_string),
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

    /// The first value of a header of the response, or nothing if it has none.
    fn header(&self, name: &str) -> String {
        match self.facts.headers.get(name) {
            Some(value) => String::from_utf8_lossy(value.as_bytes()).into_owned(),
            None => String::new(),
        }
    }
}
