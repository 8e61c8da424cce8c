//! `httpsec keygen`.

use std::fs::{self, OpenOptions};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use tower_httpsec::httpsec::PeerId;
use tower_httpsec::pki::{Certificate, Credentials, KeyAlgorithm};
use zeroize::Zeroizing;

use crate::keys::PasswordArgs;
use crate::terminal::say;

#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  httpsec keygen alice.example.com --out alice
  httpsec keygen root --issuer
  httpsec keygen web --issued-by root --days 7")]
pub(crate) struct Args {
    /// The name to go by, such as alice.example.com or bob@example.com
    id: PeerId,
    /// Write PREFIX.key and PREFIX.crt, which must not exist [default: the id]
    #[arg(long, value_name = "PREFIX")]
    out: Option<PathBuf>,
    /// The kind of key. HTTPsec needs RSA; TLS takes any
    #[arg(long, value_enum, default_value = "rsa")]
    algorithm: Algorithm,
    /// Make a key that can issue certificates
    #[arg(long, conflicts_with = "issued_by")]
    issuer: bool,
    /// Have PREFIX.key and PREFIX.crt issue the certificate [default: self-signed, for ten years]
    #[arg(long, value_name = "PREFIX")]
    issued_by: Option<PathBuf>,
    /// How long an issued certificate lasts
    #[arg(long, default_value_t = 90, requires = "issued_by", value_parser = clap::value_parser!(u32).range(1..))]
    days: u32,
    #[command(flatten)]
    password: PasswordArgs,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Algorithm {
    Rsa,
    Ecdsa,
    Ed25519,
}

pub(crate) fn run(args: Args) -> Result<()> {
    // An id may be a URI, and must not choose a folder.
    let prefix = args.out.clone().unwrap_or_else(|| args.id.as_str().replace(['/', '\\', ':'], "_").into());
    let [key, certificate] = files(&prefix);
    for path in [&key, &certificate] {
        ensure!(
            path.symlink_metadata().is_err(),
            "{} exists already, and is never overwritten; choose another --out",
            path.display()
        );
    }
    let credentials = generate(&args)?;
    let chain: String = credentials.chain().iter().map(Certificate::to_pem).collect();
    create(&key, &Zeroizing::new(credentials.private_key().to_pem()), 0o600)?;
    create(&certificate, &chain, 0o644).inspect_err(|_| drop(fs::remove_file(&key)))?;
    say!("wrote {} (keep it secret) and {} (give it to peers)", key.display(), certificate.display())?;
    Ok(say!("fingerprint: {}", credentials.certificate().public_key().fingerprint())?)
}

fn generate(args: &Args) -> Result<Credentials> {
    let algorithm = match args.algorithm {
        Algorithm::Rsa => KeyAlgorithm::Rsa,
        Algorithm::Ecdsa => KeyAlgorithm::EcdsaP256,
        Algorithm::Ed25519 => KeyAlgorithm::Ed25519,
    };
    let name = args.id.as_str();
    Ok(match args.issued_by.as_deref().map(files) {
        Some([key, certificate]) => {
            let issuer = args.password.read(&key, |reader| reader.read_credentials(&key, &certificate))?;
            let lifetime = days(args.days);
            issuer.issue(name, algorithm, lifetime).with_context(|| certificate.display().to_string())?
        }
        None if args.issuer => Credentials::generate_issuer(name, algorithm)?,
        None => Credentials::generate(name, algorithm)?,
    })
}

fn files(prefix: &Path) -> [PathBuf; 2] {
    ["key", "crt"].map(|extension| with_extension(prefix, extension))
}

/// The extension is added, so that `alice.example.com` keeps its `.com`.
pub(crate) fn with_extension(prefix: &Path, extension: &str) -> PathBuf {
    let mut name = prefix.as_os_str().to_owned();
    name.push(format!(".{extension}"));
    name.into()
}

pub(crate) fn days(count: u32) -> Duration {
    Duration::from_secs(u64::from(count) * 24 * 3600)
}

fn create(path: &Path, text: &str, #[cfg_attr(not(unix), expect(unused_variables))] mode: u32) -> Result<()> {
    let mut options = OpenOptions::new();
    options.write(true).create_new(true);
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, mode);
    let write = || -> io::Result<()> {
        let mut file = options.open(path)?;
        file.write_all(text.as_bytes())
            .and_then(|()| file.sync_all())
            .inspect_err(|_| drop(fs::remove_file(path)))
    };
    write().with_context(|| format!("cannot write {}", path.display()))
}
