//! `httpsec revoke`: adds certificates to an issuer's CRL, or renews the CRL.

use std::fs::{self, File, Permissions};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use tower_httpsec::pki::{Certificate, Crl, Item, Reader};

use crate::commands::keygen::{KeyFiles, append_extension, days};
use crate::options::keys::PasswordArgs;
use crate::terminal::{date, plain, say};

#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  httpsec revoke web.crt --issued-by root
  httpsec revoke --issued-by root --days 7     # renews root.crl")]
pub(crate) struct Args {
    /// The certificates to revoke. With none, the CRL is renewed
    #[arg(value_name = "PEER.crt")]
    certificates: Vec<PathBuf>,
    /// Sign with PREFIX.key and PREFIX.crt, and write or extend PREFIX.crl
    #[arg(long, value_name = "PREFIX")]
    issued_by: PathBuf,
    /// How long the CRL lasts. Once it has expired, all of the issuer's peers are refused
    #[arg(long, default_value_t = 30, value_parser = clap::value_parser!(u32).range(1..))]
    days: u32,
    #[command(flatten)]
    password: PasswordArgs,
}

pub(crate) fn run(args: Args) -> Result<()> {
    let issuer_files = KeyFiles::at(&args.issued_by);
    let crl_path = append_extension(&args.issued_by, "crl");
    let issuer = issuer_files.read(&args.password)?;
    let mut revoked = Vec::new();
    for path in &args.certificates {
        revoked.extend(peers_in(path)?);
    }

    // Two runs at once would each leave out the other's entry. The lock is on the key's file,
    // because the CRL's file is replaced, and a lock on it would go with it.
    let _lock = lock(&issuer_files.key)
        .with_context(|| format!("cannot lock {}", issuer_files.key.display()))?;
    let previous = read_previous(&crl_path)?;
    let crl = issuer
        .issue_crl(previous.as_ref(), &revoked, days(args.days))
        .with_context(|| format!("{} was not written", crl_path.display()))?;

    // A file in DER stays in DER. Any other is written as PEM.
    let contents = match &previous {
        Some(previous) if is_stored_as_der(previous, &crl_path) => crl.as_der().to_vec(),
        _ => crl.to_pem().into_bytes(),
    };
    replace_atomically(&crl_path, &contents)
        .with_context(|| format!("cannot write {}", crl_path.display()))?;

    Ok(report(&revoked, &crl, &crl_path)?)
}

/// The certificates in a file that are to be revoked. That leaves out the issuers that follow a
/// peer's certificate in its file.
fn peers_in(path: &Path) -> Result<Vec<Certificate>> {
    let bundle = Reader::new().public_only().read_path(path)?;
    let issued_another = |candidate: &Certificate| {
        bundle
            .certificates()
            .any(|other| other != candidate && other.issuer() == candidate.subject())
    };
    let mut peers: Vec<_> = bundle
        .certificates()
        .filter(|found| !issued_another(found))
        .cloned()
        .collect();

    // A certificate that links two keys of one CA has its issuer's name, so each seems to have
    // issued the other. The first in the file is then the one that is meant.
    if peers.is_empty() {
        peers.extend(bundle.certificates().next().cloned());
    }
    ensure!(
        !peers.is_empty(),
        "{}: found no certificate; give the peer's `.crt` file",
        path.display()
    );
    Ok(peers)
}

/// Waits for an exclusive lock on a file. The lock lasts until the returned file is dropped.
fn lock(path: &Path) -> io::Result<File> {
    let file = File::open(path)?;
    file.lock()?;
    Ok(file)
}

/// The CRL that is to be extended, or `None` if there is no file yet.
fn read_previous(path: &Path) -> Result<Option<Crl>> {
    if let Err(error) = path.symlink_metadata()
        && error.kind() == io::ErrorKind::NotFound
    {
        return Ok(None);
    }
    match Reader::new().read_path(path)?.items() {
        [Item::Crl(crl)] => Ok(Some(crl.clone())),
        _ => bail!(
            "{} holds something other than one CRL, which rewriting it would lose",
            path.display()
        ),
    }
}

fn is_stored_as_der(crl: &Crl, path: &Path) -> bool {
    fs::read(path).is_ok_and(|bytes| bytes == crl.as_der())
}

/// Replaces a file so that a reader sees all of the old one or all of the new one, even after a
/// crash. The file keeps its permissions.
fn replace_atomically(path: &Path, contents: &[u8]) -> io::Result<()> {
    // If the path is a symbolic link, the file behind it is replaced and the link stays.
    let path = path.canonicalize().or_else(|_| std::path::absolute(path))?;
    let folder = path.parent().unwrap_or(&path);

    let mut file = tempfile::NamedTempFile::new_in(folder)?;
    file.write_all(contents)?;
    if let Some(permissions) = permissions_for(&path) {
        file.as_file().set_permissions(permissions)?;
    }
    file.as_file().sync_all()?;
    file.persist(&path)?;

    // The rename is on the disk only once its folder is.
    if cfg!(unix) {
        File::open(folder)?.sync_all()?;
    }
    Ok(())
}

/// The permissions of the file at `path`. If there is none, a CRL is for anyone to read, whereas a
/// temporary file starts out private.
fn permissions_for(path: &Path) -> Option<Permissions> {
    let permissions = path.metadata().map(|old| old.permissions()).ok();
    #[cfg(unix)]
    let permissions = permissions.or(Some(std::os::unix::fs::PermissionsExt::from_mode(
        super::keygen::PUBLIC_MODE,
    )));
    permissions
}

fn report(revoked: &[Certificate], crl: &Crl, crl_path: &Path) -> io::Result<()> {
    for certificate in revoked {
        say!("revoked {}", plain(&certificate.subject()))?;
    }
    say!(
        "wrote {} (give it to --crl); certificates listed: {}",
        crl_path.display(),
        crl.entry_count()
    )?;
    if let Some(expiry) = crl.next_update() {
        say!("renew it before {}", date(expiry))?;
    }
    Ok(())
}
