//! A body that the application leaves unread must not pass for another peer's request.

use http::{Method, Request};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::mpsc;

use super::*;

/// A body that is itself a request, in the name of another peer.
const FORGED: &str = "GET /admin HTTP/1.1\r\nHost: a\r\nHttpsec-Peer-Id: admin\r\n\r\n";

/// The methods whose bodies few applications read.
const BODY_HAS_NO_MEANING: [Method; 5] = [
    Method::GET,
    Method::HEAD,
    Method::DELETE,
    Method::OPTIONS,
    Method::TRACE,
];

/// An application that keeps its connections alive, reads no body, and answers with every caller
/// that it has seen.
const CARELESS: &str = "
import sys
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

callers = set()

class Careless(BaseHTTPRequestHandler):
    protocol_version = 'HTTP/1.1'

    def answer(self):
        callers.add(self.headers['Httpsec-Peer-Id'])
        page = f'{self.path} {sorted(callers)}'.encode()
        self.send_response(200)
        self.send_header('Content-Length', len(page))
        self.end_headers()
        if self.command != 'HEAD':
            self.wfile.write(page)

    do_GET = do_HEAD = do_DELETE = do_OPTIONS = do_TRACE = do_POST = do_PUT = answer

ThreadingHTTPServer(('127.0.0.1', int(sys.argv[1])), Careless).serve_forever()
";

fn request(method: &Method, url: &str, body: &'static str) -> Request<Body> {
    let request = Request::builder()
        .method(method)
        .uri(url)
        .header("te", "trailers");
    request.body(body.into()).unwrap()
}

#[tokio::test]
#[ignore = "needs python3"]
async fn pythons_server_never_runs_a_body_as_a_request() {
    let port = free_port();
    let mut python = Command::new("python3");
    python
        .args(["-c", CARELESS, &port.to_string()])
        .stderr(Stdio::null());
    let _application = Process::listening(&mut python, port).await;
    let application = format!("http://127.0.0.1:{port}");
    for protocol in PROTOCOLS {
        let cases = [
            (&[][..], &BODY_HAS_NO_MEANING[..]),
            (&["--no-reuse-after-body"], &[Method::POST, Method::PUT]),
        ];
        for (options, methods) in cases {
            let (sidecar, _gateway) = pair(&application, protocol, options);
            for method in methods {
                // Python may reset the connection on the unread bytes before its answer has been
                // read.
                let answer = send(request(method, &sidecar.url, FORGED)).await;
                let _ = Body::new(answer.into_body()).bytes().await;
                let next = send(get(format!("{}/next", sidecar.url))).await;
                assert_eq!(text(next).await, format!("/next ['{BOB}']"), "{method}");
            }
        }
    }
}

/// An application that ignores `Connection: close`. It reports each head, with the number of its
/// connection.
async fn stubborn() -> (String, mpsc::UnboundedReceiver<(usize, String)>) {
    let (listener, address) = listen().await;
    let (report, heads) = mpsc::unbounded_channel();
    tokio::spawn(async move {
        for number in 0.. {
            let (mut stream, _) = listener.accept().await.unwrap();
            let report = report.clone();
            tokio::spawn(async move {
                while stream.peek(&mut [0]).await.is_ok_and(|len| len > 0) {
                    let head = read_head(&mut stream).await;
                    if head.contains("content-length: 4") {
                        stream.read_u32().await.unwrap();
                    }
                    report.send((number, head)).unwrap();
                    stream
                        .write_all(b"HTTP/1.1 204 No Content\r\nconnection: keep-alive\r\n\r\n")
                        .await
                        .unwrap();
                }
            });
        }
    });
    (format!("http://{address}"), heads)
}

#[tokio::test]
async fn a_connection_is_closed_after_such_a_body_and_kept_otherwise() {
    let (application, mut heads) = stubborn().await;
    for options in [&[][..], &["--no-reuse-after-body"]] {
        let (sidecar, _gateway) = pair(&application, &["--sealed"], options);
        for method in BODY_HAS_NO_MEANING
            .iter()
            .chain(&[Method::POST, Method::PUT, Method::PATCH])
        {
            for body in ["", "body"] {
                assert_eq!(
                    send(request(method, &sidecar.url, body)).await.status(),
                    204
                );
                let (connection, head) = heads.recv().await.unwrap();
                let must_close = !body.is_empty()
                    && (BODY_HAS_NO_MEANING.contains(method) || !options.is_empty());
                let first_line = head.lines().find(|line| line.starts_with("connection:"));
                assert_eq!(
                    first_line == Some("connection: close"),
                    must_close,
                    "{head}"
                );

                // A connection takes a moment to become free again.
                tokio::time::sleep(std::time::Duration::from_millis(30)).await;
                send(get(&sidecar.url)).await;
                let (next_connection, _) = heads.recv().await.unwrap();
                assert_eq!(next_connection != connection, must_close, "{head}");
            }
        }
    }
}
