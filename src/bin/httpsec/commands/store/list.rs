//! `httpsec store list`.

use std::fmt;
use std::io::{self, BufWriter, Write};
use std::time::SystemTime;

use anyhow::Result;
use tower_httpsec::cert_store::{CertStore, SearchKey};
use tower_httpsec::pki::Item;

use crate::terminal::{date, plain};

pub(super) async fn run(store: &impl CertStore, as_pem: bool) -> Result<()> {
    let mut out = BufWriter::new(io::stdout());
    let print = |item: Item| {
        match &item {
            Item::Certificate(certificate) if as_pem => write!(out, "{}", certificate.to_pem())?,
            Item::Crl(crl) if as_pem => write!(out, "{}", crl.to_pem())?,
            _ => {
                if let Some(line) = Line::of(&item) {
                    writeln!(out, "{line}")?;
                }
            }
        }
        Ok(())
    };

    if let Err(error) = store.list(print).await {
        // An I/O error is taken out of its box, so that `main` can recognize a closed pipe.
        return Err(match error.downcast::<io::Error>() {
            Ok(error) => anyhow::Error::from(*error),
            Err(error) => anyhow::Error::from_boxed(error),
        });
    }
    Ok(out.flush()?)
}

/// The line that describes a certificate or a CRL. It is shown with tabs between its fields.
pub(super) struct Line {
    /// The `certHash` of the item, which `store remove` takes.
    pub(super) key: SearchKey,
    /// Such as `certificate` or `delta CRL 7`.
    kind: String,
    expiry: Option<SystemTime>,
    /// The names of a certificate, or the issuer of a CRL.
    names: String,
}

impl Line {
    /// `None` for any other item, such as a key.
    pub(super) fn of(item: &Item) -> Option<Self> {
        match item {
            Item::Certificate(certificate) => Some(Self {
                key: SearchKey::of(certificate.as_der()),
                kind: "certificate".into(),
                expiry: Some(certificate.not_after()),
                names: certificate.names().join(", "),
            }),
            Item::Crl(crl) => {
                let mut kind = String::from(if crl.is_delta() { "delta CRL" } else { "CRL" });
                if let Some(number) = crl.number() {
                    kind += &format!(" {number}");
                }
                Some(Self {
                    key: SearchKey::of(crl.as_der()),
                    kind,
                    expiry: crl.next_update(),
                    names: crl.issuer(),
                })
            }
            _ => None,
        }
    }
}

impl fmt::Display for Line {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { key, kind, .. } = self;
        let expiry = self.expiry.map_or("-".into(), date);
        let names = plain(&self.names);
        write!(f, "certHash={key}\t{kind}\t{expiry}\t{names}")
    }
}
