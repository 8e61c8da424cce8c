//! `httpsec redirectory`: tells HTTPSY clients the locators of a key-id, from a file.

use std::path::PathBuf;

use anyhow::Result;
use tower_httpsec::httpsy::Redirectory;

use crate::server::{ListenArgs, app};

#[derive(clap::Args)]
#[command(after_help = "\
SIGHUP reads the map again.

Example:
  echo 'c7yfi2hhx6qg33fmkhblpfccvtud6mrv a.example:3000,b.example:3000' > servers.map
  httpsec redirectory --listen 127.0.0.1:3080 --map servers.map")]
pub(crate) struct Args {
    #[command(flatten)]
    listen: ListenArgs,
    /// Lines of `KEYID LOCATOR,LOCATOR`, with one locator or more
    #[arg(long, value_name = "FILE")]
    map: PathBuf,
}

pub(crate) async fn run(args: Args) -> Result<()> {
    let redirectory = Redirectory::new();
    redirectory.load(&args.map)?;

    // Clones of a redirectory share its map, so a reload reaches the one that is served.
    let server = args.listen.bind().await?;
    let reload = async || Ok(redirectory.load(&args.map)?);
    server.run(app(redirectory.clone()), reload).await
}
