//! `httpsec store remove`.

use std::path::{Path, PathBuf};

use anyhow::{Result, bail, ensure};
use tower_httpsec::cert_store::{CertStore, Query, SearchKey};
use tower_httpsec::pki::Reader;

use super::list::describe;
use crate::terminal::say;

pub(super) async fn run(store: &impl CertStore, items: &[PathBuf]) -> Result<()> {
    // All are read first, so that a mistyped one changes nothing.
    let all = items
        .iter()
        .map(|item| named_by(item))
        .collect::<Result<Vec<_>>>()?;
    let (mut missing, mut gone) = (Vec::new(), std::collections::HashSet::new());
    for (item, named) in items.iter().zip(all) {
        for (key, description) in &named {
            if store
                .remove(*key)
                .await
                .map_err(anyhow::Error::from_boxed)?
            {
                gone.insert(*key);
                say!("removed certHash={key}{description}")?;
            }
        }
        if !named.iter().any(|(key, _)| gone.contains(key)) {
            missing.push(match &named[..] {
                [(key, description)] if description.is_empty() => {
                    format!("nothing has certHash={key}")
                }
                _ => format!("nothing of {} is in the store", item.display()),
            });
        }
    }
    ensure!(missing.is_empty(), "{}", missing.join("; "));
    Ok(())
}

/// Each key has what to print behind it.
fn named_by(item: &Path) -> Result<Vec<(SearchKey, String)>> {
    let text = item.to_string_lossy();
    if text
        .split('/')
        .next()
        .is_some_and(|start| start.contains('='))
        && !item.exists()
    {
        let Query::CertHash(key) = text.parse()? else {
            bail!("only certHash=KEY or a file names what to remove")
        };
        return Ok(vec![(key, String::new())]);
    }
    let bundle = Reader::new().public_only().read_path(item)?;
    let named = bundle
        .items()
        .iter()
        .filter_map(describe)
        .map(|(key, rest)| (key, format!("\t{rest}")));
    let named: Vec<_> = named.collect();
    ensure!(!named.is_empty(), "{text}: found no certificate or CRL");
    Ok(named)
}
