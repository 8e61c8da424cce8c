//! `httpsec link`, which prints a crypto URL.
//!
//! The link's data comes from a hash that the user gives (`published`), from hashing the content
//! (`content`), or from the server's certificate (`pin`).

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use tower_httpsec::crypto_url::{CryptoUrl, Datum, MediaType};

use crate::client::{ClientArgs, Login, ProxyArgs};
use crate::options::limits::parse_seconds;
use crate::terminal::say;

mod content;
mod pin;
mod published;

#[derive(clap::Args)]
#[command(after_help = "\
What is fetched is taken on trust. Prefer --file, --hash or --sums, which fetch nothing.

Examples:
  httpsec link https://mirror.example/app.tar.gz --file app.tar.gz
  httpsec link https://mirror.example/app.tar.gz --sums SHA256SUMS
  httpsec link https://printer.example/ --pin")]
pub(crate) struct Args {
    /// Where the link leads. If it ends in #sha256=HEX, that is the hash
    url: String,
    /// Read this copy of the content, or with --pin of the certificate, and fetch nothing
    #[arg(long, value_name = "PATH")]
    file: Option<PathBuf>,
    /// The published SHA-256 or SHA-512: HEX, sha256:HEX or sha256-BASE64
    #[arg(long, conflicts_with_all = ["pin", "sums"], value_parser = Datum::content_hash)]
    hash: Option<Datum>,
    /// Find the URL's file in this output of sha256sum or sha256, or in standard input for -
    #[arg(long, value_name = "FILE", conflicts_with = "pin")]
    sums: Option<PathBuf>,
    /// Pin the server's certificate, and not the content
    #[arg(long)]
    pin: bool,
    /// The type that the content is served with [default: the response's; none for a file]
    #[arg(long, value_name = "TYPE", conflicts_with = "pin")]
    content_type: Option<MediaType>,
    /// Leave the type out, so that the hash is that of sha256sum and any mirror will do
    #[arg(long, conflicts_with_all = ["pin", "content_type"])]
    no_content_type: bool,
    /// How long the server may be silent
    #[arg(long, value_name = "SECONDS", default_value = "30", value_parser = parse_seconds)]
    stall_timeout: Duration,
    #[command(flatten)]
    client: ClientArgs,
    #[command(flatten)]
    proxy: ProxyArgs,
}

pub(crate) async fn run(mut args: Args) -> Result<()> {
    // Only a URL with "://" can have a login. In a relative link or a mailto URL, an "@" is part of
    // the path or of the address.
    let mut login = None;
    if args.url.contains("://") {
        (args.url, login) = Login::take_from(&args.url);
    }
    if login.is_some() {
        tracing::warn!(
            "the link leaves out the URL's user and password; give them to fetch with -u"
        );
    }

    let link = match published::link(&args)? {
        Some(link) if args.pin => {
            let mut data = link.data().to_vec();
            data.push(pin::datum(&args).await?);
            CryptoUrl::new(link.target(), data)?
        }
        Some(link) => link,
        None if args.pin => CryptoUrl::new(&args.url, [pin::datum(&args).await?])?,
        None => CryptoUrl::new(&args.url, content::data(&args, login).await?)?,
    };
    Ok(say!("{link}")?)
}

/// Waits for the server, for as long as `--stall-timeout` allows.
async fn await_server<T>(args: &Args, answer: impl Future<Output = T>) -> Result<T> {
    let answer = tokio::time::timeout(args.stall_timeout, answer).await.ok();
    answer.with_context(|| format!("the server was silent for {:?}", args.stall_timeout))
}
