//! The options that limit bodies, and the parsers for sizes and times.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use http_body_util::BodyExt;
use tower_httpsec::httpsec::{Body, BodyLimits};

/// How many bodies of the largest size may be held at once. A ciphered exchange holds its body up
/// to three times.
const LARGEST_BODIES_HELD: u64 = 4;

/// The library's default limit on all held bodies together. `--max-body-size` never lowers it.
const DEFAULT_MAX_TOTAL: u64 = 4 << 30;

/// The longest time that an option takes, about 30 years. It can be added to the present time
/// without overflow.
const MAX_SECONDS: f64 = 1e9;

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
    /// The limits for an HTTPsec layer.
    pub(crate) fn limits(&self) -> Result<BodyLimits> {
        let mut limits = BodyLimits::new().stall_timeout(self.stall_timeout);
        if let Some(size) = self.max_body_size {
            let total = size.saturating_mul(LARGEST_BODIES_HELD);
            limits = limits
                .max_size(size)
                .max_total(total.max(DEFAULT_MAX_TOTAL));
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

    /// Passes each piece of `body` to `take`, under these limits. It is for a body to which no
    /// layer has applied them.
    pub(crate) async fn read(
        &self,
        body: Body,
        take: impl FnMut(&[u8]) -> Result<()>,
    ) -> Result<()> {
        if self.allow_streams {
            // A stream may be of any size, and quiet for any length of time.
            read_body(body, Duration::MAX, None, take).await
        } else {
            read_body(body, self.stall_timeout, self.max_body_size, take).await
        }
    }
}

/// Passes each piece of `body` to `take`. It fails if a piece takes longer than `stall_timeout` to
/// come, or if the pieces add up to more than `max_size` bytes.
pub(crate) async fn read_body(
    mut body: Body,
    stall_timeout: Duration,
    max_size: Option<u64>,
    mut take: impl FnMut(&[u8]) -> Result<()>,
) -> Result<()> {
    let max_size = max_size.unwrap_or(u64::MAX);
    let mut len = 0;
    loop {
        let Ok(next) = tokio::time::timeout(stall_timeout, body.frame()).await else {
            bail!("the body stalled for {stall_timeout:?}");
        };
        let Some(frame) = next else {
            return Ok(());
        };

        // Trailers count as an empty piece.
        let piece = frame?.into_data().unwrap_or_default();
        len += piece.len() as u64;
        ensure!(
            len <= max_size,
            "the body is over the limit of {max_size} bytes"
        );
        take(&piece)?;
    }
}

/// Parses a positive number of seconds, which may have a fraction.
pub(crate) fn parse_seconds(text: &str) -> Result<Duration> {
    match text.parse::<f64>() {
        Ok(seconds) if seconds > 0.0 && seconds <= MAX_SECONDS => {
            Ok(Duration::from_secs_f64(seconds))
        }
        _ => bail!("expected a positive number of seconds"),
    }
}

/// Parses a number of bytes, such as `4096`, `8K` or `1GiB`. The units are powers of 1024.
fn parse_size(text: &str) -> Result<u64> {
    const EXPECTED: &str = "expected a number of bytes, perhaps with K, M or G";

    let digits = text.trim_end_matches(|c: char| c.is_ascii_alphabetic());
    let unit = text[digits.len()..].to_ascii_lowercase();
    let unit_size: u64 = match unit.as_str() {
        "" => 1,
        "k" | "kib" => 1 << 10,
        "m" | "mib" => 1 << 20,
        "g" | "gib" => 1 << 30,
        _ => bail!(EXPECTED),
    };

    let count: u64 = digits.parse().ok().context(EXPECTED)?;
    count.checked_mul(unit_size).context(EXPECTED)
}
