//! `httpsec store remove`.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail, ensure};
use tower_httpsec::cert_store::{CertStore, Query, SearchKey};
use tower_httpsec::pki::Reader;

use super::list::Line;
use crate::terminal::say;

pub(super) async fn run(store: &impl CertStore, items: &[PathBuf]) -> Result<()> {
    // Every argument is read first, so that a mistyped one changes nothing.
    let arguments = items
        .iter()
        .map(|item| Argument::read(item))
        .collect::<Result<Vec<_>>>()?;

    let mut removed = HashSet::new();
    let mut complaints = Vec::new();
    for argument in &arguments {
        for target in &argument.targets {
            let was_present = store
                .remove(target.key)
                .await
                .map_err(anyhow::Error::from_boxed)?;
            if was_present {
                removed.insert(target.key);
                say!("removed {}", target.description)?;
            }
        }

        // An item that an earlier argument has removed counts for this one too.
        let mut keys = argument.targets.iter().map(|target| &target.key);
        if !keys.any(|key| removed.contains(key)) {
            complaints.push(argument.complaint.as_str());
        }
    }
    ensure!(complaints.is_empty(), "{}", complaints.join("; "));
    Ok(())
}

/// What one argument asks to remove.
struct Argument {
    targets: Vec<Target>,
    /// The message for when none of the targets was in the store.
    complaint: String,
}

/// A certificate or a CRL to remove.
struct Target {
    key: SearchKey,
    /// What is printed once it is removed.
    description: String,
}

impl Argument {
    /// Reads `certHash=KEY`, or else a file. A file of that name takes precedence.
    fn read(item: &Path) -> Result<Self> {
        let text = item.to_string_lossy();
        // A key is base64, so it may have a `/` too, but only after the `=`.
        let before_slash = text.split('/').next().unwrap_or_default();
        if before_slash.contains('=') && !item.exists() {
            Self::from_query(&text)
        } else {
            Self::from_file(item)
        }
    }

    fn from_query(text: &str) -> Result<Self> {
        let Query::CertHash(key) = text.parse()? else {
            bail!("only certHash=KEY or a file names what to remove")
        };
        let description = format!("certHash={key}");
        Ok(Self {
            complaint: format!("nothing has {description}"),
            targets: vec![Target { key, description }],
        })
    }

    fn from_file(path: &Path) -> Result<Self> {
        let bundle = Reader::new().public_only().read_path(path)?;
        let mut targets = Vec::new();
        for line in bundle.items().iter().filter_map(Line::of) {
            targets.push(Target {
                key: line.key,
                description: line.to_string(),
            });
        }

        let path = path.display();
        ensure!(!targets.is_empty(), "{path}: found no certificate or CRL");
        Ok(Self {
            targets,
            complaint: format!("nothing of {path} is in the store"),
        })
    }
}
