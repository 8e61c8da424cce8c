//! `httpsec link`.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use tower_httpsec::crypto_url::{CryptoUrl, MediaType};

use crate::client::ClientArgs;
use crate::limits::parse_seconds;
use crate::terminal::say;

mod content;
mod pin;

#[derive(clap::Args)]
#[command(after_help = "\
What is fetched is taken on trust. Where you have the content or the certificate, prefer --file.

Examples:
  httpsec link https://mirror.example/app.tar.gz --file app.tar.gz
  httpsec link https://printer.example/ --pin")]
pub(crate) struct Args {
    /// Where the link leads
    url: String,
    /// Read this copy of the content, or with --pin of the certificate, and fetch nothing
    #[arg(long, value_name = "PATH")]
    file: Option<PathBuf>,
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
}

pub(crate) async fn run(args: Args) -> Result<()> {
    let data = if args.pin { vec![pin::datum(&args).await?] } else { content::data(&args).await? };
    Ok(say!("{}", CryptoUrl::new(&args.url, data)?)?)
}
