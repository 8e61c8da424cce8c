//! A server that records what reaches its handler, and can be restarted.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, AtomicU64, Ordering::SeqCst};

use bytes::Bytes;
use http_body_util::{BodyExt, Collected};
use hyper::server::conn::http1;
use hyper_util::{rt::TokioIo, service::TowerToHyperService};
use tokio::net::TcpListener;
use tokio::sync::Notify;
use tokio::task::JoinSet;
use tower_httpsec::HttpsecServerLayer;

use crate::{Call, identity, spooling, trust};

pub(crate) struct Ledger {
    runs: Vec<AtomicU8>,
    altered: AtomicU64,
    repeated: AtomicU64,
}

impl Ledger {
    pub(crate) fn new(calls: u64) -> Self {
        Self {
            runs: (0..calls).map(|_| 0.into()).collect(),
            altered: 0.into(),
            repeated: 0.into(),
        }
    }

    pub(crate) fn has_run(&self, call: &Call) -> bool {
        self.runs[call.number as usize].load(SeqCst) > 0
    }

    /// Requests that reached the handler and are not what was sent.
    pub(crate) fn altered(&self) -> u64 {
        self.altered.load(SeqCst)
    }

    /// A POST's second run, or another request's fourth.
    pub(crate) fn repeated(&self) -> u64 {
        self.repeated.load(SeqCst)
    }

    fn record(&self, call: &Call, head: &http::request::Parts, body: Collected<Bytes>) {
        let is_sent = call.is_request(head, body.trailers().cloned(), &body.to_bytes());
        let Some(runs) = self.runs.get(call.number as usize).filter(|_| is_sent) else {
            self.altered.fetch_add(1, SeqCst);
            return;
        };
        let most = if call.method().is_idempotent() { 3 } else { 1 };
        self.repeated
            .fetch_add((runs.fetch_add(1, SeqCst) >= most).into(), SeqCst);
    }
}

pub(crate) struct Server {
    pub(crate) address: SocketAddr,
    restart: Arc<Notify>,
}

impl Server {
    pub(crate) async fn start(seed: u64, ledger: Arc<Ledger>) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        let restart = Arc::new(Notify::new());
        let handler = async move |head: http::request::Parts, body: axum::body::Body| {
            // A sealed body can fail after its handler has begun.
            let Ok(body) = body.collect().await else {
                return http::Response::default();
            };
            let call = Call::new(seed, head.uri.path()[1..].parse().unwrap_or(u64::MAX));
            ledger.record(&call, &head, body);
            call.response()
        };
        let app = axum::Router::new().fallback(handler);
        let restarted = restart.clone();
        tokio::spawn(async move {
            loop {
                let layer = HttpsecServerLayer::sealed(identity("alice"), trust("bob"))
                    .allow_standard(true)
                    .body_limits(spooling());
                tokio::select! {
                    () = serve(&listener, app.clone().layer(layer)) => {}
                    () = restarted.notified() => {}
                }
            }
        });
        Self { address, restart }
    }

    /// Cuts every connection and forgets every token.
    pub(crate) fn restart(&self) {
        self.restart.notify_one();
    }
}

async fn serve(listener: &TcpListener, app: axum::Router) {
    let mut connections = JoinSet::new();
    loop {
        let (stream, _) = listener.accept().await.unwrap();
        stream.set_nodelay(true).unwrap();
        let app = TowerToHyperService::new(app.clone());
        connections.spawn(http1::Builder::new().serve_connection(TokioIo::new(stream), app));
        while let Some(ended) = connections.try_join_next() {
            // A connection may fail. It may not panic.
            let _ = ended.unwrap();
        }
    }
}
