//! The options that make the request's body. They mean what curl's do.

use std::path::Path;

use anyhow::{Context, Result};
use clap::ArgMatches;
use tokio::fs::File;
use tower_httpsec::httpsec::Body;

use super::source::Source;

#[derive(clap::Args)]
struct Options {
    /// A form to POST: the text itself, @FILE or @- without its line breaks. Several are joined
    /// with &
    #[arg(short, long, value_name = "DATA", allow_hyphen_values = true)]
    data: Vec<String>,
    /// As --data, and a file is sent as it is
    #[arg(long, value_name = "DATA", allow_hyphen_values = true)]
    data_binary: Vec<String>,
    /// As --data, and @ means nothing
    #[arg(long, value_name = "DATA", allow_hyphen_values = true)]
    data_raw: Vec<String>,
    /// As --data-binary, with JSON's Content-Type and Accept. Several are joined with nothing
    #[arg(long, value_name = "DATA", allow_hyphen_values = true)]
    json: Vec<String>,
    /// PUT this file, or standard input for -. A URL that ends in / gets the file's name
    #[arg(short = 'T', long, value_name = "FILE")]
    #[arg(conflicts_with_all = ["data", "data_binary", "data_raw", "json"])]
    upload_file: Option<String>,
}

/// The parts of the body in the order of the command line, which clap's derive does not keep.
pub(super) struct DataArgs(Vec<(Kind, String)>);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    Form,
    Binary,
    Raw,
    Json,
    Upload,
}

impl DataArgs {
    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn has(&self, kind: Kind) -> bool {
        self.0.iter().any(|(found, _)| *found == kind)
    }

    /// The name of the file that is uploaded.
    pub(super) fn upload_name(&self) -> Option<&str> {
        let (_, path) = self
            .0
            .iter()
            .find(|(kind, path)| *kind == Kind::Upload && path != "-")?;
        Path::new(path).file_name()?.to_str()
    }

    /// Whether [`open`](Self::open) gives the same body a second time.
    pub(super) fn can_be_repeated(&self) -> bool {
        let mut paths = self.0.iter().filter_map(|(kind, text)| kind.path_in(text));
        paths.all(|path| path != "-" && Path::new(path).is_file())
    }

    /// The body, which knows its length unless a part is a pipe.
    pub(super) async fn open(&self) -> Result<Body> {
        let mut whole = Source::from(Vec::new());
        for (index, (kind, text)) in self.0.iter().enumerate() {
            if index > 0 && *kind != Kind::Json {
                whole = whole.followed_by(b"&".to_vec().into());
            }
            whole = whole.followed_by(match kind.path_in(text) {
                Some(path) => kind
                    .open(path)
                    .await
                    .with_context(|| format!("cannot read {path}"))?,
                None => text.clone().into_bytes().into(),
            });
        }
        Ok(Body::new(whole))
    }
}

impl Kind {
    fn path_in(self, text: &str) -> Option<&str> {
        match self {
            Self::Upload => Some(text),
            Self::Raw => None,
            _ => text.strip_prefix('@'),
        }
    }

    async fn open(self, path: &str) -> Result<Source> {
        let source = match path {
            "-" => Source::new(tokio::io::stdin(), None),
            _ => Source::of_file(File::open(path).await?).await?,
        };
        if self != Self::Form {
            return Ok(source);
        }
        let mut text = source.read_to_end().await?;
        text.retain(|byte| !b"\r\n\0".contains(byte));
        Ok(text.into())
    }
}

impl clap::Args for DataArgs {
    fn augment_args(command: clap::Command) -> clap::Command {
        Options::augment_args(command)
    }

    fn augment_args_for_update(command: clap::Command) -> clap::Command {
        Options::augment_args_for_update(command)
    }
}

impl clap::FromArgMatches for DataArgs {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let Options {
            data,
            data_binary,
            data_raw,
            json,
            upload_file,
        } = Options::from_arg_matches(matches)?;
        let mut parts = Vec::new();
        for (id, kind, texts) in [
            ("data", Kind::Form, data),
            ("data_binary", Kind::Binary, data_binary),
            ("data_raw", Kind::Raw, data_raw),
            ("json", Kind::Json, json),
            ("upload_file", Kind::Upload, Vec::from_iter(upload_file)),
        ] {
            let places = matches.indices_of(id).into_iter().flatten();
            parts.extend(places.zip(texts).map(|(place, text)| (place, (kind, text))));
        }
        parts.sort_by_key(|(place, _)| *place);
        Ok(Self(parts.into_iter().map(|(_, part)| part).collect()))
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        Self::from_arg_matches(matches).map(|updated| *self = updated)
    }
}
