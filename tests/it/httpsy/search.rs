//! Finding a server among locators and redirectories.

use std::collections::HashSet;
use std::time::Duration;

use tower_httpsec::httpsy::{HttpsyConnector, Locator, Redirectory};

use super::*;

/// An address on which nothing listens.
fn refusing() -> SocketAddr {
    ([127, 0, 0, 1], free_port()).into()
}

async fn serve_redirectory(redirectory: &Redirectory) -> SocketAddr {
    let url = serve(Router::new().fallback_service(redirectory.clone())).await;
    url.strip_prefix("http://").unwrap().parse().unwrap()
}

#[tokio::test]
async fn it_goes_on_after_every_failure_and_lists_them_all() {
    let credentials = key();
    let (_silent, silent) = listen().await;
    let dead = refusing();
    let (plain, _) = scripted("HTTP/1.1 200 OK\r\n\r\n").await;
    // This server claims the key-id by sending the certificate along.
    let wrong = start_echo(
        &with_chain(&key(), credentials.chain()),
        &Counter::default(),
    )
    .await;
    let good = start_echo(&credentials, &Counter::default()).await;
    let patient = HttpsyConnector::new()
        .stagger(Duration::from_millis(10))
        .locator_timeout(Duration::from_secs(999));
    for _ in 0..10 {
        let url = url_of(&credentials, &[silent, dead, plain, wrong, good]);
        let client = HttpsyClient::with_connector(patient.clone());
        assert_eq!(call(&client, &url).await.unwrap(), "secret");
    }

    let brief =
        HttpsyClient::with_connector(patient.clone().locator_timeout(Duration::from_secs(2)));
    let error = call(&brief, &url_of(&credentials, &[silent, dead, plain, wrong]))
        .await
        .unwrap_err();
    for (locator, what) in [
        (silent, "no answer in 2s"),
        (dead, "Connection refused"),
        (plain, "it answered 200"),
    ] {
        assert_has(error.to_string(), &format!("{locator}: {what}"));
    }
    assert_eq!(error.kind(), ErrorKind::WrongKey);
    let hurried = HttpsyClient::with_connector(patient.timeout(Duration::from_millis(50)));
    let result = call(&hurried, &url_of(&credentials, &[silent])).await;
    assert_eq!(result.unwrap_err().kind(), ErrorKind::Timeout);
}

#[tokio::test]
async fn the_order_is_random_and_host_is_the_locator() {
    let credentials = key();
    let host = Router::new()
        .fallback(async |headers: http::HeaderMap| headers["host"].to_str().unwrap().to_owned());
    let layer = TlsUpgradeLayer::new(credentials.clone());
    let addresses = [start(&layer, host.clone()).await, start(&layer, host).await];
    let mut seen = HashSet::new();
    let url = url_of(&credentials, &addresses);
    for _ in 0..40 {
        let client = HttpsyClient::http1_only(HttpsyConnector::new());
        seen.insert(call(&client, &url).await.unwrap());
    }
    assert_eq!(seen, addresses.iter().map(ToString::to_string).collect());
}

#[tokio::test]
async fn a_redirect_gives_locators_and_nothing_else() {
    let credentials = key();
    let address = start(&TlsUpgradeLayer::new(credentials.clone()), mirror()).await;
    let directory = redirecting_to(format!(
        "httpsy://+{}@{},{address}/other",
        key_id(&key()),
        refusing()
    ))
    .await;
    let answer = call_once(&url_of(&credentials, &[directory]).join("/mine").unwrap())
        .await
        .unwrap();
    assert_eq!(
        answer,
        format!("{} 127.0.0.1 HTTP/2.0 /mine", key_id(&credentials))
    );
}

#[tokio::test]
async fn redirects_cannot_multiply_the_attempts() {
    let mut directories = Vec::new();
    for _ in 0..4 {
        let dead: Vec<_> = (0..32).map(|_| refusing()).collect();
        directories.push(redirecting_to(url_of(&key(), &dead).to_string()).await);
    }
    let error = call_once(&url_of(&key(), &directories)).await.unwrap_err();
    assert_eq!(
        error.to_string().matches("Connection refused").count(),
        64 - directories.len()
    );
}

#[tokio::test]
async fn a_redirectory_is_updated_while_it_runs() {
    let credentials = key();
    let redirectory = Redirectory::new();
    let address = start_echo(&credentials, &Counter::default()).await;
    let in_a_layer = start(
        &TlsUpgradeLayer::new(key()).redirectory(redirectory.clone()),
        echo(),
    )
    .await;
    for directory in [serve_redirectory(&redirectory).await, in_a_layer] {
        let client =
            HttpsyClient::with_connector(HttpsyConnector::new().redirectory(directory.into()));
        fails(call(&client, &url_of(&credentials, &[])).await, "404");
        redirectory.insert(key_id(&credentials), [Locator::from(address)]);
        let response = client
            .request(get(url_of(&credentials, &[]).to_string()))
            .await
            .unwrap();
        assert_eq!(response.extensions().get(), Some(&Locator::from(address)));
        redirectory.remove(key_id(&credentials));
    }
    fails(
        call_once(&url_of(&credentials, &[])).await,
        "no redirectory is configured",
    );
}

#[tokio::test]
async fn a_bad_map_names_its_line_and_changes_nothing() {
    let dir = Scratch::new();
    let redirectory = Redirectory::new();
    let id = key_id(&key());
    redirectory
        .load(dir.write(
            "map",
            format!("# servers\n\n{id} a:1, b\n+{id}\t[::1]:2 # more"),
        ))
        .unwrap();
    fails(
        redirectory.load(dir.write("map", format!("{id} c\n{id}\n"))),
        "map: line 2: expected a key-id and",
    );
    let (_, head) = offer(
        serve_redirectory(&redirectory).await,
        &format!("Key-Identifier: {id}\r\n"),
    )
    .await;
    assert_has(
        head,
        &format!("location: httpsy://+{id}@a:1,b,[::1]:2/\r\n"),
    );
}
