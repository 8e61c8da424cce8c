//! `httpsec inspect`.

use std::fmt::Display;
use std::io;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use tower_httpsec::cert_store::{CrlQuery, Query, SearchKey};
use tower_httpsec::httpsec::PeerId;
use tower_httpsec::httpsy::KeyId;
use tower_httpsec::pki::{Certificate, Crl, Item, PublicKey};

use crate::keys::PasswordArgs;
use crate::terminal::{date, plain, say};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Keys, certificates or CRLs, in any form, or a folder of them
    file: PathBuf,
    #[command(flatten)]
    password: PasswordArgs,
}

pub(crate) fn run(args: Args) -> Result<()> {
    let bundle = args.password.read(&args.file, |reader| reader.read_path(&args.file))?;
    ensure!(!bundle.items().is_empty(), "{}: no key, certificate or CRL was found", args.file.display());
    for item in bundle.items() {
        match item {
            Item::Certificate(certificate) => show_certificate(certificate)?,
            Item::PublicKey(key) => say!("public key").and_then(|()| show_key(key))?,
            Item::PrivateKey(key) => say!("private key").and_then(|()| show_key(key.public_key()))?,
            Item::Crl(crl) => show_crl(crl)?,
            _ => say!("something else")?,
        }
    }
    Ok(())
}

fn show_certificate(certificate: &Certificate) -> io::Result<()> {
    say!("certificate")?;
    PeerId::named_by(certificate).iter().try_for_each(|id| field("id", id))?;
    field("expires", date(certificate.not_after()))?;
    show_key(certificate.public_key())?;
    Query::all_for(certificate).iter().try_for_each(|query| field("search key", query))
}

fn show_crl(crl: &Crl) -> io::Result<()> {
    say!("CRL")?;
    field("issuer", crl.issuer())?;
    field("issued", date(crl.this_update()))?;
    crl.next_update().into_iter().try_for_each(|end| field("expires", date(end)))?;
    crl.number().into_iter().try_for_each(|number| field("number", number))?;
    field("entries", crl.entry_count())?;
    CrlQuery::all_for(crl).iter().try_for_each(|query| field("search key", query))?;
    field("to remove", Query::CertHash(SearchKey::of(crl.as_der())))
}

fn show_key(key: &PublicKey) -> io::Result<()> {
    field("key type", key.kind())?;
    field("fingerprint", key.fingerprint())?;
    field("key-id", KeyId::sha256(key))?;
    field("key-id (SHA-1)", KeyId::sha1(key))
}

fn field(name: &str, value: impl Display) -> io::Result<()> {
    say!("  {:<18}{}", format!("{name}:"), plain(&value.to_string()))
}
