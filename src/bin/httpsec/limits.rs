//! The options for bodies.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use tower_httpsec::httpsec::BodyLimits;

#[derive(clap::Args)]
#[command(next_help_heading = "Bodies")]
pub(crate) struct BodyArgs {
    /// The largest body, in bytes or with K, M or G [default: 1G under HTTPsec]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    pub(crate) max_body_size: Option<u64>,
    /// Where large bodies wait to be verified [default: the system's temporary folder]
    #[arg(long, value_name = "DIR")]
    pub(crate) spool_dir: Option<PathBuf>,
    /// How long a body may stall
    #[arg(long, value_name = "SECONDS", default_value = "30", value_parser = parse_seconds)]
    pub(crate) stall_timeout: Duration,
    /// Allow endless streams and upgrades, whose bodies are NOT authenticated
    #[arg(long)]
    pub(crate) allow_streams: bool,
}

impl BodyArgs {
    pub(crate) fn limits(&self) -> Result<BodyLimits> {
        let mut limits = BodyLimits::new().stall_timeout(self.stall_timeout);
        if let Some(size) = self.max_body_size {
            // A ciphered exchange holds its body up to three times.
            limits = limits.max_size(size).max_total(size.saturating_mul(4).max(4 << 30));
        }
        if let Some(dir) = &self.spool_dir {
            ensure!(dir.is_dir(), "{}: --spool-dir is not a folder", dir.display());
            limits = limits.spool_dir(dir);
        }
        Ok(limits)
    }
}

pub(crate) fn parse_seconds(text: &str) -> Result<Duration> {
    let seconds = text.parse().ok().filter(|seconds| *seconds > 0.0 && *seconds <= 1e9);
    seconds.map(Duration::from_secs_f64).context("expected a positive number of seconds")
}

fn parse_size(text: &str) -> Result<u64> {
    let digits = text.trim_end_matches(|c: char| c.is_ascii_alphabetic());
    let units = [("", 0), ("k", 10), ("kib", 10), ("m", 20), ("mib", 20), ("g", 30), ("gib", 30)];
    let unit = units.into_iter().find(|(unit, _)| text[digits.len()..].eq_ignore_ascii_case(unit));
    let size = unit.and_then(|(_, shift)| digits.parse::<u64>().ok()?.checked_mul(1 << shift));
    size.context("expected a number of bytes, perhaps with K, M or G")
}
