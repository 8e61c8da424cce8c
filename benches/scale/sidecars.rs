//! The CPU of `connect` and `gateway`, and of two nginx with mutual TLS between them. Each has one
//! worker, and no log.

use std::net::SocketAddr;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use http::Uri;
use tower_httpsec::pki::{Credentials, KeyAlgorithm};

use crate::Rows;
use crate::common::KIB;
use crate::common::exchange::request;
use crate::common::loopback::{app, http_client, load, serve};
use crate::common::race::{Contender, quantile};
use crate::process::{Server, free_address};

const ROUNDS: usize = 21;
const REQUESTS: u64 = 4000;

/// A pair of proxies, and the load on them. The application shares the load's thread.
struct Pair {
    load: Contender,
    proxies: Vec<Server>,
}

pub(crate) fn run() -> Rows {
    let dir = tempfile::tempdir().unwrap();
    let ca = Credentials::generate_issuer("ca", KeyAlgorithm::Ed25519).unwrap();
    std::fs::write(dir.path().join("ca.crt"), ca.certificate().to_pem()).unwrap();
    for name in ["alice", "bob"] {
        let issued = ca
            .issue(name, KeyAlgorithm::Ed25519, Duration::from_secs(3600))
            .unwrap();
        std::fs::write(
            dir.path().join(format!("{name}.key")),
            issued.private_key().to_pem(),
        )
        .unwrap();
        std::fs::write(
            dir.path().join(format!("{name}.crt")),
            issued.certificate().to_pem(),
        )
        .unwrap();
    }
    let mut pairs = [ours, nginx].map(|start| Pair::new(dir.path(), start));
    let rounds: Vec<_> = (0..=ROUNDS)
        .map(|_| pairs.each_mut().map(Pair::cpu_for_a_request))
        .skip(1)
        .collect();
    for (at, name) in ["connect and gateway, CPU", "two nginx, CPU"]
        .into_iter()
        .enumerate()
    {
        println!(
            "  {name:<52}{:>10.2} µs",
            quantile(rounds.iter().map(|round| round[at]).collect(), 0.5) * 1e6
        );
    }
    vec![(
        "sidecars_vs_nginx",
        quantile(
            rounds.iter().map(|[ours, nginx]| ours / nginx).collect(),
            0.5,
        ),
    )]
}

impl Pair {
    fn new(dir: &Path, start: fn(&Path, [SocketAddr; 3]) -> [Server; 2]) -> Self {
        let mut proxies = Vec::new();
        let entry = free_address();
        let url: Uri = format!("http://{entry}/orders").parse().unwrap();
        let load = load(KIB.len(), async {
            proxies.extend(start(dir, [entry, free_address(), serve(app()).await]));
            (http_client(), move |_| request(&url))
        });
        Self { load, proxies }
    }

    fn cpu_for_a_request(&mut self) -> f64 {
        let cpu = || self.proxies.iter().map(Server::cpu).sum::<f64>();
        let before = cpu();
        (self.load)(REQUESTS);
        (cpu() - before) / REQUESTS as f64
    }
}

fn ours(dir: &Path, [entry, middle, application]: [SocketAddr; 3]) -> [Server; 2] {
    [("gateway", middle, application, "alice", "bob"), ("connect", entry, middle, "bob", "alice")].map(|(role, listen, upstream, own, peer)| {
        let line = format!("{role} --listen {listen} --upstream http://{upstream} --key {own}.key --cert {own}.crt --trust {peer}.crt");
        let mut command = Command::new(env!("CARGO_BIN_EXE_httpsec"));
        Server::start(command.args(line.split(' ')).envs([("RUST_LOG", "warn"), ("TOKIO_WORKER_THREADS", "1")]).current_dir(dir), listen)
    })
}

fn nginx(dir: &Path, [entry, middle, application]: [SocketAddr; 3]) -> [Server; 2] {
    let inner =
        "ssl; ssl_protocols TLSv1.3; ssl_certificate alice.crt; ssl_certificate_key alice.key;
        ssl_client_certificate ca.crt; ssl_verify_client on;
        location / { proxy_pass http://next; }";
    let outer =
        "; proxy_ssl_protocols TLSv1.3; proxy_ssl_certificate bob.crt; proxy_ssl_certificate_key bob.key;
        proxy_ssl_trusted_certificate ca.crt; proxy_ssl_verify on; proxy_ssl_name alice;
        location / { proxy_pass https://next; }";
    let temp = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|kind| format!("{kind}_temp_path {kind};"))
        .concat();
    [(middle, application, inner), (entry, middle, outer)].map(|(listen, upstream, rest)| {
        let name = format!("{}.conf", listen.port());
        let config = format!(
            "daemon off; master_process off; pid {name}.pid; events {{}}
            http {{
                {temp} access_log off; keepalive_requests 1000000;
                proxy_http_version 1.1; proxy_set_header Connection \"\";
                upstream next {{ server {upstream}; keepalive 64; keepalive_requests 1000000; }}
                server {{ listen {listen} {rest} }}
            }}"
        );
        std::fs::write(dir.join(&name), config).unwrap();
        Server::start(
            Command::new("nginx")
                .args(["-e", "stderr", "-c", &name, "-p"])
                .arg(dir),
            listen,
        )
    })
}
