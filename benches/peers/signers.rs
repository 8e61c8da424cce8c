//! The same exchange with other crates. Neither keeps state against replays, which HTTPsec does.

use std::time::Duration;

use bytes::Bytes;
use hawk::{Credentials, Header, Key, PayloadHasher, RequestBuilder, SHA256};
use http::header::{AUTHORIZATION, CONTENT_TYPE};
use http::{HeaderMap, HeaderName, Request, Response};
use http_body_util::{BodyExt, Full};
use httpsig_hyper::prelude::message_component::HttpMessageComponentId;
use httpsig_hyper::prelude::{
    AlgorithmName, HttpSignatureParams, SecretKey, SharedKey, SigningKey, VerifyingKey,
};
use httpsig_hyper::{
    ContentDigestType, MessageSignatureReq, MessageSignatureRes, RequestContentDigest,
    ResponseContentDigest,
};

use crate::common::KIB;
use crate::common::exchange::{URL, request, response};
use crate::common::race::{Contender, repeating, repeating_async};

pub(crate) fn hawk() -> Contender {
    const SERVER_AUTHORIZATION: HeaderName = HeaderName::from_static("server-authorization");
    fn describe(request: &Request<Bytes>) -> RequestBuilder<'_> {
        RequestBuilder::new(
            request.method().as_str(),
            request.uri().host().unwrap(),
            80,
            request.uri().path(),
        )
    }
    let hash = |headers: &HeaderMap, body: &Bytes| {
        PayloadHasher::hash(&headers[CONTENT_TYPE], SHA256, body).unwrap()
    };
    let write = |header: &Header| format!("Hawk {header}").try_into().unwrap();
    let read = |headers: &HeaderMap, name| {
        headers[&name].to_str().unwrap()["Hawk ".len()..]
            .parse::<Header>()
            .unwrap()
    };
    let credentials = Credentials {
        id: "bob.example.com".into(),
        key: Key::new([7; 32], SHA256).unwrap(),
    };
    repeating(move || {
        let mut request: Request<Bytes> = request(&URL);
        let digest = hash(request.headers(), request.body());
        let sent = describe(&request)
            .hash(&digest[..])
            .request()
            .make_header(&credentials)
            .unwrap();
        request.headers_mut().insert(AUTHORIZATION, write(&sent));

        let received = read(request.headers(), AUTHORIZATION);
        let digest = hash(request.headers(), request.body());
        let at_server = describe(&request).hash(&digest[..]).request();
        assert!(at_server.validate_header(&received, &credentials.key, Duration::from_secs(60)));
        let mut response: Response<Bytes> = response();
        let digest = hash(response.headers(), response.body());
        let answer = at_server
            .make_response_builder(&received)
            .hash(&digest[..])
            .response()
            .make_header(&credentials.key);
        response
            .headers_mut()
            .insert(SERVER_AUTHORIZATION, write(&answer.unwrap()));

        let at_client = describe(&request).request();
        let digest = hash(response.headers(), response.body());
        let expected = at_client
            .make_response_builder(&sent)
            .hash(&digest[..])
            .response();
        assert!(expected.validate_header(
            &read(response.headers(), SERVER_AUTHORIZATION),
            &credentials.key
        ));
    })
}

pub(crate) fn httpsig_hmac() -> Contender {
    let key = || SharedKey::HmacSha256(vec![7; 32]);
    httpsig(key(), key())
}

pub(crate) fn httpsig_ed25519() -> Contender {
    let key = SecretKey::from_bytes(&AlgorithmName::Ed25519, &[7; 32]).unwrap();
    let public = key.public_key();
    httpsig(key, public)
}

fn httpsig(
    signing: impl SigningKey + Sync + 'static,
    verifying: impl VerifyingKey + Sync + 'static,
) -> Contender {
    let components = |names: &[&str]| {
        Vec::from_iter(
            names
                .iter()
                .map(|name| HttpMessageComponentId::try_from(*name).unwrap()),
        )
    };
    let of_request = components(&["@method", "@target-uri", "content-type", "content-digest"]);
    // As in HTTPsec, a response is bound to its request.
    let of_response = components(&[
        "@status",
        "\"@method\";req",
        "\"@target-uri\";req",
        "content-type",
        "content-digest",
    ]);
    let key_id = signing.key_id();
    // Each message has its own `created`.
    let parameters = move |components: &[_]| {
        let mut parameters = HttpSignatureParams::try_new(components).unwrap();
        parameters.set_keyid(&key_id);
        parameters
    };
    let digest = ContentDigestType::Sha256;
    repeating_async(async move || {
        let mut request = request::<Full<Bytes>>(&URL)
            .set_content_digest(&digest)
            .await
            .unwrap();
        request
            .set_message_signature(&parameters(&of_request), &signing, None)
            .await
            .unwrap();

        request
            .verify_message_signature(&verifying, None)
            .await
            .unwrap();
        let (head, body) = request.verify_content_digest().await.unwrap().into_parts();
        assert_eq!(body.collect().await.unwrap().to_bytes().len(), KIB.len());
        let request = Request::from_parts(head, ());
        let mut response = response::<Full<Bytes>>()
            .set_content_digest(&digest)
            .await
            .unwrap();
        response
            .set_message_signature(&parameters(&of_response), &signing, None, Some(&request))
            .await
            .unwrap();

        response
            .verify_message_signature(&verifying, None, Some(&request))
            .await
            .unwrap();
        let body = response
            .verify_content_digest()
            .await
            .unwrap()
            .collect()
            .await
            .unwrap();
        assert_eq!(body.to_bytes().len(), KIB.len());
    })
}
