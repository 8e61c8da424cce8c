//! `httpsec store import`.

use std::fmt;
use std::io::{self, IsTerminal, Write};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use indicatif::ProgressBar;
use tower_httpsec::cert_store::{CertStore, Import};

use crate::terminal::{plain, say};

const SPINNER_INTERVAL: Duration = Duration::from_millis(200);

pub(super) async fn run(store: &impl CertStore, paths: &[PathBuf]) -> Result<()> {
    let spinner = ProgressBar::new_spinner();
    spinner.enable_steady_tick(SPINNER_INTERVAL);

    let mut counts = Counts::default();
    let result = import_batches(store, paths, &spinner, &mut counts).await;
    spinner.finish_and_clear();

    // The batches before a failure stay in the store, so the summary is printed in any case.
    say!("{counts}")?;
    result?;
    ensure!(
        counts.unreadable == 0,
        "some input was unreadable; the rest is in the store"
    );
    Ok(())
}

/// Imports everything at `paths`, and adds each batch to `counts` once it is in the store.
async fn import_batches(
    store: &impl CertStore,
    paths: &[PathBuf],
    spinner: &ProgressBar,
    counts: &mut Counts,
) -> Result<()> {
    let note = |line: &str| {
        let _ = spinner.suspend(|| writeln!(io::stderr(), "{}", plain(line)));
    };

    let mut import = Import::new(paths);
    while let Some(batch) = import.next_batch(store).await? {
        // A log shows no spinner. It gets a line for each batch but the last, which the summary
        // covers.
        if *counts != Counts::default() && !io::stderr().is_terminal() {
            note(&format!("so far: {counts}"));
        }
        for error in batch.unreadable() {
            note(&format!("unreadable: {error}"));
        }

        counts.added += batch.added();
        counts.already_present += batch.already_present();
        counts.unreadable += batch.unreadable().len();
        spinner.set_message(counts.to_string());
    }
    Ok(())
}

/// The totals of the batches so far.
#[derive(Default, PartialEq)]
struct Counts {
    added: usize,
    already_present: usize,
    unreadable: usize,
}

impl fmt::Display for Counts {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{} added, {} already present, {} unreadable",
            self.added, self.already_present, self.unreadable
        )
    }
}
