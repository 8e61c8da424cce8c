//! `httpsec keygen`: makes a private key and its certificate, and never overwrites a file.

use std::fs::{self, OpenOptions};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use tower_httpsec::httpsec::PeerId;
use tower_httpsec::pki::{Certificate, Credentials, KeyAlgorithm};
use zeroize::Zeroizing;

use crate::options::keys::PasswordArgs;
use crate::terminal::{date, say};

/// The default life of a self-signed certificate: ten years, with their leap days.
const SELF_SIGNED_DAYS: u32 = 3653;

/// The default life of a certificate that an issuer signs.
const ISSUED_DAYS: u32 = 90;

/// The Unix mode of a key's file, which only its owner may read.
const PRIVATE_MODE: u32 = 0o600;

/// The Unix mode of a certificate's or a CRL's file, which anyone may read.
pub(super) const PUBLIC_MODE: u32 = 0o644;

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
    // An id may be a URI, whose slashes must not choose a folder.
    let file_name = args.id.as_str().replace(['/', '\\', ':'], "_");
    let folder = args.out.as_deref().filter(|out| is_folder(out));
    let prefix = match folder {
        Some(folder) => folder.join(file_name),
        None => args.out.clone().unwrap_or_else(|| file_name.into()),
    };
    let files = KeyFiles::at(&prefix);
    files.ensure_absent()?;

    let credentials = generate(&args)?;
    if let Some(folder) = folder {
        fs::create_dir_all(folder).with_context(|| format!("cannot make {}", folder.display()))?;
    }
    files.write(&credentials)?;

    let certificate = credentials.certificate();
    say!(
        "wrote {} (keep it secret) and {} (give it to peers)",
        files.key.display(),
        files.certificate.display()
    )?;
    say!("expires: {}", date(certificate.not_after()))?;
    say!("fingerprint: {}", certificate.public_key().fingerprint())?;
    Ok(())
}

/// Makes the key, and a certificate that is either self-signed or signed by `--issued-by`.
fn generate(args: &Args) -> Result<Credentials> {
    let name = args.id.as_str();
    let algorithm = match args.algorithm {
        Algorithm::Rsa => KeyAlgorithm::Rsa,
        Algorithm::Ecdsa => KeyAlgorithm::EcdsaP256,
        Algorithm::Ed25519 => KeyAlgorithm::Ed25519,
    };

    if let Some(prefix) = &args.issued_by {
        let files = KeyFiles::at(prefix);
        let issuer = files.read(&args.password)?;
        let lifetime = days(args.days.unwrap_or(ISSUED_DAYS));
        return issuer
            .issue(name, algorithm, lifetime)
            .with_context(|| files.certificate.display().to_string());
    }

    let lifetime = days(args.days.unwrap_or(SELF_SIGNED_DAYS));
    if args.issuer {
        Ok(Credentials::generate_issuer_lasting(
            name, algorithm, lifetime,
        )?)
    } else {
        Ok(Credentials::generate_lasting(name, algorithm, lifetime)?)
    }
}

/// Whether `--out` is written as a folder, as in `keys/` or `.`. The disk is not asked, since
/// `--out keys` means `keys.key` even if there is a folder of that name.
fn is_folder(out: &Path) -> bool {
    let text = out.to_string_lossy();
    let last_component = text.rsplit(std::path::is_separator).next();
    matches!(last_component, Some("" | "." | ".."))
}

/// The two files that a prefix stands for.
pub(super) struct KeyFiles {
    /// `PREFIX.key`, the private key.
    pub(super) key: PathBuf,
    /// `PREFIX.crt`, the certificate and then its issuers.
    certificate: PathBuf,
}

impl KeyFiles {
    pub(super) fn at(prefix: &Path) -> Self {
        Self {
            key: append_extension(prefix, "key"),
            certificate: append_extension(prefix, "crt"),
        }
    }

    pub(super) fn read(&self, password: &PasswordArgs) -> Result<Credentials> {
        password.read(&self.key, |reader| {
            reader.read_credentials(&self.key, &self.certificate)
        })
    }

    fn ensure_absent(&self) -> Result<()> {
        for path in [&self.key, &self.certificate] {
            ensure!(
                path.symlink_metadata().is_err(),
                "{} exists already, and is never overwritten; choose another --out",
                path.display()
            );
        }
        Ok(())
    }

    /// Creates both files, or neither.
    fn write(&self, credentials: &Credentials) -> Result<()> {
        let key = Zeroizing::new(credentials.private_key().to_pem());
        create(&self.key, &key, PRIVATE_MODE)?;
        drop(key);

        let chain: String = credentials
            .chain()
            .iter()
            .map(Certificate::to_pem)
            .collect();
        let created = create(&self.certificate, &chain, PUBLIC_MODE);
        if created.is_err() {
            let _ = fs::remove_file(&self.key);
        }
        created
    }
}

/// Unlike `Path::with_extension`, this replaces nothing, so `alice.example.com` keeps its `.com`.
pub(super) fn append_extension(prefix: &Path, extension: &str) -> PathBuf {
    let mut name = prefix.as_os_str().to_owned();
    name.push(format!(".{extension}"));
    name.into()
}

pub(super) fn days(count: u32) -> Duration {
    Duration::from_secs(u64::from(count) * 24 * 3600)
}

/// Writes a file that must not exist yet. If writing fails, the file is removed again.
fn create(
    path: &Path,
    text: &str,
    #[cfg_attr(not(unix), expect(unused_variables))] mode: u32,
) -> Result<()> {
    let cannot_write = || format!("cannot write {}", path.display());

    let mut options = OpenOptions::new();
    options.write(true).create_new(true);
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, mode);
    let mut file = options.open(path).with_context(cannot_write)?;

    let written = file
        .write_all(text.as_bytes())
        .and_then(|()| file.sync_all());
    if written.is_err() {
        let _ = fs::remove_file(path);
    }
    written.with_context(cannot_write)
}
