//! `httpsec store`.
//!
//! `get` asks a store over HTTP. The other subcommands work on a database, which this module opens
//! for them, in SQLite or in PostgreSQL.

use std::path::{Path, PathBuf};

use anyhow::{Result, bail, ensure};
use tower_httpsec::cert_store::{CertStore, SqliteCertStore};

mod get;
mod import;
mod list;
mod remove;
mod serve;

#[derive(clap::Subcommand)]
#[command(after_help = "\
Examples:
  httpsec store import --db certs.db /etc/ssl/certs crls/
  httpsec store list --db certs.db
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
    /// Print a line for each certificate and CRL
    List {
        #[command(flatten)]
        database: Database,
        /// Print each as PEM instead
        #[arg(long)]
        pem: bool,
    },
    /// Remove certificates and CRLs
    Remove {
        #[command(flatten)]
        database: Database,
        /// A file, for all that is in it, or a key that `store list` or `inspect` prints
        #[arg(required = true, value_name = "FILE|certHash=KEY")]
        items: Vec<PathBuf>,
    },
    /// Answer searches over HTTP. Nothing can be written through it
    Serve {
        #[command(flatten)]
        database: Database,
        #[command(flatten)]
        options: serve::Args,
    },
}

#[derive(clap::Args)]
pub(crate) struct Database {
    /// An SQLite file, or a postgres:// URL or key=value settings as psql takes them
    #[arg(long, env = "HTTPSEC_DB", hide_env_values = true)]
    db: String,
}

impl Database {
    /// Whether `--db` names a PostgreSQL database, and not an SQLite file.
    fn is_postgres(&self) -> Result<bool> {
        // Text that starts with one of these and `=` is taken for psql's settings.
        const FIRST_KEYS: [&str; 8] = [
            "host", "hostaddr", "port", "dbname", "user", "password", "service", "sslmode",
        ];
        let is_settings = self
            .db
            .split_once('=')
            .is_some_and(|(key, _)| FIRST_KEYS.contains(&key.trim()));
        if is_settings {
            // A file of that name takes precedence.
            return Ok(!Path::new(&self.db).exists());
        }

        match self.db.split_once("://") {
            Some(("postgres" | "postgresql", _)) => Ok(true),
            Some((scheme, _)) => {
                bail!("--db is a file or a postgres:// URL, and not a {scheme}:// one")
            }
            None => Ok(false),
        }
    }
}

pub(crate) async fn run(command: Command) -> Result<()> {
    let command = match command {
        Command::Get(args) => return get::run(args).await,
        Command::Database(command) => command,
    };
    let database = command.database();
    if database.is_postgres()? {
        on_postgres(&database.db, &command).await
    } else {
        on_sqlite(&database.db, &command).await
    }
}

async fn on_sqlite(path: &str, command: &DatabaseCommand) -> Result<()> {
    // Opening a file for writing creates it, which only `import` should do.
    if matches!(command, DatabaseCommand::Remove { .. }) {
        ensure!(
            std::fs::exists(path)?,
            "cannot open the store {path}: there is no such file"
        );
    }
    let store = if command.only_reads() {
        SqliteCertStore::open_read_only(path)?
    } else {
        SqliteCertStore::open(path)?
    };

    let reload = async || {
        let reloading = store.clone();
        tokio::task::spawn_blocking(move || reloading.reload()).await??;
        Ok(store.clone())
    };
    command.run(store.clone(), reload).await
}

#[cfg(feature = "postgres")]
async fn on_postgres(settings: &str, command: &DatabaseCommand) -> Result<()> {
    use tower_httpsec::cert_store::PostgresCertStore;

    let connect = async || {
        if command.only_reads() {
            Ok(PostgresCertStore::connect_read_only(settings).await?)
        } else {
            Ok(PostgresCertStore::connect(settings).await?)
        }
    };
    command.run(connect().await?, connect).await
}

#[cfg(not(feature = "postgres"))]
async fn on_postgres(_: &str, _: &DatabaseCommand) -> Result<()> {
    bail!("this build has no PostgreSQL; install with `--features cli,postgres`")
}

impl DatabaseCommand {
    fn database(&self) -> &Database {
        match self {
            Self::Import { database, .. }
            | Self::List { database, .. }
            | Self::Remove { database, .. }
            | Self::Serve { database, .. } => database,
        }
    }

    fn only_reads(&self) -> bool {
        matches!(self, Self::List { .. } | Self::Serve { .. })
    }

    /// Runs the subcommand on `store`. Only `serve` calls `reload`, for the store to go on with
    /// after a SIGHUP.
    async fn run<S: CertStore>(&self, store: S, reload: impl AsyncFn() -> Result<S>) -> Result<()> {
        match self {
            Self::Import { paths, .. } => import::run(&store, paths).await,
            Self::List { pem, .. } => list::run(&store, *pem).await,
            Self::Remove { items, .. } => remove::run(&store, items).await,
            Self::Serve { options, .. } => serve::run(options, store, reload).await,
        }
    }
}
