//! Trust lasts as long as the message: what a peer has open is cut once it is no longer trusted.

use std::io::ErrorKind::{ConnectionReset, UnexpectedEof};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::Router;
use axum::response::IntoResponse;
use http::{Request, Response};
use http_body_util::BodyExt;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep, timeout};
use tower::{Layer, ServiceExt};
use tower_httpsec::httpsec::{Body, EndlessBody, Error, ErrorKind, Protocol};
use tower_httpsec::{HttpsecClientLayer, HttpsecServerLayer, Identity, Trust};

use crate::httpsec::streams::websocket_request;
use crate::support::*;

const MINUTE: Duration = Duration::from_secs(60);
const PROTOCOLS: [Protocol; 2] = [Protocol::Sealed, Protocol::Standard];

/// Both layers, and an application whose part the test plays.
struct Ends {
    server: HttpsecServerLayer,
    client: HttpsecClientLayer,
    app: Router,
    arrivals: mpsc::UnboundedReceiver<Arrival>,
}

/// A request that has reached the application, and waits for its response.
struct Arrival {
    request: Request<Body>,
    respond: oneshot::Sender<axum::response::Response>,
}

/// An exchange that streams in both directions. Each `Feed` writes the body that follows it.
struct Open {
    upload: Feed,
    received_upload: Body,
    download: Feed,
    received_download: Body,
}

#[derive(Clone, Copy, Debug)]
enum End {
    Server,
    Client,
}

impl Ends {
    fn new(protocol: Protocol) -> Self {
        Self::with_trust(protocol, trusting(&bob()), trusting(&alice()))
    }

    fn with_trust(protocol: Protocol, server_trust: Trust, client_trust: Trust) -> Self {
        Self::as_peer(protocol, bob(), server_trust, client_trust)
    }

    fn as_peer(
        protocol: Protocol,
        requester: Identity,
        server_trust: Trust,
        client_trust: Trust,
    ) -> Self {
        let server = match protocol {
            Protocol::Sealed => HttpsecServerLayer::sealed(alice(), server_trust),
            _ => HttpsecServerLayer::new(alice(), server_trust),
        };
        let client = match protocol {
            Protocol::Sealed => HttpsecClientLayer::sealed(requester, client_trust),
            _ => HttpsecClientLayer::new(requester, client_trust),
        };
        let server = server.dangerous_allow_unauthenticated_streams(true);
        let client = client
            .dangerous_allow_unauthenticated_streams(true)
            .expect_peer(id(ALICE));
        Self::between(server, client)
    }

    fn between(server: HttpsecServerLayer, client: HttpsecClientLayer) -> Self {
        let (arrived, arrivals) = mpsc::unbounded_channel();
        let handler = async move |request: axum::extract::Request| {
            let (respond, response) = oneshot::channel();
            let request = request.map(Body::new);
            arrived.send(Arrival { request, respond }).unwrap();
            response.await.unwrap_or_default()
        };
        let app = Router::new().fallback(handler).layer(server.clone());
        Self {
            server,
            client,
            app,
            arrivals,
        }
    }

    fn start(&self, request: Request<Body>) -> JoinHandle<Result<Response<Body>, Error>> {
        tokio::spawn(self.client.layer(self.app.clone()).oneshot(request))
    }

    /// Starts an exchange, and answers it so that both bodies are endless.
    async fn open(&mut self) -> Open {
        let (upload, request_body) = Feed::new();
        let (download, response_body) = Feed::new();
        let call = self.start(with_extension(post(URL, request_body), EndlessBody));
        let Arrival { request, respond } = self.arrivals.recv().await.unwrap();
        let mut response = Response::new(response_body).into_response();
        response.extensions_mut().insert(EndlessBody);
        respond.send(response).unwrap();
        let received_download = call.await.unwrap().unwrap().into_body();
        Open {
            upload,
            received_upload: request.into_body(),
            download,
            received_download,
        }
    }

    /// Gives one end a trust that does not have the other end.
    fn distrust_at(&self, end: End) {
        match end {
            End::Server => self.server.replace_trust(trusting(&carol())),
            End::Client => self.client.replace_trust(trusting(&carol())),
        }
    }
}

impl Open {
    async fn assert_flows(&mut self) {
        self.upload.data("up");
        self.download.data("down");
        assert_eq!(next(&mut self.received_upload).await, "up");
        assert_eq!(next(&mut self.received_download).await, "down");
    }

