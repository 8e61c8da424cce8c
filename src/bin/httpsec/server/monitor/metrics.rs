//! Prometheus metrics. Every label's value is a number, a word of ours or the operator's own text.

use std::cmp::Reverse;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{SystemTime, UNIX_EPOCH};

use prometheus_client::encoding::text::encode_registry;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::metrics::histogram::Histogram;
use prometheus_client::registry::Registry;
use tower_httpsec::pki::{Certificate, Crl};

use super::visit::Summary;

const DURATION_BUCKETS: [f64; 14] = [
    0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0, 60.0, 300.0,
];

pub(crate) struct Metrics {
    requests: Family<[(&'static str, u16); 1], Counter>,
    durations: Histogram,
    handshakes: Counter,
    refusals: Family<[(&'static str, String); 1], Counter>,
    settings: Mutex<ReloadState>,
}

/// What changes only with a reload.
struct ReloadState {
    is_loaded: bool,
    tried: SystemTime,
    certificate_expiry: SystemTime,
}

impl Metrics {
    pub(super) fn new() -> Self {
        Self {
            requests: Family::default(),
            durations: Histogram::new(DURATION_BUCKETS),
            handshakes: Counter::default(),
            refusals: Family::default(),
            settings: Mutex::new(ReloadState {
                is_loaded: true,
                tried: SystemTime::now(),
                certificate_expiry: UNIX_EPOCH,
            }),
        }
    }

    pub(super) fn count(&self, record: &Summary) {
        self.requests
            .get_or_create(&[("status", record.status)])
            .inc();
        self.durations.observe(record.duration.as_secs_f64());
        if let Some(refusal) = &record.refusal {
            self.refusals
                .get_or_create(&[("kind", refusal.0.clone())])
                .inc();
        }
    }

    pub(crate) fn count_handshake(&self) {
        self.handshakes.inc();
    }

    pub(crate) fn set_certificate(&self, certificate: &Certificate) {
        self.settings().certificate_expiry = certificate.not_after();
    }

    pub(super) fn reloaded(&self, is_loaded: bool) {
        let mut settings = self.settings();
        (settings.is_loaded, settings.tried) = (is_loaded, SystemTime::now());
    }

    /// In Prometheus's own text format. `tokens` is `None` where they cannot be counted.
    pub(super) fn encode(&self, tokens: Option<usize>, crls: &[Crl]) -> String {
        let (mut registry, settings) = (Registry::with_prefix("httpsec"), self.settings());
        registry.register(
            "requests",
            "Requests, by their real status",
            self.requests.clone(),
        );
        registry.register(
            "request_duration_seconds",
            "Time until the response's head",
            self.durations.clone(),
        );
        registry.register(
            "handshakes",
            "Handshakes that were answered",
            self.handshakes.clone(),
        );
        registry.register(
            "refusals",
            "Requests that were refused, by the reason",
            self.refusals.clone(),
        );
        let mut gauge =
            |name, help, value: i64| registry.register(name, help, ConstGauge::new(value));
        if let Some(tokens) = tokens {
            gauge(
                "tokens",
                "Tokens that have been used, and have not expired",
                tokens as i64,
            );
        }
        gauge(
            "last_reload_successful",
            "Whether the last reload worked",
            settings.is_loaded.into(),
        );
        gauge(
            "last_reload_timestamp_seconds",
            "When it was tried",
            seconds(settings.tried),
        );
        gauge(
            "certificate_expiry_timestamp_seconds",
            "When our certificate expires",
            seconds(settings.certificate_expiry),
        );
        registry.register(
            "crl_expiry_timestamp_seconds",
            "When each CRL expires",
            expiries(crls),
        );

        let mut text = String::new();
        encode_registry(&mut text, &registry).expect("a string takes any text");
        // OpenMetrics declares a counter without its suffix, which is all that the older format
        // does otherwise here.
        ["requests", "handshakes", "refusals"]
            .into_iter()
            .fold(text, |text, name| {
                text.replace(
                    &format!(" httpsec_{name} "),
                    &format!(" httpsec_{name}_total "),
                )
            })
    }

    fn settings(&self) -> MutexGuard<'_, ReloadState> {
        self.settings.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Parts of one CRL may share its number. The first to expire then stands for them.
fn expiries(crls: &[Crl]) -> Family<[(&'static str, String); 2], Gauge> {
    let mut expiring: Vec<_> = crls
        .iter()
        .filter_map(|crl| Some((crl.next_update()?, crl)))
        .collect();
    expiring.sort_by_key(|(expiry, _)| Reverse(*expiry));
    let family = Family::<_, Gauge>::default();
    for (expiry, crl) in expiring {
        let number = crl
            .number()
            .map(|number| number.to_string())
            .unwrap_or_default();
        family
            .get_or_create(&[("issuer", crl.issuer()), ("number", number)])
            .set(seconds(expiry));
    }
    family
}

fn seconds(time: SystemTime) -> i64 {
    time.duration_since(UNIX_EPOCH)
        .unwrap_or_default()
        .as_secs() as i64
}
