//! What the service answers.

use std::time::Duration;

use bytes::Bytes;
use tower_httpsec::BoxError;
use tower_httpsec::cert_store::Collection;

use super::*;

#[test]
fn the_drafts_example_has_three_spellings() {
    let hash = data_encoding::HEXUPPER
        .decode(b"964C70C41EC908E5CA452510D6C8283A1AC1DFE2")
        .unwrap();
    for digit in ['+', '.', ' '] {
        let key: SearchKey = format!("lkxwxB7JCOXKRSUQ1sgoOhrB3{digit}I")
            .parse()
            .unwrap();
        assert_eq!(key.as_bytes()[..], hash);
        assert_eq!(key.to_string(), "lkxwxB7JCOXKRSUQ1sgoOhrB3+I");
    }
}

#[tokio::test]
async fn both_layouts_and_every_spelling_of_a_query() {
    let key_id_hash = |ca: &Credentials| {
        let all = Query::all_for(ca.certificate());
        let query = all.iter().find(|query| query.attribute() == "sKIDHash");
        query.unwrap().value().into_owned()
    };
    // The search key must have a `+`, which is the digit with several spellings.
    let ca = std::iter::repeat_with(|| authority("a ca"))
        .find(|ca| key_id_hash(ca).contains('+'))
        .unwrap();
    let key = key_id_hash(&ca);
    let store = holding(&[&ca]).await;
    let crl = crl(&ca, 1, &[]);
    store.insert(crl.clone().into()).await.unwrap();
    let service = CertStoreService::new(store);
    let certificate = (ca.certificate().as_der(), "application/pkix-cert");
    let crl_der = crl.as_der();
    let crl = (crl_der, "application/pkix-crl");
    for (target, (der, media_type)) in [
        ("/certificates/search.cgi?name=a+ca".to_owned(), certificate),
        (
            "http://certificates.example.com/search.cgi?x-a=1&NAME=a%20ca&b".into(),
            certificate,
        ),
        (format!("/search.cgi?sKID={key}"), certificate),
        (
            format!("/search.cgi?sKIDHash={}", key.replace('+', ".")),
            certificate,
        ),
        (
            format!("/crls/search.cgi?skid={}", key.replace('+', "%2B")),
            crl,
        ),
        (
            format!("http://CRLs.example.com/search.cgi?sKIDHash={key}"),
            crl,
        ),
    ] {
        let response = ask(&service, &target).await;
        let headers = ["content-type", "content-length", "cache-control"]
            .map(|name| response.headers()[name].clone());
        assert_eq!(
            headers,
            [media_type, &der.len().to_string(), "no-cache"],
            "{target}"
        );
        assert_eq!(bytes(response).await, der);
    }
    let by_host = with_header(
        get(format!("/search.cgi?sKID={key}")),
        "host",
        "crls.example.com:80",
    );
    assert_eq!(
        bytes(service.clone().oneshot(by_host).await.unwrap()).await,
        crl_der
    );
    assert_eq!(
        bytes(ask(&service.only(Collection::Crls), &format!("/any?sKID={key}")).await).await,
        crl_der
    );
}

#[tokio::test]
async fn a_bad_query_gets_400_and_the_reason() {
    let service = CertStoreService::new(MemoryCertStore::new());
    let key = "A".repeat(27);
    for (target, reason) in [
        ("/search.cgi".to_owned(), "expected ATTRIBUTE=VALUE"),
        ("/search.cgi?serial=1".into(), "expected ATTRIBUTE=VALUE"),
        ("/search.cgi?name=".into(), "it is empty"),
        ("/search.cgi?name=%ff".into(), "not UTF-8"),
        ("/search.cgi?name=a&email=b".into(), "more than one"),
        (
            "/search.cgi?iHash=ABCD;DELETE%0d%0a".into(),
            r"ABCD;DELETE\r\n",
        ),
        (format!("/search.cgi?iHash={key}%3D%3D"), "27 characters"),
        (format!("/search.cgi?iHash=_{}", &key[1..]), "base64"),
        (
            format!("/crls/search.cgi?sHash={key}"),
            "expected iHash or sKIDHash",
        ),
        (
            format!("/search.cgi?name={}", "a".repeat(8192)),
            "limit of 8192",
        ),
    ] {
        let response = ask(&service, &target).await;
        assert_eq!(response.status(), 400);
        assert_eq!(
            response.headers()["content-type"],
            "text/plain; charset=utf-8"
        );
        assert_has(text(response).await, reason);
    }
    for target in ["/search.cgi?name=a", "/other?name=a"] {
        assert_eq!(ask(&service, target).await.status(), 404);
    }
}

