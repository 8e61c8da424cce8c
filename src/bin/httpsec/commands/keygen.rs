//! `httpsec keygen`.

use std::fs::{self, OpenOptions};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use tower_httpsec::httpsec::PeerId;
use tower_httpsec::pki::{Certificate, Credentials, KeyAlgorithm};
use zeroize::Zeroizing;

use crate::options::keys::PasswordArgs;
use crate::terminal::{date, say};

#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  httpsec keygen alice.example.com --out alice
  httpsec keygen root --issuer
  httpsec keygen web --issued-by root --days 7")]
pub(crate) struct Args {
    /// The name to go by, such as alice.example.com or bob@example.com
    id: PeerId,
    /// Write PREFIX.key and PREFIX.crt, which must not exist. After a final / comes the id
    /// [default: the id]
    #[arg(long, value_name = "PREFIX")]
    out: Option<PathBuf>,
    /// The kind of key. HTTPsec/1.0 needs RSA; sealed HTTPsec and TLS take any
    #[arg(long, value_enum, default_value = "rsa")]
    algorithm: Algorithm,
    /// Make a key that can issue certificates
    #[arg(long, conflicts_with = "issued_by")]
    issuer: bool,
    /// Have PREFIX.key and PREFIX.crt issue the certificate [default: self-signed]
    #[arg(long, value_name = "PREFIX")]
    issued_by: Option<PathBuf>,
    /// How long the certificate lasts, up to 100 years [default: 90 under --issued-by, or else ten
    /// years]
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..))]
    days: Option<u32>,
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
    let name = args.id.as_str().replace(['/', '\\', ':'], "_");
    let folder = args.out.as_deref().filter(|out| is_folder(out));
    let prefix = folder
        .map(|folder| folder.join(&name))
        .or(args.out.clone())
        .unwrap_or_else(|| name.into());
    let [key, certificate] = files(&prefix);
    for path in [&key, &certificate] {
        ensure!(
            path.symlink_metadata().is_err(),
            "{} exists already, and is never overwritten; choose another --out",
            path.display()
        );
    }
    let credentials = generate(&args)?;
    let chain: String = credentials
        .chain()
        .iter()
        .map(Certificate::to_pem)
        .collect();
    if let Some(folder) = folder {
        fs::create_dir_all(folder).with_context(|| format!("cannot make {}", folder.display()))?;
    }
    create(
        &key,
        &Zeroizing::new(credentials.private_key().to_pem()),
        0o600,
    )?;
    create(&certificate, &chain, 0o644).inspect_err(|_| drop(fs::remove_file(&key)))?;
    say!(
        "wrote {} (keep it secret) and {} (give it to peers)",
        key.display(),
        certificate.display()
    )?;
    say!("expires: {}", date(credentials.certificate().not_after()))?;
    Ok(say!(
        "fingerprint: {}",
        credentials.certificate().public_key().fingerprint()
    )?)
}

fn generate(args: &Args) -> Result<Credentials> {
    let algorithm = match args.algorithm {
        Algorithm::Rsa => KeyAlgorithm::Rsa,
        Algorithm::Ecdsa => KeyAlgorithm::EcdsaP256,
        Algorithm::Ed25519 => KeyAlgorithm::Ed25519,
    };
    let (name, lifetime) = (args.id.as_str(), days(args.days.unwrap_or(3653)));
    Ok(match args.issued_by.as_deref().map(files) {
        Some([key, certificate]) => {
            let issuer = args
                .password
                .read(&key, |reader| reader.read_credentials(&key, &certificate))?;
            let lifetime = days(args.days.unwrap_or(90));
            issuer
                .issue(name, algorithm, lifetime)
                .with_context(|| certificate.display().to_string())?
        }
        None if args.issuer => Credentials::generate_issuer_lasting(name, algorithm, lifetime)?,
        None => Credentials::generate_lasting(name, algorithm, lifetime)?,
    })
}

/// By how it is written, since `--out keys` means `keys.key` whether or not there is such a folder.
fn is_folder(out: &Path) -> bool {
    matches!(
        out.to_string_lossy().rsplit(std::path::is_separator).next(),
        Some("" | "." | "..")
    )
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

fn create(
    path: &Path,
    text: &str,
    #[cfg_attr(not(unix), expect(unused_variables))] mode: u32,
) -> Result<()> {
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
