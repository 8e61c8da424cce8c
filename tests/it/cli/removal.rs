//! SIGHUP cuts what a removed peer has open through the two commands, and nothing else.

use std::time::Duration;

use axum::Router;
use hyper_util::rt::TokioIo;
use tokio::io::AsyncReadExt;

use super::*;
use crate::httpsec::streams::{streaming_app, websocket_request};

/// Both commands, each with a folder that has the other's certificate.
struct Pair {
    dir: Scratch,
    gateway: Running,
    sidecar: Running,
}

impl Pair {
    async fn start(application: Router, options: &[&str]) -> Self {
        let dir = Scratch::new();
        let start = |command: &str, upstream: &str, own: &str, other: &str| {
            dir.write(
                &format!("{command}/peer.crt"),
                std::fs::read(vector(&format!("{other}.crt"))).unwrap(),
            );
            let mut running = on_a_free_port(command, upstream);
            running.args(key_options(own));
            Running::start(running.args(["--trust", &dir.path(command)]).args(options))
        };
        let gateway = start("gateway", &serve(application).await, "alice", "bob");
        let sidecar = start("connect", &gateway.url, "bob", "alice");
        Self {
            dir,
            gateway,
            sidecar,
        }
    }

    /// Removes the peer of `command`, reloads, and returns what `silence` then ends with.
    ///
    /// `silence` is a read of something that is open and quiet. It must first outlast a reload of
    /// both commands that changes nothing.
    async fn cut_at<T: std::fmt::Debug>(
        &self,
        command: &str,
        silence: impl Future<Output = T>,
    ) -> T {
        let reload_both =
            || [&self.gateway, &self.sidecar].map(|running| running.process.signal("HUP"));
        let mut silence = std::pin::pin!(silence);
        reload_both();
        tokio::time::timeout(Duration::from_millis(500), &mut silence)
            .await
            .expect_err("a reload that changed nothing cut it");

        std::fs::remove_file(self.dir.path(&format!("{command}/peer.crt"))).unwrap();
        reload_both();
        promptly(silence).await
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_silent_event_stream_is_cut_at_either_command() {
    for options in [["--sealed"], ["--allow-streams"]] {
        for command in ["gateway", "connect"] {
            let pair = Pair::start(streaming_app(), &options).await;
            let mut events = Body::new(
                send(get(format!("{}/events", pair.sidecar.url)))
                    .await
                    .into_body(),
            );
            assert_eq!(next(&mut events).await, "data: tick\n\n");
            let (_, error) = pair.cut_at(command, until_error(events)).await;
            let error = error.expect("the stream ended cleanly");
            assert_has(causes(&error), "error reading a body from connection");
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_silent_websocket_is_cut_at_either_command() {
    for command in ["gateway", "connect"] {
        let pair = Pair::start(streaming_app(), &["--allow-streams"]).await;
        let response = send(websocket_request(&pair.sidecar.url)).await;
        let mut socket = TokioIo::new(hyper::upgrade::on(response).await.unwrap());
        let error = pair.cut_at(command, socket.read_u8()).await.unwrap_err();
        assert_eq!(error.kind(), std::io::ErrorKind::UnexpectedEof);
    }
}
