//! A working peer's latency while strangers send valid initializations as fast as they are answered.

use std::convert::Infallible;
use std::time::{Duration, Instant};

use http::header::AUTHORIZATION;
use http::{HeaderValue, Request, Response, Uri};
use tokio::task::JoinSet;
use tower::{Layer, ServiceExt, service_fn};
use tower_httpsec::httpsec::Body;

use crate::Rows;
use crate::common::exchange::{client, request, server};
use crate::common::loopback::{app, http_client, serve};
use crate::common::race::quantile;

const FLOODERS: usize = 64;
const TURN: Duration = Duration::from_millis(500);

pub(crate) fn run() -> Rows {
    let servers = tokio::runtime::Runtime::new().unwrap();
    let url: Uri =
        format!("http://{}/orders", servers.block_on(serve(app().layer(server())))).parse().unwrap();
    crate::common::runtime().block_on(async {
        let (working, line) = (client().layer(http_client()), initialization(&url).await);
        let (mut latencies, answered) =
            ([Vec::new(), Vec::new()], std::sync::Arc::new(std::sync::atomic::AtomicU32::new(0)));
        for is_flooded in [false, true].repeat(10) {
            let flooder = |_| flood(url.clone(), line.clone(), answered.clone());
            let mut flood: JoinSet<_> = (0..if is_flooded { FLOODERS } else { 0 }).map(flooder).collect();
            // The queue fills, or empties.
            tokio::time::sleep(TURN / 2).await;
            let start = Instant::now();
            while start.elapsed() < TURN {
                let sent = Instant::now();
                let response = working.clone().oneshot(request::<Body>(&url)).await.unwrap();
                latencies[usize::from(is_flooded)].push(sent.elapsed().as_secs_f64() * 1e6);
                assert_eq!(response.status(), 200);
            }
            assert!(flood.try_join_next().is_none());
        }
        let [quiet, flooded] = latencies.map(|all| quantile(all, 0.99));
        let rate = f64::from(answered.load(std::sync::atomic::Ordering::Relaxed)) / (TURN * 15).as_secs_f64();
        println!(
            "  p99: {quiet:.0} µs when quiet, {flooded:.0} µs beside {rate:.0} initializations a second"
        );
        vec![("flood_p99_vs_quiet", flooded / quiet)]
    })
}

/// Anyone who has seen one can send it again, and each costs the responder a signature.
async fn initialization(url: &Uri) -> HeaderValue {
    let (sender, lines) = std::sync::mpsc::channel();
    let recorder = service_fn(move |request: Request<Body>| {
        sender.send(request.headers()[AUTHORIZATION].clone()).unwrap();
        async { Ok::<_, Infallible>(Response::new(Body::empty())) }
    });
    client().layer(recorder).oneshot(request::<Body>(url)).await.unwrap_err();
    lines.recv().unwrap()
}

async fn flood(url: Uri, line: HeaderValue, answered: std::sync::Arc<std::sync::atomic::AtomicU32>) {
    let http = http_client();
    loop {
        let response = http
            .request(Request::head(&url).header(AUTHORIZATION, &line).body(Body::empty()).unwrap())
            .await
            .unwrap();
        assert!(response.headers()["www-authenticate"].as_bytes().starts_with(b"httpsec/1.0 initialize"));
        answered.fetch_add(1, std::sync::atomic::Ordering::Relaxed);
    }
}
