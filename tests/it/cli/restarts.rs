//! `gateway --token-file`.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use super::*;

/// A gateway that starts again and again at one address.
struct Site {
    dir: Scratch,
    address: String,
    application: String,
    protocol: &'static [&'static str],
}

impl Site {
    async fn new(protocol: &'static [&'static str]) -> Self {
        let dir = Scratch::new();
        dir.save("own", alice().credentials().unwrap());
        Self {
            dir,
            address: format!("127.0.0.1:{}", free_port()),
            application: serve(echo()).await,
            protocol,
        }
    }

    fn command(&self) -> Command {
        let mut command = httpsec(&[
            "gateway",
            "--listen",
            &self.address,
            "--upstream",
            &self.application,
        ]);
        command.args([
            "--key",
            "own.key",
            "--cert",
            "own.crt",
            "--id",
            ALICE,
            "--token-file",
            "tokens",
        ]);
        command
            .args(["--trust", &vector("bob.crt")])
            .args(self.protocol)
            .current_dir(self.dir.root());
        command
    }

    fn start(&self) -> Running {
        Running::start(&mut self.command())
    }
}

/// A POST must get through, either on a token that the gateway knows or after a new handshake.
async fn assert_post_works(sidecar: &Running) {
    assert_eq!(send(post(&sidecar.url, "x")).await.status(), 200);
}

/// A POST must fail because the gateway does not know the sidecar's token.
async fn assert_token_is_lost(sidecar: &Running) {
    let response = send(post(&sidecar.url, "x")).await;
    assert_eq!(response.status(), 502);
    assert_has(text(response).await, "it does not know the token");
}

#[tokio::test]
async fn a_post_works_after_a_graceful_restart_and_one_state_is_restored_once() {
    for protocol in PROTOCOLS {
        let site = Site::new(protocol).await;
        let mut gateway = site.start();
        let file = site.dir.path("tokens");
        let sidecar = Running::start(&mut connect(&gateway.url, protocol));
        assert_post_works(&sidecar).await;
        gateway.stop().await;
        assert_eq!(
            fs::metadata(&file).unwrap().permissions().mode() & 0o777,
            0o600
        );

        // A start that fails loses nothing.
        let taken = std::net::TcpListener::bind(&site.address).unwrap();
        assert_has(failure(&mut site.command()).await, "cannot listen");
        drop(taken);

        gateway = site.start();
        assert!(!fs::exists(&file).unwrap());
        assert_post_works(&sidecar).await;

        drop(gateway);
        let _after_a_crash = site.start();
        assert_token_is_lost(&sidecar).await;
        assert_post_works(&sidecar).await;
    }
}

#[tokio::test]
async fn the_file_is_saved_under_the_key_that_was_loaded_last() {
    let site = Site::new(&["--sealed", "--admin", "127.0.0.1:0"]).await;
    let mut gateway = site.start();
    let sidecar = Running::start(&mut connect(&gateway.url, &["--sealed"]));
    assert_post_works(&sidecar).await;
    site.dir.save("own", carol().credentials().unwrap());
    gateway.process.signal("HUP");
    let metrics = gateway.admin_url() + "/metrics";
    let expiry = unix_seconds(carol().certificate().not_after());
    eventually(async || {
        text(send(get(&metrics)).await)
            .await
            .contains(&format!(" {}\n", expiry))
    })
    .await;
    gateway.stop().await;
    gateway = site.start();
    assert_post_works(&sidecar).await;

    // Under another key, the file is of no use, and the start goes on.
    gateway.stop().await;
    site.dir.save("own", alice().credentials().unwrap());
    let _gateway = site.start();
    assert_token_is_lost(&sidecar).await;
    assert_post_works(&sidecar).await;
}

#[tokio::test]
async fn another_file_is_an_error_and_stays() {
    let site = Site::new(&[]).await;
    let file = site.dir.write("tokens", "my notes");
    assert_has(failure(&mut site.command()).await, "it is not a token file");
    assert_eq!(fs::read_to_string(file).unwrap(), "my notes");
    assert_has(
        failure(site.command().args(["--redis", "unix:none"])).await,
        "cannot be used with",
    );
}

#[tokio::test]
async fn with_a_secret_of_its_own_the_key_does_not_open_the_file() {
    let site = Site::new(&["--sealed"]).await;
    let secret = site.dir.write("secret", "s".repeat(32));
    let start = || Running::start(site.command().args(["--token-secret-file", &secret]));
    let mut gateway = start();
    let sidecar = Running::start(&mut connect(&gateway.url, &["--sealed"]));
    assert_post_works(&sidecar).await;
    gateway.stop().await;
    gateway = start();
    assert_post_works(&sidecar).await;
    gateway.stop().await;
    let _with_the_key_alone = site.start();
    assert_token_is_lost(&sidecar).await;
}
