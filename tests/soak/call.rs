//! Everything about a call follows from its number, so each end knows what the other must have
//! sent.

use std::convert::Infallible;

use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{HeaderMap, Method, Request, Response, StatusCode};
use http_body::Frame;
use http_body_util::StreamBody;
use tower_httpsec::httpsec::Body;

/// A body of this length or more is a stream.
const STREAMED: usize = 1500;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Call {
    seed: u64,
    pub(crate) number: u64,
}

impl Call {
    pub(crate) fn new(seed: u64, number: u64) -> Self {
        Self { seed, number }
    }

    pub(crate) fn method(&self) -> Method {
        [Method::GET, Method::PUT, Method::POST, Method::POST][self.draw("method") % 4].clone()
    }

    pub(crate) fn is_sealed(&self) -> bool {
        self.number % 2 == 1
    }

    /// Its caller gives up early, so the next request under its token can overtake it.
    pub(crate) fn is_impatient(&self) -> bool {
        self.draw("patience").is_multiple_of(50)
    }

    pub(crate) fn request(&self, origin: &str) -> Request<Body> {
        let request = Request::builder()
            .method(self.method())
            .uri(format!("{origin}/{0}?q={0}", self.number));
        request
            .header(CONTENT_TYPE, self.content_type())
            .body(self.in_pieces(self.question()))
            .unwrap()
    }

    pub(crate) fn is_request(
        &self,
        head: &http::request::Parts,
        trailers: Option<HeaderMap>,
        body: &[u8],
    ) -> bool {
        let has_type = head
            .headers
            .get(CONTENT_TYPE)
            .is_some_and(|found| *found == self.content_type());
        let has_query = head.uri.query() == Some(&format!("q={}", self.number));
        head.method == self.method()
            && has_type
            && has_query
            && body == self.question()
            && trailers == self.trailers(body)
    }

    pub(crate) fn response(&self) -> Response<Body> {
        let response = Response::builder()
            .status(self.status())
            .header(CONTENT_TYPE, self.content_type());
        response
            .body(self.in_pieces(self.content("answer")))
            .unwrap()
    }

    pub(crate) fn check_response(
        &self,
        head: &http::response::Parts,
        trailers: Option<HeaderMap>,
        body: &[u8],
    ) {
        assert_eq!(
            (head.status, head.headers[CONTENT_TYPE].to_str().unwrap()),
            (self.status(), &*self.content_type())
        );
        assert!(body == self.content("answer"), "{self:?} got another body");
        assert_eq!(trailers, self.trailers(body), "{self:?}");
    }

    fn status(&self) -> StatusCode {
        [StatusCode::OK, StatusCode::CREATED, StatusCode::NOT_FOUND][self.draw("status") % 3]
    }

    fn content_type(&self) -> String {
        format!("application/x-call-{}", self.number)
    }

    fn question(&self) -> Bytes {
        if self.method() == Method::GET {
            Bytes::new()
        } else {
            self.content("question")
        }
    }

    fn content(&self, purpose: &str) -> Bytes {
        let drawn = self.draw(purpose);
        let len = if drawn.is_multiple_of(100) {
            100_000
        } else {
            drawn % 2000
        };
        Bytes::from(drawn.to_le_bytes().repeat(len / 4 + 1)).slice(..len)
    }

    fn draw(&self, purpose: &str) -> usize {
        crate::draw(self.seed, purpose, self.number) as usize
    }

    /// Those of a stream, if it is sealed.
    fn trailers(&self, content: &[u8]) -> Option<HeaderMap> {
        let field = ("x-call".parse().unwrap(), self.number.into());
        (self.is_sealed() && content.len() >= STREAMED).then(|| HeaderMap::from_iter([field]))
    }

    fn in_pieces(&self, content: Bytes) -> Body {
        if content.len() < STREAMED {
            return content.into();
        }
        // An empty piece is a pause, which ends a record.
        let pieces = content
            .chunks(1000)
            .flat_map(|piece| [content.slice_ref(piece), Bytes::new()])
            .map(Frame::data);
        let frames: Vec<_> = pieces
            .chain(self.trailers(&content).map(Frame::trailers))
            .map(Ok::<_, Infallible>)
            .collect();
        Body::new(StreamBody::new(futures_util::stream::iter(frames)))
    }
}
