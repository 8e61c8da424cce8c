//! Joins a client to a server in memory, with hooks that alter the messages between them.

use std::convert::Infallible;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll};

use axum::Router;
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD as BASE64;
use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::{HeaderMap, HeaderName, Request, Response};
use http_body_util::{BodyExt, Full};
use tower::{Layer, Service, ServiceExt};
use tower_httpsec::httpsec::{Body, Error, ErrorKind, Rejection};
use tower_httpsec::{HttpsecClientLayer, HttpsecServerLayer};

type Hook<T> = Arc<dyn Fn(&mut T) + Send + Sync>;

#[derive(Clone)]
pub(crate) struct Wire(Arc<Mutex<State>>);

struct State {
    server: Router,
    on_request: Hook<Request<Bytes>>,
    on_response: Hook<Response<Bytes>>,
    log: Vec<Seen>,
}

/// An exchange as the server saw it.
#[derive(Clone)]
pub(crate) struct Seen {
    pub(crate) request: Request<Bytes>,
    pub(crate) response: Response<Bytes>,
}

impl Seen {
    pub(crate) fn rejection(&self) -> Option<ErrorKind> {
        self.response.extensions().get().map(Rejection::kind)
    }

    pub(crate) fn reason(&self) -> String {
        super::causes(
            self.response
                .extensions()
                .get::<Rejection>()
                .unwrap()
                .error(),
        )
    }
}

impl Wire {
    pub(crate) fn new(server: Router) -> Self {
        Self(Arc::new(Mutex::new(State {
            server,
            on_request: Arc::new(|_| {}),
            on_response: Arc::new(|_| {}),
            log: Vec::new(),
        })))
    }

    /// To an echo behind `layer`.
    pub(crate) fn to(layer: HttpsecServerLayer) -> Self {
        Self::new(super::echo().layer(layer))
    }

    pub(crate) fn replace_server(&self, server: Router) {
        self.0.lock().unwrap().server = server;
    }

    pub(crate) fn on_request(&self, hook: impl Fn(&mut Request<Bytes>) + Send + Sync + 'static) {
        self.0.lock().unwrap().on_request = Arc::new(hook);
    }

    pub(crate) fn on_response(&self, hook: impl Fn(&mut Response<Bytes>) + Send + Sync + 'static) {
        self.0.lock().unwrap().on_response = Arc::new(hook);
    }

    pub(crate) fn log(&self) -> Vec<Seen> {
        self.0.lock().unwrap().log.clone()
    }

    pub(crate) fn last(&self) -> Seen {
        self.0.lock().unwrap().log.last().unwrap().clone()
    }

    /// The `group` of each initialization so far.
    pub(crate) fn initializations(&self) -> Vec<String> {
        self.log()
            .iter()
            .filter_map(|seen| directive(seen.request.headers(), "group"))
            .collect()
    }

    /// How many sealed handshakes there have been.
    pub(crate) fn offers(&self) -> usize {
        self.log()
            .iter()
            .filter(|seen| is_offer(seen.request.headers()))
            .count()
    }

    pub(crate) async fn send(
        &self,
        client: &HttpsecClientLayer,
        request: Request<Body>,
    ) -> Result<Response<Body>, Error> {
        client.layer(self.clone()).oneshot(request).await
    }

    /// Makes one POST, which must come back.
    pub(crate) async fn ping(&self, client: &HttpsecClientLayer) -> Result<(), Error> {
        let response = self.send(client, super::post(super::URL, "ping")).await?;
        assert_eq!(
            (response.status().as_u16(), &*super::text(response).await),
            (200, "ping")
        );
        Ok(())
    }

