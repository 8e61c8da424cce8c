//! A working peer's latency while strangers repeat a valid handshake as fast as they are answered.

use std::convert::Infallible;
use std::time::{Duration, Instant};

use http::{Request, Response, Uri};
use tokio::task::JoinSet;
use tower::{Layer, ServiceExt, service_fn};
use tower_httpsec::httpsec::Body;
use tower_httpsec::{HttpsecClientLayer, HttpsecServerLayer};

use crate::Rows;
use crate::common::exchange::{client, request, sealed_client, sealed_server, server};
use crate::common::loopback::{app, http_client, serve};
use crate::common::race::quantile;

const FLOODERS: usize = 64;
const TURN: Duration = Duration::from_millis(500);

pub(crate) fn run() -> Rows {
    vec![
        (
            "sealed_flood_p99_vs_quiet",
            measure(sealed_client, sealed_server()),
        ),
        ("flood_p99_vs_quiet", measure(client, server())),
    ]
}

fn measure(client: fn() -> HttpsecClientLayer, server: HttpsecServerLayer) -> f64 {
    let servers = tokio::runtime::Runtime::new().unwrap();
    let url: Uri = format!(
        "http://{}/orders",
        servers.block_on(serve(app().layer(server)))
    )
    .parse()
    .unwrap();
    crate::common::runtime().block_on(async {
        let working = client().layer(http_client());
        let offer = first_message(client(), &url).await;
        let mut latencies = [Vec::new(), Vec::new()];
        let answered = std::sync::Arc::new(std::sync::atomic::AtomicU32::new(0));
        for is_flooded in [false, true].repeat(10) {
            let flooder = |_| flood(offer.clone(), answered.clone());
            let mut flood: JoinSet<_> = (0..if is_flooded { FLOODERS } else { 0 })
                .map(flooder)
                .collect();
            // The queue fills, or empties.
            tokio::time::sleep(TURN / 2).await;
            let start = Instant::now();
            while start.elapsed() < TURN {
                let sent = Instant::now();
                let response = working
                    .clone()
                    .oneshot(request::<Body>(&url))
                    .await
                    .unwrap();
                latencies[usize::from(is_flooded)].push(sent.elapsed().as_secs_f64() * 1e6);
                assert_eq!(response.status(), 200);
            }
            assert!(flood.try_join_next().is_none());
        }
        let [quiet, flooded] = latencies.map(|all| quantile(all, 0.99));
        let rate = f64::from(answered.load(std::sync::atomic::Ordering::Relaxed))
            / (TURN * 15).as_secs_f64();
        println!(
            "  p99: {quiet:.0} µs when quiet, {flooded:.0} µs beside {rate:.0} handshakes a second"
        );
        flooded / quiet
    })
}

/// Anyone who has seen one can send it again, and each costs the responder a signature.
async fn first_message(client: HttpsecClientLayer, url: &Uri) -> Request<()> {
    let (sender, lines) = std::sync::mpsc::channel();
    let recorder = service_fn(move |request: Request<Body>| {
        sender.send(request.map(drop)).unwrap();
        async { Ok::<_, Infallible>(Response::new(Body::empty())) }
    });
    client
        .layer(recorder)
        .oneshot(request::<Body>(url))
        .await
        .unwrap_err();
    lines.recv().unwrap()
}

async fn flood(offer: Request<()>, answered: std::sync::Arc<std::sync::atomic::AtomicU32>) {
    let http = http_client();
    loop {
        let (head, body) = http
            .request(offer.clone().map(|()| Body::empty()))
            .await
            .unwrap()
            .into_parts();
        assert!(!head.headers.contains_key("httpsec-rejection"));
        Body::new(body).bytes().await.unwrap();
        answered.fetch_add(1, std::sync::atomic::Ordering::Relaxed);
    }
}