#[tokio::test]
async fn on_plain_hyper_it_takes_get_and_head_alone() {
    let ca = authority("ca");
    let (listener, address) = listen().await;
    let service = CertStoreService::new(holding(&[&ca]).await);
    tokio::spawn(async move {
        let stream = hyper_util::rt::TokioIo::new(listener.accept().await.unwrap().0);
        hyper::server::conn::http1::Builder::new()
            .serve_connection(stream, service)
            .await
    });
    let requests = ["HEAD", "POST", "PUT", "DELETE"]
        .map(|method| format!("{method} /search.cgi?name=ca HTTP/1.1\r\n\r\n"));
    let answers =
        String::from_utf8(raw(address, requests.concat() + "GET / HTTP/1.0\r\n\r\n").await)
            .unwrap();
    assert_has(
        &answers,
        &format!("content-length: {}\r\n", ca.certificate().as_der().len()),
    );
    assert_eq!(answers.matches(" 405 ").count(), 3);
    assert_eq!(answers.matches("allow: GET, HEAD").count(), 3);
}

#[tokio::test]
async fn past_the_limit_it_says_so() {
    let ca = authority("ca");
    let store = MemoryCertStore::new();
    let twins: Vec<_> = (0..1000).map(|_| issue(&ca, "twin", as_is)).collect();
    store.insert(bundle(&twins)).await.unwrap();
    let client = client_of(router(store.clone()));
    assert_eq!(
        client.certificates(&name("twin")).await.unwrap().len(),
        1000
    );
    let stricter = client.clone().max_matches(999);
    fails(
        stricter.certificates(&name("twin")).await,
        "over 999 results",
    );
    store
        .insert(bundle([&issue(&ca, "twin", as_is)]))
        .await
        .unwrap();
    assert_eq!(
        client.certificates(&name("twin")).await.unwrap_err().kind(),
        ErrorKind::TooManyMatches
    );
    assert_has(
        text(ask(&CertStoreService::new(store), "/search.cgi?name=twin").await).await,
        "over 1000 matches",
    );
}

#[tokio::test]
async fn a_certificate_cannot_break_the_framing() {
    let ca = authority("ca");
    let store = holding(&[&issue(&ca, "twin", as_is), &issue(&ca, "twin", as_is)]).await;
    let seen = ask(
        &CertStoreService::new(store.clone()),
        "/search.cgi?name=twin",
    )
    .await;
    let boundary = seen.headers()["content-type"]
        .to_str()
        .unwrap()
        .strip_prefix("multipart/mixed; boundary=")
        .unwrap();
    let payload = rcgen::CustomExtension::from_oid_content(
        &[1, 2, 3],
        format!("\r\n--{boundary}--\r\n").into(),
    );
    let hostile = issue(&ca, "twin", |params| params.custom_extensions.push(payload));
    store.insert(bundle([&hostile])).await.unwrap();

    let found = client_of(router(store)).certificates(&name("twin")).await;
    assert_eq!(found.unwrap().len(), 3);
}

#[tokio::test]
async fn a_miss_can_be_redirected() {
    let here = authority("here");
    let there = authority("over there");
    let other = StoreLocation::under(&serve(router(holding(&[&there]).await)).await).unwrap();
    let service = CertStoreService::new(holding(&[&here]).await).redirect_to(other);
    assert_eq!(
        ask(&service, "/search.cgi?name=over+there").await.status(),
        302
    );
    let url = serve(Router::new().fallback_service(service)).await;
    let client = CertStoreClient::new(hyper_client(), StoreLocation::under(&url).unwrap());
    assert_eq!(
        client.certificates(&name("here")).await.unwrap(),
        here.chain()
    );
    assert_eq!(
        client.certificates(&name("over there")).await.unwrap(),
        there.chain()
    );
}

#[tokio::test(start_paused = true)]
async fn a_store_that_fails_or_hangs_gives_503_and_no_details() {
    struct Broken;
    impl CertStore for Broken {
        async fn certificates(&self, _: &Query, _: usize) -> Result<Vec<Bytes>, BoxError> {
            tokio::time::sleep(Duration::from_secs(11)).await;
            Ok(Vec::new())
        }

        async fn crls(&self, _: &CrlQuery, _: usize) -> Result<Vec<Crl>, BoxError> {
            Err("password=secret".into())
        }
    }
    for target in [
        "/search.cgi?name=a",
        "/crls/search.cgi?iHash=AAAAAAAAAAAAAAAAAAAAAAAAAAA",
    ] {
        let response = ask(&CertStoreService::new(Broken), target).await;
        assert_eq!(response.status(), 503);
        assert_eq!(text(response).await, "the store is unavailable\n");
    }
}
