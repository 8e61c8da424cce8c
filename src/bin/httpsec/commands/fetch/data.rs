//! The options that make the request's body. They mean what curl's do.

use std::path::Path;

use anyhow::{Context, Result};
use clap::ArgMatches;
use tokio::fs::File;
use tower_httpsec::httpsec::Body;

use super::source::Source;

/// The path that stands for standard input.
const STDIN: &str = "-";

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

/// The options that make the body.
///
/// clap's derive gives a list for each option, and loses the order among them. So this type
/// implements clap's traits itself, on top of [`Options`].
pub(super) struct DataArgs {
    /// In the order of the command line.
    parts: Vec<Part>,
}

/// One option's share of the body.
struct Part {
    kind: Kind,
    /// The option's value: the data itself, or the name of a file.
    text: String,
}

/// The option that gave a part.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    /// `--data`.
    Form,
    /// `--data-binary`.
    Binary,
    /// `--data-raw`.
    Raw,
    /// `--json`.
    Json,
    /// `--upload-file`.
    Upload,
}

impl DataArgs {
    pub(super) fn is_empty(&self) -> bool {
        self.parts.is_empty()
    }

    pub(super) fn has(&self, kind: Kind) -> bool {
        self.parts.iter().any(|part| part.kind == kind)
    }

    /// The name of the file that is uploaded, without its folder.
    pub(super) fn upload_name(&self) -> Option<&str> {
        let upload = self
            .parts
            .iter()
            .find(|part| part.kind == Kind::Upload && part.text != STDIN)?;
        Path::new(&upload.text).file_name()?.to_str()
    }

    /// Whether [`open`](Self::open) gives the same body a second time, which a pipe does not.
    pub(super) fn can_be_repeated(&self) -> bool {
        self.parts
            .iter()
            .filter_map(Part::path)
            .all(|path| path != STDIN && Path::new(path).is_file())
    }

    /// The body, which knows its length unless a part is a pipe.
    pub(super) async fn open(&self) -> Result<Body> {
        let mut whole = Source::from(Vec::new());
        for (index, part) in self.parts.iter().enumerate() {
            if index > 0 && part.kind != Kind::Json {
                whole = whole.followed_by(b"&".to_vec().into());
            }
            whole = whole.followed_by(part.open().await?);
        }
        Ok(Body::new(whole))
    }
}

impl Part {
    /// The file that holds the data, unless the option's value is the data itself.
    fn path(&self) -> Option<&str> {
        match self.kind {
            Kind::Upload => Some(&self.text),
            Kind::Raw => None,
            Kind::Form | Kind::Binary | Kind::Json => self.text.strip_prefix('@'),
        }
    }

    async fn open(&self) -> Result<Source> {
        let Some(path) = self.path() else {
            return Ok(self.text.clone().into_bytes().into());
        };
        self.open_file(path)
            .await
            .with_context(|| format!("cannot read {path}"))
    }

    async fn open_file(&self, path: &str) -> Result<Source> {
        let source = if path == STDIN {
            Source::new(tokio::io::stdin(), None)
        } else {
            Source::of_file(File::open(path).await?).await?
        };
        if self.kind != Kind::Form {
            return Ok(source);
        }

        // As with curl, `--data` drops a file's line breaks and NUL bytes.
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

        // Each part, with its index on the command line.
        let mut indexed = Vec::new();
        for (id, kind, texts) in [
            ("data", Kind::Form, data),
            ("data_binary", Kind::Binary, data_binary),
            ("data_raw", Kind::Raw, data_raw),
            ("json", Kind::Json, json),
            ("upload_file", Kind::Upload, Vec::from_iter(upload_file)),
        ] {
            let indices = matches.indices_of(id).into_iter().flatten();
            for (index, text) in indices.zip(texts) {
                indexed.push((index, Part { kind, text }));
            }
        }

        indexed.sort_by_key(|(index, _)| *index);
        let parts = indexed.into_iter().map(|(_, part)| part).collect();
        Ok(Self { parts })
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        *self = Self::from_arg_matches(matches)?;
        Ok(())
    }
}
