//! Prometheus metrics.
//!
//! Every label's value is a number, a word of ours or the operator's own text. A label that a peer
//! could choose would let it add series without bound.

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

use super::visit::{Refusal, Summary};

/// The upper bounds of the buckets for the durations of requests, in seconds.
const DURATION_BUCKETS: [f64; 14] = [
    0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0, 60.0, 300.0,
];

/// The figures that a server keeps as it runs.
///
/// The count of tokens and the CRLs' expiries are not kept here. They are read when the metrics
/// are asked for, so [`Self::encode`] builds a registry each time.
pub(crate) struct Metrics {
    /// Labelled with the status.
    requests: Family<[(&'static str, u16); 1], Counter>,
    durations: Histogram,
    handshakes: Counter,
    /// Labelled with the kind of refusal.
    refusals: Family<[(&'static str, String); 1], Counter>,
    reload: Mutex<ReloadState>,
}

/// The figures that change only with a reload. Until the first one, they describe the start.
struct ReloadState {
    succeeded: bool,
    tried_at: SystemTime,
    /// When our own certificate expires.
    certificate_expiry: SystemTime,
}

impl Metrics {
    pub(super) fn new() -> Self {
        Self {
            requests: Family::default(),
            durations: Histogram::new(DURATION_BUCKETS),
            handshakes: Counter::default(),
            refusals: Family::default(),
            reload: Mutex::new(ReloadState {
                succeeded: true,
                tried_at: SystemTime::now(),
                certificate_expiry: UNIX_EPOCH,
            }),
        }
    }

    pub(super) fn count_request(&self, summary: &Summary) {
        let labels = [("status", summary.status)];
        self.requests.get_or_create(&labels).inc();
        self.durations.observe(summary.duration.as_secs_f64());

        if let Some(Refusal(kind)) = &summary.refusal {
            let labels = [("kind", kind.clone())];
            self.refusals.get_or_create(&labels).inc();
        }
    }

    pub(crate) fn count_handshake(&self) {
        self.handshakes.inc();
    }

    /// Notes when our own certificate expires.
    pub(crate) fn set_certificate(&self, certificate: &Certificate) {
        self.lock_reload().certificate_expiry = certificate.not_after();
    }

    pub(super) fn note_reload(&self, succeeded: bool) {
        let mut reload = self.lock_reload();
        reload.succeeded = succeeded;
        reload.tried_at = SystemTime::now();
    }

    /// All the metrics in Prometheus's text format. `tokens` is `None` if they cannot be counted.
    pub(super) fn encode(&self, tokens: Option<usize>, crls: &[Crl]) -> String {
        let reload = self.lock_reload();
        let mut registry = Registry::with_prefix("httpsec");
        self.register_traffic(&mut registry);
        if let Some(tokens) = tokens {
            registry.register(
                "tokens",
                "Tokens that have been used, and have not expired",
                ConstGauge::new(tokens as i64),
            );
        }
        reload.register(&mut registry);
        registry.register(
            "crl_expiry_timestamp_seconds",
            "When each CRL expires",
            crl_expiries(crls),
        );

        let mut text = String::new();
        encode_registry(&mut text, &registry).expect("a string takes any text");

        // The crate writes OpenMetrics, which declares a counter without its `_total` suffix. For
        // these metrics, that is the only difference from Prometheus's own format.
        for counter in ["requests", "handshakes", "refusals"] {
            text = text.replace(
                &format!(" httpsec_{counter} "),
                &format!(" httpsec_{counter}_total "),
            );
        }
        text
    }

    fn register_traffic(&self, registry: &mut Registry) {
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
    }

    fn lock_reload(&self) -> MutexGuard<'_, ReloadState> {
        self.reload.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl ReloadState {
    fn register(&self, registry: &mut Registry) {
        registry.register(
            "last_reload_successful",
            "Whether the last reload worked",
            ConstGauge::new(i64::from(self.succeeded)),
        );
        registry.register(
            "last_reload_timestamp_seconds",
            "When it was tried",
            ConstGauge::new(unix_seconds(self.tried_at)),
        );
        registry.register(
            "certificate_expiry_timestamp_seconds",
            "When our certificate expires",
            ConstGauge::new(unix_seconds(self.certificate_expiry)),
        );
    }
}

/// A gauge for each CRL that has an expiry, labelled with its issuer and number.
fn crl_expiries(crls: &[Crl]) -> Family<[(&'static str, String); 2], Gauge> {
    // The parts of one CRL may share a number, and so a gauge. The first to expire is set last, so
    // that it stands for them all.
    let mut crls: Vec<_> = crls.iter().collect();
    crls.sort_by_key(|crl| Reverse(crl.next_update()));

    let gauges = Family::<_, Gauge>::default();
    for crl in crls {
        let Some(expiry) = crl.next_update() else {
            continue;
        };
        let number = crl.number().map(|number| number.to_string());
        let labels = [
            ("issuer", crl.issuer()),
            ("number", number.unwrap_or_default()),
        ];
        gauges.get_or_create(&labels).set(unix_seconds(expiry));
    }
    gauges
}

fn unix_seconds(time: SystemTime) -> i64 {
    time.duration_since(UNIX_EPOCH)
        .unwrap_or_default()
        .as_secs() as i64
}
