//! `httpsec revoke`.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use tower_httpsec::pki::{Certificate, Crl, Item, Reader};

use crate::commands::keygen::{days, with_extension};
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
    let [key, certificate, list] =
        ["key", "crt", "crl"].map(|extension| with_extension(&args.issued_by, extension));
    let issuer = args
        .password
        .read(&key, |reader| reader.read_credentials(&key, &certificate))?;
    let revoked = args
        .certificates
        .iter()
        .map(|path| peers_in(path))
        .collect::<Result<Vec<_>>>()?
        .concat();

    // Two runs at once would each leave out the other's entry. The CRL is replaced, so it cannot
    // bear the lock.
    let _turn = File::open(&key)
        .and_then(|file| file.lock().map(|()| file))
        .with_context(|| format!("cannot lock {}", key.display()))?;
    let previous = previous(&list)?;
    let crl = issuer
        .issue_crl(previous.as_ref(), &revoked, days(args.days))
        .with_context(|| format!("{} was not written", list.display()))?;
    let was_der = previous
        .is_some_and(|previous| fs::read(&list).is_ok_and(|bytes| bytes == previous.as_der()));
    let contents = if was_der {
        crl.as_der().to_vec()
    } else {
        crl.to_pem().into()
    };
    replace(&list, &contents).with_context(|| format!("cannot write {}", list.display()))?;

    revoked
        .iter()
        .try_for_each(|certificate| say!("revoked {}", plain(&certificate.subject())))?;
    say!(
        "wrote {} (give it to --crl); certificates listed: {}",
        list.display(),
        crl.entry_count()
    )?;
    Ok(crl
        .next_update()
        .map_or(Ok(()), |end| say!("renew it before {}", date(end)))?)
}

/// The issuers that follow a peer's certificate in its file are not meant.
fn peers_in(path: &Path) -> Result<Vec<Certificate>> {
    let bundle = Reader::new().public_only().read_path(path)?;
    let is_peer = |found: &&Certificate| {
        bundle
            .certificates()
            .all(|other| other == *found || other.issuer() != found.subject())
    };
    let mut peers: Vec<_> = bundle.certificates().filter(is_peer).cloned().collect();
    // The certificate that links two keys of a CA has its issuer's name.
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

fn previous(path: &Path) -> Result<Option<Crl>> {
    if path
        .symlink_metadata()
        .is_err_and(|error| error.kind() == io::ErrorKind::NotFound)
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

/// A reader sees the old file or the new one, whatever happens.
fn replace(path: &Path, contents: &[u8]) -> io::Result<()> {
    let path = path.canonicalize().or_else(|_| std::path::absolute(path))?;
    let folder = path.parent().unwrap_or(&path);
    let mut file = tempfile::NamedTempFile::new_in(folder)?;
    file.write_all(contents)?;
    let permissions = path.metadata().map(|old| old.permissions()).ok();
    #[cfg(unix)]
    let permissions = permissions.or(Some(std::os::unix::fs::PermissionsExt::from_mode(0o644)));
    permissions.map_or(Ok(()), |permissions| {
        file.as_file().set_permissions(permissions)
    })?;
    file.as_file().sync_all()?;
    file.persist(&path)?;
    if cfg!(unix) {
        File::open(folder)?.sync_all()
    } else {
        Ok(())
    }
}