    /// Both directions must fail without another byte. Returns the text of the errors.
    async fn assert_cut(self) -> String {
        let both = async {
            tokio::join!(
                until_error(self.received_upload),
                until_error(self.received_download)
            )
        };
        let (upload, download) = promptly(both).await;

        let mut reasons = String::new();
        for (given, error) in [upload, download] {
            assert_eq!(given, b"");
            reasons += &causes(&error.expect("it ended cleanly"));
        }
        reasons
    }
}

/// A source of trust in one peer, whose answer the test can change.
#[derive(Clone)]
struct Directory {
    peer: Identity,
    answer: Arc<Mutex<Answer>>,
    questions: Counter,
}

#[derive(Clone, Copy, Debug)]
enum Answer {
    Known,
    Unknown,
    Fails,
    Hangs,
}

impl Directory {
    fn of(peer: Identity) -> Self {
        Self {
            peer,
            answer: Arc::new(Mutex::new(Answer::Known)),
            questions: Counter::default(),
        }
    }

    fn set(&self, answer: Answer) {
        *self.answer.lock().unwrap() = answer;
    }

    fn trust(&self) -> Trust {
        let directory = self.clone();
        Trust::lookup(move |_| {
            let key = directory.peer.certificate().public_key().clone();
            let answer = *directory.answer.lock().unwrap();
            directory.questions.add();
            async move {
                sleep(Duration::from_millis(5)).await;
                match answer {
                    Answer::Known => Ok(vec![key]),
                    Answer::Unknown => Ok(Vec::new()),
                    Answer::Fails => Err("the directory is down".into()),
                    Answer::Hangs => std::future::pending().await,
                }
            }
        })
    }

    /// Two ends, of which `end` trusts its peer through a directory and the other through a pin.
    fn at(end: End, protocol: Protocol) -> (Self, Ends) {
        let directory = match end {
            End::Server => Self::of(bob()),
            End::Client => Self::of(alice()),
        };
        let ends = match end {
            End::Server => Ends::with_trust(protocol, directory.trust(), trusting(&alice())),
            End::Client => Ends::with_trust(protocol, trusting(&bob()), directory.trust()),
        };
        (directory, ends)
    }
}

fn every_case() -> impl Iterator<Item = (Protocol, End)> {
    PROTOCOLS
        .into_iter()
        .flat_map(|protocol| [(protocol, End::Server), (protocol, End::Client)])
}

#[tokio::test]
async fn nothing_passes_in_either_direction_once_either_end_has_replaced_its_trust() {
    for (protocol, end) in every_case() {
        let mut ends = Ends::new(protocol);
        let mut open = ends.open().await;
        open.assert_flows().await;
        ends.distrust_at(end);
        open.upload.offer("chosen afterwards");
        open.download.offer("a secret");
        assert_has(open.assert_cut().await, "is not a trusted peer");
    }
}

