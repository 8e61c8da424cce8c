//! `httpsec store`.

use std::path::PathBuf;

use anyhow::{Result, bail, ensure};
use tower_httpsec::CertStoreService;
use tower_httpsec::cert_store::{CertStore, Query, SqliteCertStore, StoreLocation};

use crate::serve::{ListenArgs, app};
use crate::terminal::say;

mod get;
mod import;

#[derive(clap::Subcommand)]
#[command(after_help = "\
Examples:
  httpsec store import --db certs.db /etc/ssl/certs crls/
  httpsec store serve --db certs.db --listen 127.0.0.1:3080
  httpsec store get http://127.0.0.1:3080/certificates/search.cgi 'name=ISRG Root X1'")]
pub(crate) enum Command {
    #[command(flatten)]
    Database(DatabaseCommand),
    /// Ask a store, and print what matches as PEM
    Get(get::Args),
}

#[derive(clap::Subcommand)]
pub(crate) enum DatabaseCommand {
    /// Add the certificates and CRLs of files and folders
    Import {
        #[command(flatten)]
        database: Database,
        /// PEM, DER or PKCS #7 files, or folders of them
        #[arg(required = true, value_name = "PATH")]
        paths: Vec<PathBuf>,
    },
    /// Remove a certificate or a CRL
    Remove {
        #[command(flatten)]
        database: Database,
        /// As `httpsec inspect` prints it
        #[arg(value_name = "certHash=KEY")]
        query: Query,
    },
    /// Answer searches over HTTP. Nothing can be written through it
    Serve {
        #[command(flatten)]
        database: Database,
        #[command(flatten)]
        listen: ListenArgs,
        /// A query with more matches gets an error
        #[arg(long, value_name = "NUMBER", default_value = "1000")]
        max_matches: usize,
        /// Redirect what has no match here to the store under this URL
        #[arg(long, value_name = "URL", value_parser = StoreLocation::under)]
        redirect_to: Option<StoreLocation>,
    },
}

#[derive(clap::Args)]
pub(crate) struct Database {
    /// An SQLite file, or a postgres:// URL
    #[arg(long, env = "HTTPSEC_DB", hide_env_values = true)]
    db: String,
}

pub(crate) async fn run(command: Command) -> Result<()> {
    use DatabaseCommand::{Import, Remove, Serve};
    let command = match command {
        Command::Get(args) => return get::run(args).await,
        Command::Database(command) => command,
    };
    let (Import { database, .. } | Remove { database, .. } | Serve { database, .. }) = &command;
    let db = &database.db;
    match (db.split_once("://"), &command) {
        (Some(("postgres" | "postgresql", _)), _) => on_postgres(db, &command).await,
        (Some((scheme, _)), _) => bail!("--db is a file or a postgres:// URL, and not a {scheme}:// one"),
        (None, Serve { .. }) => command.run(SqliteCertStore::open_read_only(db)?).await,
        (None, Import { .. }) => command.run(SqliteCertStore::open(db)?).await,
        (None, Remove { .. }) => {
            ensure!(std::fs::exists(db)?, "cannot open the store {db}: there is no such file");
            command.run(SqliteCertStore::open(db)?).await
        }
    }
}

#[cfg(feature = "postgres")]
async fn on_postgres(url: &str, command: &DatabaseCommand) -> Result<()> {
    use tower_httpsec::cert_store::PostgresCertStore;
    match command {
        DatabaseCommand::Serve { .. } => command.run(PostgresCertStore::connect_read_only(url).await?).await,
        _ => command.run(PostgresCertStore::connect(url).await?).await,
    }
}

#[cfg(not(feature = "postgres"))]
async fn on_postgres(_: &str, _: &DatabaseCommand) -> Result<()> {
    bail!("this build has no PostgreSQL; install with `--features cli,postgres`")
}

impl DatabaseCommand {
    async fn run(&self, store: impl CertStore) -> Result<()> {
        match self {
            Self::Import { paths, .. } => import::run(&store, paths).await,
            Self::Remove { query: Query::CertHash(hash), .. } => {
                ensure!(
                    store.remove(*hash).await.map_err(anyhow::Error::from_boxed)?,
                    "nothing has certHash={hash}"
                );
                Ok(say!("removed certHash={hash}")?)
            }
            Self::Remove { .. } => bail!("only certHash=KEY names one thing to remove"),
            Self::Serve { listen, max_matches, redirect_to, .. } => {
                let service = CertStoreService::new(store).max_matches(*max_matches);
                let service = service.redirect_to(redirect_to.clone().unwrap_or_default());
                listen.bind().await?.run(app(service), async || Ok(())).await
            }
        }
    }
}