    /// A valid request that the server has not seen.
    pub(crate) async fn intercept(
        &self,
        client: &HttpsecClientLayer,
        request: Request<Body>,
    ) -> Request<Bytes> {
        let (sender, mut caught) = tokio::sync::mpsc::unbounded_channel();
        let wire = self.clone();
        let tap = tower::service_fn(move |request: Request<Body>| -> BoxFuture<'static, _> {
            if !is_continuation(request.headers()) {
                return wire.clone().call(request);
            }
            sender.send(request).unwrap();
            Box::pin(std::future::pending())
        });
        let (head, body) = tokio::select! {
            result = client.layer(tap).oneshot(request) => panic!("{result:?}"),
            request = caught.recv() => request.unwrap().into_parts(),
        };
        Request::from_parts(head, body.bytes().await.unwrap())
    }

    /// Gives the server a request as it is.
    pub(crate) async fn deliver(&self, mut request: Request<Bytes>) -> Seen {
        request.extensions_mut().clear();
        let server = self.0.lock().unwrap().server.clone();
        let (head, body) = server
            .oneshot(request.clone().map(Full::new))
            .await
            .unwrap()
            .into_parts();
        let seen = Seen {
            request,
            response: Response::from_parts(head, body.collect().await.unwrap().to_bytes()),
        };
        self.0.lock().unwrap().log.push(seen.clone());
        seen
    }
}

impl Service<Request<Body>> for Wire {
    type Response = Response<Full<Bytes>>;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Self::Response, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<Body>) -> Self::Future {
        let wire = self.clone();
        Box::pin(async move {
            let (head, body) = request.into_parts();
            let mut request = Request::from_parts(head, body.bytes().await.unwrap());
            let (on_request, on_response) = wire
                .0
                .lock()
                .map(|state| (state.on_request.clone(), state.on_response.clone()))
                .unwrap();
            on_request(&mut request);
            let mut response = wire.deliver(request).await.response;
            response.extensions_mut().clear();
            on_response(&mut response);
            Ok(response.map(Full::new))
        })
    }
}

fn our_header(headers: &HeaderMap) -> Option<(HeaderName, String)> {
    let (name, line) = headers
        .iter()
        .find(|(_, line)| line.as_bytes().starts_with(b"httpsec/1.0 "))?;
    Some((name.clone(), line.to_str().unwrap().to_owned()))
}

pub(crate) fn is_continuation(headers: &HeaderMap) -> bool {
    our_header(headers).is_some_and(|(_, line)| line.starts_with("httpsec/1.0 continue"))
        || sealed_message(headers).is_some_and(|message| message[0] >= 3)
}

/// The bytes in the `Httpsec` header.
pub(crate) fn sealed_message(headers: &HeaderMap) -> Option<Vec<u8>> {
    let text: Vec<_> = headers
        .get_all("httpsec")
        .iter()
        .flat_map(|line| line.as_bytes())
        .copied()
        .collect();
    BASE64
        .decode(text)
        .ok()
        .filter(|message| !message.is_empty())
}

pub(crate) fn edit_sealed_message(headers: &mut HeaderMap, edit: impl FnOnce(&mut Vec<u8>)) {
    let mut message = sealed_message(headers).unwrap();
    edit(&mut message);
    headers.insert("httpsec", BASE64.encode(message).parse().unwrap());
}

pub(crate) fn is_offer(headers: &HeaderMap) -> bool {
    sealed_message(headers).is_some_and(|message| message[0] == 1)
}

pub(crate) fn directive(headers: &HeaderMap, name: &str) -> Option<String> {
    let (_, line) = our_header(headers)?;
    let value = line
        .split(' ')
        .find_map(|word| word.strip_prefix(name)?.strip_prefix('='))?;
    Some(value.trim_end_matches([',', ';']).to_owned())
}

/// Replaces a directive or, with `None`, removes it. A message without it is left alone.
pub(crate) fn set_directive(headers: &mut HeaderMap, name: &str, value: Option<&str>) {
    let Some(((header, line), old)) = our_header(headers).zip(directive(headers, name)) else {
        return;
    };
    let separator = if line.contains("; ") { "; " } else { ", " };
    let new = value
        .map(|value| format!("{separator}{name}={value}"))
        .unwrap_or_default();
    headers.insert(
        header,
        line.replace(&format!("{separator}{name}={old}"), &new)
            .parse()
            .unwrap(),
    );
}

/// Changes one character in the middle of a base64 directive.
pub(crate) fn damage_directive(headers: &mut HeaderMap, name: &str) {
    let Some(mut value) = directive(headers, name) else {
        return;
    };
    let other = if &value[9..10] == "A" { "B" } else { "A" };
    value.replace_range(9..10, other);
    set_directive(headers, name, Some(&value));
}
