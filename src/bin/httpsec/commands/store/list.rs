//! `httpsec store list`.

use std::io::{self, BufWriter, Write};

use anyhow::Result;
use tower_httpsec::cert_store::{CertStore, SearchKey};
use tower_httpsec::pki::Item;

use crate::terminal::{date, plain};

pub(super) async fn run(store: &impl CertStore, as_pem: bool) -> Result<()> {
    let mut out = BufWriter::new(io::stdout());
    let print = |item: Item| {
        Ok(match &item {
            Item::Certificate(certificate) if as_pem => write!(out, "{}", certificate.to_pem()),
            Item::Crl(crl) if as_pem => write!(out, "{}", crl.to_pem()),
            _ => describe(&item).map_or(Ok(()), |(key, rest)| {
                writeln!(out, "certHash={key}\t{rest}")
            }),
        }?)
    };
    // As an I/O error, so that a closed pipe is known for what it is.
    let listed = store.list(print).await;
    listed.map_err(|error| {
        error
            .downcast::<io::Error>()
            .map_or_else(anyhow::Error::from_boxed, |error| (*error).into())
    })?;
    Ok(out.flush()?)
}

/// The key of a certificate or a CRL, and its kind, expiry and names with tabs between them.
pub(super) fn describe(item: &Item) -> Option<(SearchKey, String)> {
    let (der, kind, expiry, names) = match item {
        Item::Certificate(found) => (
            found.as_der(),
            "certificate".into(),
            Some(found.not_after()),
            found.names().join(", "),
        ),
        Item::Crl(crl) => {
            let number = crl
                .number()
                .map(|number| format!(" {number}"))
                .unwrap_or_default();
            let kind = format!("{}CRL{number}", if crl.is_delta() { "delta " } else { "" });
            (crl.as_der(), kind, crl.next_update(), crl.issuer())
        }
        _ => return None,
    };
    Some((
        SearchKey::of(der),
        format!(
            "{kind}\t{}\t{}",
            expiry.map_or("-".into(), date),
            plain(&names)
        ),
    ))
}