#[tokio::test]
async fn a_body_that_ends_after_the_cut_is_not_taken_for_whole() {
    for (protocol, end) in every_case() {
        let mut ends = Ends::new(protocol);
        let Open {
            upload,
            received_upload,
            download,
            received_download,
        } = ends.open().await;
        ends.distrust_at(end);
        drop((upload, download));
        for mut body in [received_upload, received_download] {
            // The error repeats, so that a second poll does not look like a clean end either.
            fails(body.frame().await.unwrap(), "is not a trusted peer");
            fails(body.frame().await.unwrap(), "is not a trusted peer");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_silent_stream_is_cut_when_the_trust_is_replaced() {
    for (protocol, end) in every_case() {
        let mut ends = Ends::new(protocol);
        let cut = tokio::spawn(ends.open().await.assert_cut());
        sleep(Duration::from_secs(1)).await;
        assert!(!cut.is_finished());
        ends.distrust_at(end);
        timeout(Duration::from_millis(1), cut)
            .await
            .unwrap()
            .unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn a_silent_stream_is_cut_at_the_recheck_that_finds_its_peer_gone() {
    for (protocol, end) in every_case() {
        let (directory, mut ends) = Directory::at(end, protocol);
        let open = ends.open().await;
        let mut cut = tokio::spawn(until_error(open.received_download));
        assert!(timeout(10 * MINUTE + MINUTE / 2, &mut cut).await.is_err());
        directory.set(Answer::Unknown);
        let (_, error) = timeout(MINUTE, cut).await.unwrap().unwrap();
        assert_has(causes(&error.unwrap()), "is not a trusted peer");
    }
}

#[tokio::test]
async fn a_certificate_that_expires_or_is_revoked_cuts_its_streams() {
    let root = authority("root");
    let in_two_seconds = std::time::SystemTime::now() + Duration::from_secs(2);
    let brief = certified(&root, &bob(), |params| {
        params.not_after = in_two_seconds.into()
    });
    let trust = Trust::ca(roots(&root)).recheck_after(Duration::from_millis(100));
    let mut ends = Ends::as_peer(Protocol::Sealed, brief, trust, trusting(&alice()));
    assert_has(ends.open().await.assert_cut().await, "has expired");

    let lasting = certified(&root, &bob(), as_is);
    let revoking = roots(&root)
        .crls([crl(&root, 1, &[lasting.certificate()])])
        .unwrap();
    let mut ends = Ends::as_peer(
        Protocol::Sealed,
        lasting,
        Trust::ca(roots(&root)),
        trusting(&alice()),
    );
    let open = ends.open().await;
    ends.server.replace_trust(Trust::ca(revoking));
    assert_has(open.assert_cut().await, "is revoked");
}

#[tokio::test]
async fn a_reload_cuts_nothing_of_a_peer_that_it_still_has() {
    for protocol in PROTOCOLS {
        let mut ends = Ends::new(protocol);
        let mut open = ends.open().await;
        for server_trust in [
            trusting(&bob()),
            trusting(&carol()).or(Directory::of(bob()).trust()),
        ] {
            ends.server.replace_trust(server_trust);
            ends.client.replace_trust(trusting(&alice()));
            open.assert_flows().await;
        }
        ends.server.end_tokens(&id(CAROL)).await.unwrap();
        open.assert_flows().await;
        drop(open.download);
        assert_eq!(open.received_download.bytes().await.unwrap(), "");
    }
}

#[tokio::test]
async fn end_tokens_cuts_what_is_open_and_the_peer_can_start_anew() {
    for protocol in PROTOCOLS {
        let mut ends = Ends::new(protocol);
        let open = ends.open().await;
        ends.server.end_tokens(&id(BOB)).await.unwrap();
        let anew = ends.start(get(URL));
        drop(ends.arrivals.recv().await);
        assert_eq!(anew.await.unwrap().unwrap().status(), 200);
        open.upload.offer("late");
        assert_has(
            open.assert_cut().await,
            "the tokens of bob.example.com were ended",
        );
    }
}

#[tokio::test]
async fn a_parked_request_does_not_run_with_a_body_that_is_chosen_afterwards() {
    for protocol in [Protocol::Standard, Protocol::Sealed] {
        let server = match protocol {
            Protocol::Sealed => crate::sealed::sealed_server(),
            _ => server(),
        };
        let client = match protocol {
            Protocol::Sealed => crate::sealed::sealed_client(),
            _ => client(),
        };
        let runs = Counter::default();
        let app = counting_echo(&runs).layer(server.clone());
        let (head, sealed_body) = Wire::new(app.clone())
            .intercept(&client, post(URL, "late"))
            .await
            .into_parts();
        let (feed, body) = Feed::new();
        let mut parked = tokio::spawn(app.oneshot(Request::from_parts(head, body)));
        assert!(
            timeout(Duration::from_millis(200), &mut parked)
                .await
                .is_err()
        );
        server.replace_trust(Trust::default());
        feed.offer(sealed_body);
        drop(feed);
        let response = parked.await.unwrap().unwrap();
        assert_eq!(response.status(), 400);
        assert_eq!(response.headers()["httpsec-rejection"], "untrusted-peer");
        assert_eq!(runs.get(), 0);
    }
}

#[tokio::test]
async fn the_answer_to_a_long_poll_is_withheld() {
    for (protocol, end) in every_case() {
        let mut ends = Ends::new(protocol);
        let call = ends.start(get(URL));
        let arrival = ends.arrivals.recv().await.unwrap();
        ends.distrust_at(end);
        arrival.respond.send("a secret".into_response()).unwrap();
        let error = call.await.unwrap().unwrap_err();
        assert!(error.may_have_run(), "{error}");
        if matches!(end, End::Client) {
            assert_eq!(error.kind(), ErrorKind::UntrustedPeer);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn ten_thousand_idle_streams_of_one_peer_are_one_question() {
    let (directory, mut ends) = Directory::at(End::Server, Protocol::Sealed);
    let mut feeds = Vec::new();
    let mut readers = Vec::new();
    for _ in 0..10_000 {
        let open = ends.open().await;
        feeds.push(open.download);
        readers.push(tokio::spawn(until_error(open.received_download)));
    }
    let before = directory.questions.get();
    sleep(3 * MINUTE + MINUTE / 2).await;
    assert_eq!(directory.questions.get() - before, 3);
    ends.server.replace_trust(directory.trust());
    sleep(Duration::from_secs(1)).await;
    assert_eq!(directory.questions.get() - before, 4);
    assert!(!readers.iter().any(JoinHandle::is_finished));

    directory.set(Answer::Unknown);
    for reader in readers {
        let (_, error) = reader.await.unwrap();
        assert_has(causes(&error.unwrap()), "is not a trusted peer");
    }
    assert_eq!(directory.questions.get() - before, 5);
}

#[tokio::test(start_paused = true)]
async fn what_is_open_outlasts_an_outage_by_five_minutes_at_most() {
    for (protocol, end) in every_case() {
        for outage in [Answer::Fails, Answer::Hangs] {
            let (directory, mut ends) = Directory::at(end, protocol);
            let mut open = ends.open().await;
            let start = Instant::now();
            directory.set(outage);
            while start.elapsed() < 4 * MINUTE {
                open.assert_flows().await;
                sleep(MINUTE / 3).await;
            }
            // A new request gets no such grace.
            assert_eq!(
                ends.start(get(URL)).await.unwrap().unwrap_err().kind(),
                ErrorKind::Unavailable
            );
            open.assert_flows().await;
            tokio::time::sleep_until(start + 5 * MINUTE).await;
            open.upload.offer("late");
            open.download.offer("late");
            assert_has(open.assert_cut().await, "could not be looked up");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_silent_stream_survives_a_short_outage_and_not_a_long_one() {
    let (directory, mut ends) = Directory::at(End::Server, Protocol::Sealed);
    let open = ends.open().await;
    let mut cut = tokio::spawn(until_error(open.received_download));
    directory.set(Answer::Fails);
    assert!(timeout(4 * MINUTE, &mut cut).await.is_err());
    directory.set(Answer::Known);
    assert!(timeout(10 * MINUTE, &mut cut).await.is_err());
    directory.set(Answer::Fails);
    let (_, error) = timeout(5 * MINUTE, cut).await.unwrap().unwrap();
    assert_has(causes(&error.unwrap()), "could not be looked up");
}

#[tokio::test]
async fn an_outage_gives_no_grace_to_a_peer_whose_pin_was_removed() {
    let directory = Directory::of(carol());
    directory.set(Answer::Fails);
    let mut ends = Ends::with_trust(
        Protocol::Sealed,
        trusting(&bob()).or(directory.trust()),
        trusting(&alice()),
    );
    let open = ends.open().await;
    ends.server.replace_trust(directory.trust());
    open.download.offer("a secret");
    open.assert_cut().await;
}

#[tokio::test]
async fn a_trust_that_is_asked_every_time_still_lets_streams_flow() {
    for protocol in PROTOCOLS {
        let directory = Directory::of(bob());
        let server_trust = directory.trust().recheck_after(Duration::ZERO);
        let mut open = Ends::with_trust(protocol, server_trust, trusting(&alice()))
            .open()
            .await;
        open.assert_flows().await;
        directory.set(Answer::Unknown);
        open.download.offer("a secret");
        open.assert_cut().await;
    }
}

#[tokio::test]
async fn a_stream_can_be_read_and_is_cut_outside_any_runtime() {
    let mut ends = Ends::new(Protocol::Sealed);
    let open = ends.open().await;
    let (reading, has_begun) = oneshot::channel();
    let (done, result) = oneshot::channel();
    std::thread::spawn(move || {
        let mut read = std::pin::pin!(until_error(open.received_download));
        let mut reading = Some(reading);
        let mut context = std::task::Context::from_waker(std::task::Waker::noop());
        for polls in 0.. {
            if let std::task::Poll::Ready(result) = read.as_mut().poll(&mut context) {
                return done.send(result).unwrap();
            }
            // By now the body has waited, and has registered to be cut.
            if polls == 3 {
                let _ = reading.take().unwrap().send(());
            }
            std::thread::yield_now();
        }
    });
    has_begun.await.unwrap();
    ends.distrust_at(End::Client);
    let (_, error) = promptly(result).await.unwrap();
    assert_eq!(error.unwrap().kind(), ErrorKind::UntrustedPeer);
}

/// Asks for an upgrade over a real connection, and returns the client's response and the
/// application's side of the upgrade.
async fn upgrade(
    ends: &mut Ends,
    request: fn(&str) -> Request<Body>,
) -> (Response<Body>, hyper::upgrade::OnUpgrade) {
    let url = serve(ends.app.clone()).await;
    let call = tokio::spawn(ends.client.layer(hyper_client()).oneshot(request(&url)));
    let Arrival { request, respond } = ends.arrivals.recv().await.unwrap();
    let headers = [("connection", "upgrade"), ("upgrade", "websocket")];
    respond
        .send((http::StatusCode::SWITCHING_PROTOCOLS, headers).into_response())
        .unwrap();
    (call.await.unwrap().unwrap(), hyper::upgrade::on(request))
}

#[tokio::test]
async fn an_upgraded_connection_is_cut_at_either_end() {
    for end in [End::Server, End::Client] {
        for is_silent in [true, false] {
            let mut ends = Ends::new(Protocol::Standard);
            let (response, servers_upgrade) = upgrade(&mut ends, websocket_request).await;
            let mut clients = TokioIo::new(hyper::upgrade::on(response).await.unwrap());
            let mut servers = TokioIo::new(servers_upgrade.await.unwrap());
            ends.server.replace_trust(trusting(&bob()));
            ends.client.replace_trust(trusting(&alice()));
            clients.write_u8(1).await.unwrap();
            assert_eq!(servers.read_u8().await.unwrap(), 1);
            ends.client.replace_trust(trusting(&alice()));
            servers.write_u8(2).await.unwrap();
            assert_eq!(clients.read_u8().await.unwrap(), 2);

            let (mut own, mut other) = match end {
                End::Server => (servers, clients),
                End::Client => (clients, servers),
            };
            let distrust = async {
                sleep(Duration::from_millis(50)).await;
                ends.distrust_at(end);
                if !is_silent {
                    other.write_u8(3).await.unwrap();
                }
            };
            let (read, ()) = promptly(async { tokio::join!(own.read_u8(), distrust) }).await;
            assert_eq!(fails(read, "is not a trusted peer").kind(), ConnectionReset);
            fails(own.write_u8(4).await, "is not a trusted peer");
            // The other end sees a close or a reset, depending on whether its byte was read.
            let error = promptly(other.read_u8()).await.unwrap_err();
            assert!(
                matches!(error.kind(), UnexpectedEof | ConnectionReset),
                "{error}"
            );
        }
    }
}

#[tokio::test]
async fn an_application_never_gets_the_connection_of_an_upgrade_that_the_layer_refused() {
    let mut ends = Ends::between(
        server(),
        client().dangerous_allow_unauthenticated_streams(true),
    );
    let closing = |url: &str| with_header(websocket_request(url), "connection", "close");
    let (response, servers_upgrade) = upgrade(&mut ends, closing).await;
    assert_eq!(response.status(), 500);
    fails(promptly(servers_upgrade).await, "no upgrade available");
}

#[tokio::test(start_paused = true)]
async fn a_peer_that_stops_reading_does_not_keep_the_source_of_its_response() {
    for protocol in PROTOCOLS {
        let (directory, mut ends) = Directory::at(End::Server, protocol);
        let mut open = ends.open().await;
        open.assert_flows().await;
        timeout(3 * MINUTE + MINUTE / 2, open.download.until_dropped())
            .await
            .unwrap_err();
        directory.set(Answer::Unknown);
        timeout(MINUTE, open.download.until_dropped())
            .await
            .unwrap();
        open.assert_cut().await;
    }
}

#[tokio::test]
async fn a_response_that_is_never_polled_loses_its_source_too() {
    for protocol in PROTOCOLS {
        let mut ends = Ends::new(protocol);
        let open = ends.open().await;
        ends.distrust_at(End::Server);
        promptly(open.download.until_dropped()).await;
    }
}
