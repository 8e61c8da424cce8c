//! The options for bodies.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use http_body_util::BodyExt;
use tower_httpsec::httpsec::{Body, BodyLimits};

#[derive(clap::Args)]
#[command(next_help_heading = "Bodies")]
pub(crate) struct BodyArgs {
    /// The largest body, in bytes or with K, M or G [default: 1G under HTTPsec, 4G for a held
    /// download, none in a sealed fetch]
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
            limits = limits
                .max_size(size)
                .max_total(size.saturating_mul(4).max(4 << 30));
        }
        if let Some(dir) = &self.spool_dir {
            ensure!(
                dir.is_dir(),
                "{}: --spool-dir is not a folder",
                dir.display()
            );
            limits = limits.spool_dir(dir);
        }
        Ok(limits)
    }

    /// Passes on the pieces of a body that no layer has held to these limits.
    pub(crate) async fn read(
        &self,
        body: Body,
        take: impl FnMut(&[u8]) -> Result<()>,
    ) -> Result<()> {
        // A stream may be quiet for as long as it likes.
        let patience = if self.allow_streams {
            Duration::MAX
        } else {
            self.stall_timeout
        };
        read_body(
            body,
            patience,
            self.max_body_size.filter(|_| !self.allow_streams),
            take,
        )
        .await
    }
}

pub(crate) async fn read_body(
    mut body: Body,
    patience: Duration,
    max_size: Option<u64>,
    mut take: impl FnMut(&[u8]) -> Result<()>,
) -> Result<()> {
    let (mut len, max_size) = (0, max_size.unwrap_or(u64::MAX));
    loop {
        let frame = tokio::time::timeout(patience, body.frame()).await.ok();
        let Some(frame) = frame.with_context(|| format!("the body stalled for {patience:?}"))?
        else {
            return Ok(());
        };
        let piece = frame?.into_data().unwrap_or_default();
        len += piece.len() as u64;
        ensure!(
            len <= max_size,
            "the body is over the limit of {max_size} bytes"
        );
        take(&piece)?;
    }
}

pub(crate) fn parse_seconds(text: &str) -> Result<Duration> {
    let seconds = text
        .parse()
        .ok()
        .filter(|seconds| *seconds > 0.0 && *seconds <= 1e9);
    seconds
        .map(Duration::from_secs_f64)
        .context("expected a positive number of seconds")
}

fn parse_size(text: &str) -> Result<u64> {
    let digits = text.trim_end_matches(|c: char| c.is_ascii_alphabetic());
    let units = [
        ("", 0),
        ("k", 10),
        ("kib", 10),
        ("m", 20),
        ("mib", 20),
        ("g", 30),
        ("gib", 30),
    ];
    let unit = units
        .into_iter()
        .find(|(unit, _)| text[digits.len()..].eq_ignore_ascii_case(unit));
    let size = unit.and_then(|(_, shift)| digits.parse::<u64>().ok()?.checked_mul(1 << shift));
    size.context("expected a number of bytes, perhaps with K, M or G")
}
