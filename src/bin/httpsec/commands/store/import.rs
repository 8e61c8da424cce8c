//! `httpsec store import`.

use std::io::{IsTerminal, Write};
use std::path::PathBuf;

use anyhow::{Result, ensure};
use indicatif::ProgressBar;
use tower_httpsec::cert_store::{CertStore, Import};

use crate::terminal::{plain, say};

pub(super) async fn run(store: &impl CertStore, paths: &[PathBuf]) -> Result<()> {
    let (mut import, bar) = (Import::new(paths), ProgressBar::new_spinner());
    bar.enable_steady_tick(std::time::Duration::from_millis(200));
    let note = |line: &str| drop(bar.suspend(|| writeln!(std::io::stderr(), "{}", plain(line))));
    let (mut counts, mut result) = ([0; 3], Ok(()));
    let summary = |[added, present, unreadable]: [usize; 3]| {
        format!("{added} added, {present} already present, {unreadable} unreadable")
    };
    while let Some(batch) = import
        .next_batch(store)
        .await
        .map_err(|error| result = Err(error))
        .ok()
        .flatten()
    {
        // A log gets a line for each batch but the last, which the summary covers.
        if counts != [0; 3] && !std::io::stderr().is_terminal() {
            note(&format!("so far: {}", summary(counts)));
        }
        batch
            .unreadable()
            .iter()
            .for_each(|error| note(&format!("unreadable: {error}")));
        counts = [
            counts[0] + batch.added(),
            counts[1] + batch.already_present(),
            counts[2] + batch.unreadable().len(),
        ];
        bar.set_message(summary(counts));
    }
    bar.finish_and_clear();
    say!("{}", summary(counts))?;
    result?;
    ensure!(
        counts[2] == 0,
        "some input was unreadable; the rest is in the store"
    );
    Ok(())
}
