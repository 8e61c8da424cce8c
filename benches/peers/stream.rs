//! One long response on loopback, with both ends on one thread. An operation is 1 MiB of it.

use std::convert::Infallible;

use axum::Router;
use axum::extract::Path;
use bytes::Bytes;
use futures_util::stream;
use http::{Request, Response};
use http_body_util::BodyExt;
use tower::{Layer, Service, ServiceExt};
use tower_httpsec::httpsec::Body;

use crate::common::exchange::{sealed_client, sealed_server};
use crate::common::loopback::{http_client, serve};
use crate::common::race::Contender;

static PIECE: [u8; 64 << 10] = [b'x'; 64 << 10];

fn app() -> Router {
    let pieces = |mib| {
        std::iter::repeat_n(
            Ok::<_, Infallible>(Bytes::from_static(&PIECE)),
            (mib << 20) / PIECE.len(),
        )
    };
    let handler = move |Path(mib): Path<usize>| async move {
        axum::body::Body::from_stream(stream::iter(pieces(mib)))
    };
    Router::new().route("/{mib}", axum::routing::get(handler))
}

pub(crate) fn sealed() -> Contender {
    download(async {
        (
            sealed_client().layer(http_client()),
            format!("http://{}", serve(app().layer(sealed_server())).await),
        )
    })
}

pub(crate) fn tls() -> Contender {
    download(async {
        let (client, address) = crate::network::serve_tls(app()).await;
        (client, format!("https://{address}"))
    })
}

fn download<S, R>(start: impl Future<Output = (S, String)>) -> Contender
where
    S: Service<Request<Body>, Response = Response<R>, Error: std::fmt::Debug> + Clone + 'static,
    R: http_body::Body<Data = Bytes, Error: std::fmt::Debug> + Unpin,
{
    let runtime = crate::common::runtime();
    let (client, origin) = runtime.block_on(start);
    Box::new(move |mib| {
        runtime.block_on(async {
            let request = Request::get(format!("{origin}/{mib}"))
                .body(Body::empty())
                .unwrap();
            let mut body = client.clone().oneshot(request).await.unwrap().into_body();
            let mut len = 0;
            while let Some(frame) = body.frame().await {
                len += frame.unwrap().data_ref().map_or(0, Bytes::len) as u64;
            }
            assert_eq!(len, mib << 20);
        })
    })
}
