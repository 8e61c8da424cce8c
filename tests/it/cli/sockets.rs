//! Unix sockets and h2c, for `gateway` and `connect`.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::net::{UnixListener, UnixStream};

use super::*;

/// `gateway` as Alice, or `connect` as Bob, listening on the Unix socket at `path`.
fn on_socket(subcommand: &str, path: &str, upstream: &str, options: &[&str]) -> Command {
    let listen = format!("unix:{path}");
    let mut command = httpsec(&[subcommand, "--listen", &listen, "--upstream", upstream]);
    command.args(options);
    if subcommand == "gateway" {
        between(command, "alice", "bob")
    } else {
        between(command, "bob", "alice")
    }
}

#[tokio::test]
async fn every_hop_can_be_a_unix_socket_and_h2c() {
    let dir = Scratch::new();
    let [application, front, local] =
        ["application", "gateway", "connect"].map(|name| dir.path(name));
    let app = axum::Router::new().fallback(async |head: http::request::Parts| {
        format!("{:?} {:?}", head.version, head.headers["via"])
    });
    tokio::spawn(axum::serve(UnixListener::bind(&application).unwrap(), app).into_future());
    for protocol in PROTOCOLS {
        for (h2c, expected) in [
            (&[][..], "HTTP/1.1 \"1.1 httpsec\""),
            (&["--upstream-h2c"], "HTTP/2.0 \"2 httpsec\""),
        ] {
            let options = [protocol, h2c].concat();
            let gateway = Running::start(&mut on_socket(
                "gateway",
                &front,
                &format!("unix:{application}"),
                &options,
            ));
            let mut sidecar =
                Running::start(&mut on_socket("connect", &local, &gateway.url, &options));
            assert_eq!(sidecar.url, format!("unix:{local}"));
            assert_eq!(
                fs::metadata(&local).unwrap().permissions().mode() & 0o777,
                0o600
            );

            let stream = TokioIo::new(UnixStream::connect(&local).await.unwrap());
            let (mut sender, connection) =
                hyper::client::conn::http2::handshake(TokioExecutor::new(), stream)
                    .await
                    .unwrap();
            tokio::spawn(connection);
            assert_eq!(
                text(sender.send_request(get("http://localhost/")).await.unwrap()).await,
                expected
            );
            let rebound = sender.send_request(get("http://rebound.example/")).await;
            assert_eq!(rebound.unwrap().status(), 403);

            // The gateway is killed, and leaves its socket for the next one to clear away.
            sidecar.stop().await;
            assert!(!fs::exists(&local).unwrap());
        }
    }
}

#[tokio::test]
async fn a_path_that_is_in_use_is_left_alone() {
    let dir = Scratch::new();
    let file = dir.write("notes", "mine");
    let socket = dir.path("socket");
    let _listener = UnixListener::bind(&socket).unwrap();
    let upstream = format!("unix:{}", dir.path("none"));
    assert_has(
        failure(&mut on_socket("connect", &file, &upstream, &[])).await,
        "is not a socket",
    );
    assert_has(
        failure(&mut on_socket("gateway", &socket, &upstream, &[])).await,
        "another process is listening",
    );
    assert_eq!(fs::read(&file).unwrap(), b"mine");
    assert!(fs::exists(&socket).unwrap());

    assert_has(
        failure(&mut on_socket(
            "gateway",
            &dir.path("new"),
            &upstream,
            &["--httpsy"],
        ))
        .await,
        "needs a TCP address",
    );
    assert_has(
        failure(&mut gateway("https://127.0.0.1:1", &["--upstream-h2c"])).await,
        "has no TLS",
    );
    assert_has(failure(&mut gateway("unix:", &[])).await, "expected a path");
}
