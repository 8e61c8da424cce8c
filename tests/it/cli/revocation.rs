//! `revoke`, and the gateway's CRLs.

use std::fs;

use tower_httpsec::pki::{Crl, Reader};

use super::*;

/// A folder with a CA named `root`, and the keys of `bob` and `carol`, to whom it has issued
/// certificates. Commands run in the folder, and a gateway's standard error goes to `log` there.
struct Pki {
    dir: Scratch,
}

impl Pki {
    async fn new(algorithm: &str) -> Self {
        let pki = Self {
            dir: Scratch::new(),
        };
        run(&mut pki.httpsec(&format!("keygen root --issuer --algorithm {algorithm}"))).await;
        let root = pki.credentials("root");
        for (name, peer) in [("bob", bob()), ("carol", carol())] {
            pki.dir
                .save(name, certified(&root, &peer, as_is).credentials().unwrap());
        }
        pki
    }

    fn credentials(&self, name: &str) -> tower_httpsec::pki::Credentials {
        let [key, chain] =
            ["key", "crt"].map(|extension| self.dir.path(&format!("{name}.{extension}")));
        Reader::new().read_credentials(key, chain).unwrap()
    }

    fn httpsec(&self, line: &str) -> Command {
        let mut command = httpsec(&line.split(' ').collect::<Vec<_>>());
        command.current_dir(self.dir.root());
        command
    }

    fn shell(&self, script: &str) -> String {
        output_of(
            Command::new("sh")
                .args(["-ec", script])
                .current_dir(self.dir.root()),
        )
    }

    fn crl(&self) -> Crl {
        Reader::new()
            .read_path(self.dir.path("root.crl"))
            .unwrap()
            .crls()
            .next()
            .unwrap()
            .clone()
    }

    async fn gateway_command(&self, options: &str) -> Command {
        let upstream = serve(echo()).await;
        let mut command = self.httpsec(&format!(
            "gateway --listen 127.0.0.1:0 --upstream {upstream} {options}"
        ));
        command.args(key_options("alice"));
        command
    }

    async fn gateway(&self, options: &str) -> Gateway<'_> {
        let mut command = self.gateway_command(options).await;
        let log = fs::File::create(self.dir.path("log")).unwrap();
        let mut process = Process::spawn(command.stdout(Stdio::piped()).stderr(log));
        let mut lines = BufReader::new(process.0.stdout.take().unwrap()).lines();
        // It may first fetch a CRL from a server on this thread, so another waits for its line.
        let (line, lines) = tokio::task::spawn_blocking(move || (lines.next(), lines))
            .await
            .unwrap();
        let url = line
            .unwrap_or_else(|| panic!("{}", self.log()))
            .unwrap()
            .replace("listening on ", "");
        let running = Running {
            process,
            url,
            lines,
        };
        Gateway { running, pki: self }
    }

    fn log(&self) -> String {
        fs::read_to_string(self.dir.path("log")).unwrap()
    }
}

/// A gateway that runs in a [`Pki`]'s folder.
struct Gateway<'a> {
    running: Running,
    pki: &'a Pki,
}

impl Gateway<'_> {
    /// Whether the peer with the key `name` can make a handshake and a call.
    async fn admits(&self, name: &str) -> bool {
        use tower::{Layer, ServiceExt};
        let identity = tower_httpsec::Identity::new(self.pki.credentials(name)).unwrap();
        let layer = tower_httpsec::HttpsecClientLayer::new(identity, trusting(&alice()));
        let call = layer
            .layer(hyper_client())
            .oneshot(post(&self.running.url, ""));
        was_admitted(promptly(call).await)
    }

    /// Reloads, and waits until that has logged `expected` once more.
    async fn reload(&self, expected: &str) {
        let count = |text| self.pki.log().matches(text).count();
        // A reload ends by logging "reloaded" or "not reloaded".
        let ends_before = count("reloaded");
        let expected_before = count(expected);

        self.running.process.signal("HUP");
        eventually(async || count("reloaded") > ends_before).await;
        eventually(async || count(expected) > expected_before).await;
    }
}

#[tokio::test]
async fn revoke_writes_extends_and_renews_a_crl() {
    let pki = Pki::new("ecdsa").await;
    let number = || pki.crl().number().unwrap().to_string();
    assert_has(
        run(&mut pki.httpsec("revoke bob.crt --issued-by root")).await,
        "revoked CN=bob.example.com",
    );
    assert_eq!(number(), "1");
    assert_eq!(pki.crl().entry_count(), 1);

    run(&mut pki.httpsec("revoke bob.crt carol.crt --issued-by root")).await;
    run(&mut pki.httpsec("revoke --issued-by root --days 7")).await;
    assert_eq!(number(), "3");
    assert_eq!(pki.crl().entry_count(), 2);
    assert_eq!(days_until(pki.crl().next_update().unwrap()), 7);

    let shown = run(&mut pki.httpsec("inspect root.crl")).await;
    let shown = shown.split_whitespace().collect::<Vec<_>>().join(" ");
    for line in [
        "issuer: CN=root",
        "issued: ",
        "expires: ",
        "number: 3",
        "entries: 2",
    ] {
        assert_has(&shown, line);
    }
}

#[tokio::test]
async fn revoke_refuses_what_is_not_its_own_and_loses_nothing() {
    let pki = Pki::new("ecdsa").await;
    let root = pki.credentials("root");
    let namesake = authority("root");
    pki.dir
        .save("stranger", &issue(&authority("other"), "stranger", as_is));
    pki.dir.save("forged", &issue(&namesake, "forged", as_is));
    pki.dir.save(
        "grandchild",
        &issue(&issue(&root, "middle", as_ca), "grandchild", as_is),
    );
    run(&mut pki.httpsec("revoke bob.crt --issued-by root")).await;
    let before = pki.crl();
    for (line, cause) in [
        (
            "carol.crt stranger.crt --issued-by root",
            "CN=stranger was issued by CN=other, not by CN=root",
        ),
        ("forged.crt --issued-by root", "another key"),
        ("grandchild.crt --issued-by root", "was issued by CN=middle"),
        ("root.crt --issued-by root", "the issuer itself"),
        ("carol.key --issued-by root", "found no certificate"),
        ("--issued-by bob", "no CA's"),
    ] {
        assert_has(
            failure(&mut pki.httpsec(&format!("revoke {line}"))).await,
            cause,
        );
        assert_eq!(pki.crl(), before);
    }
    for (contents, cause) in [
        (
            crl(&namesake, 1, &[]).to_pem(),
            "this issuer did not sign it",
        ),
        (before.to_pem().repeat(2), "other than one CRL"),
        (before.to_pem()[..99].to_owned(), "cut short"),
    ] {
        let path = pki.dir.write("root.crl", &contents);
        assert_has(
            failure(&mut pki.httpsec("revoke carol.crt --issued-by root")).await,
            cause,
        );
        assert_eq!(fs::read_to_string(path).unwrap(), contents);
    }
}

#[tokio::test]
async fn revocations_at_the_same_time_are_all_kept() {
    let pki = Pki::new("ecdsa").await;
    let root = pki.credentials("root");
    let mut files = Vec::new();
    for index in 0..6 {
        let (_, certificate) = pki.dir.save(&index.to_string(), &issue(&root, "x", as_is));
        files.push(certificate);
    }

    let start = |file| {
        Process::spawn(
            pki.httpsec("revoke --issued-by root")
                .arg(file)
                .stdout(Stdio::null()),
        )
    };
    for mut process in files.iter().map(start).collect::<Vec<_>>() {
        assert!(process.0.wait().unwrap().success());
    }
    assert_eq!(pki.crl().entry_count(), 6);
}

#[tokio::test]
#[ignore = "needs openssl"]
async fn openssl_agrees_with_revoke() {
    for algorithm in ["rsa", "ecdsa", "ed25519"] {
        let pki = Pki::new(algorithm).await;
        let verify = |name| {
            pki.shell(&format!(
                "openssl verify -crl_check -CAfile root.crt -CRLfile root.crl {name}.crt 2>&1 || :"
            ))
        };
        run(&mut pki.httpsec(&format!(
            "keygen dave --issued-by root --algorithm {algorithm}"
        )))
        .await;
        run(&mut pki.httpsec("revoke --issued-by root")).await;
        assert_has(verify("dave"), "dave.crt: OK");
        run(&mut pki.httpsec("revoke dave.crt --issued-by root")).await;
        run(&mut pki.httpsec("revoke --issued-by root --days 20000")).await;
        assert_has(verify("dave"), "certificate revoked");
        assert_has(verify("carol"), "carol.crt: OK");
    }
}

#[tokio::test]
#[ignore = "needs openssl"]
async fn an_issuer_with_a_repeated_attribute_issues_and_revokes() {
    let pki = Pki {
        dir: Scratch::new(),
    };
    pki.shell("openssl req -x509 -nodes -newkey ed25519 -subj /DC=com/DC=example/CN=ca -keyout root.key -out root.crt");
    let verify = || {
        pki.shell("openssl verify -crl_check -CAfile root.crt -CRLfile root.crl dave.crt 2>&1 || :")
    };
    run(&mut pki.httpsec("keygen dave --issued-by root --algorithm ecdsa")).await;
    run(&mut pki.httpsec("revoke --issued-by root")).await;
    assert_has(verify(), "dave.crt: OK");
    run(&mut pki.httpsec("revoke dave.crt --issued-by root")).await;
    assert_has(verify(), "certificate revoked");
}

#[tokio::test]
#[ignore = "needs openssl"]
async fn openssls_version_1_crl_is_read_and_extended() {
    let pki = Pki::new("ecdsa").await;
    pki.dir.write(
        "ca.cnf",
        "[ca]\ndefault_ca=own\n[own]\ndatabase=index\ndefault_md=sha256\ndefault_crl_days=9\n",
    );
    let ca = "openssl ca -config ca.cnf -keyfile root.key -cert root.crt";
    pki.shell(&format!(
        ": > index; {ca} -revoke bob.crt; {ca} -gencrl -out root.crl"
    ));
    assert_has(pki.shell("openssl crl -in root.crl -text"), "Version 1");
    let gateway = pki
        .gateway("--ca root.crt --crl root.crl --require-crls")
        .await;
    assert!(!gateway.admits("bob").await);
    assert!(gateway.admits("carol").await);

    pki.shell(&format!(
        "{ca} -revoke carol.crt -crl_hold holdInstructionReject; {ca} -gencrl -out root.crl"
    ));
    run(&mut pki.httpsec("revoke --issued-by root")).await;
    assert_has(
        pki.shell("openssl crl -in root.crl -text"),
        "Certificate Hold",
    );
    gateway.reload("reloaded").await;
    assert!(!gateway.admits("bob").await);
    assert!(!gateway.admits("carol").await);
    run(&mut pki.httpsec("revoke carol.crt --issued-by root")).await;
    assert_eq!(pki.crl().entry_count(), 2);
    assert!(!pki.shell("openssl crl -in root.crl -text").contains("Hold"));

    pki.shell(&format!("{ca} -gencrl -md sha1 -out root.crl"));
    gateway.reload("it is signed with SHA-1").await;
    assert!(!gateway.admits("carol").await);
}

#[tokio::test]
#[ignore = "needs openssl"]
async fn openssls_trust_settings_are_honoured() {
    let pki = Pki::new("ecdsa").await;
    for (settings, is_trusted) in [
        ("-addreject clientAuth", false),
        ("-addreject anyExtendedKeyUsage", false),
        ("-addtrust serverAuth", false),
        ("-addtrust clientAuth -addreject clientAuth", false),
        ("-addreject serverAuth", true),
        ("-addtrust clientAuth", true),
        ("-setalias ours", true),
    ] {
        pki.shell(&format!(
            "openssl x509 -in root.crt -trustout {settings} -out marked.crt"
        ));
        let theirs =
            pki.shell("openssl verify -purpose sslclient -CAfile marked.crt bob.crt 2>&1 || :");
        assert_eq!(theirs.contains("bob.crt: OK"), is_trusted, "{settings}");
        // A copy without the settings does not undo them.
        for options in ["--ca marked.crt", "--ca root.crt --ca marked.crt"] {
            assert_eq!(
                pki.gateway(options).await.admits("bob").await,
                is_trusted,
                "{settings}"
            );
        }
    }
    pki.shell("openssl x509 -in root.crt -trustout -addreject serverAuth -out marked.crt");
    let url = serve_tls(&issue(&pki.credentials("root"), "127.0.0.1", as_is), echo()).await;
    run(&mut pki.httpsec(&format!("link {url}/ --cacert root.crt"))).await;
    assert_has(
        failure(&mut pki.httpsec(&format!("link {url}/ --cacert marked.crt"))).await,
        "reject them for serverAuth",
    );
}

#[tokio::test]
async fn a_damaged_crl_does_not_hold_up_a_revocation_on_reload() {
    for options in ["--ca root.crt --crl more", "--ca more"] {
        let pki = Pki::new("ecdsa").await;
        let root = pki.credentials("root");
        let other = authority("other");
        pki.dir.save(
            "dave",
            certified(&other, &impostor("dave"), as_is)
                .credentials()
                .unwrap(),
        );
        pki.dir.write("more/root.crt", chain_pem(&root));
        pki.dir.write("other.crt", chain_pem(&other));
        pki.dir.write(
            "more/a.crl",
            crl(&other, 1, &[pki.credentials("dave").certificate()]).to_pem(),
        );
        let gateway = pki.gateway(&format!("{options} --ca other.crt")).await;
        assert!(gateway.admits("bob").await);
        assert!(!gateway.admits("dave").await);

        pki.dir
            .write("more/a.crl", "-----BEGIN X509 CRL-----\nMIIB");
        pki.dir.write(
            "more/b.crl",
            crl(&root, 1, &[pki.credentials("bob").certificate()]).to_pem(),
        );
        gateway
            .reload("a.crl: the X509 CRL block has no END line")
            .await;
        assert_has(pki.log(), "not reloaded");
        assert!(!gateway.admits("bob").await);
        assert!(!gateway.admits("dave").await);
        assert!(gateway.admits("carol").await);
        assert_has(
            failure(&mut pki.gateway_command(options).await).await,
            "cut short",
        );
    }
}

#[tokio::test]
async fn a_crl_url_is_fetched_at_the_start_and_never_goes_back() {
    let pki = Pki::new("ecdsa").await;
    let files = serve(
        axum::Router::new().fallback_service(tower_http::services::ServeDir::new(pki.dir.root())),
    )
    .await;
    let options = format!("--ca root.crt --crl {files}/root.crl");
    for workers in ["1", "2"] {
        let mut command = pki.gateway_command(&options).await;
        assert_has(
            failure(command.env("TOKIO_WORKER_THREADS", workers)).await,
            "answered 404",
        );
    }

    run(&mut pki.httpsec("revoke --issued-by root")).await;
    let old = pki.crl();
    let gateway = pki.gateway(&options).await;
    assert!(gateway.admits("bob").await);
    run(&mut pki.httpsec("revoke bob.crt --issued-by root")).await;
    gateway.reload("fetched a new CRL").await;
    // Had Bob called between the reload and the fetch, his approval would stand for a minute.
    assert!(!gateway.admits("bob").await);

    pki.dir.write("root.crl", old.as_der());
    gateway.reload("not newer than the one that is held").await;
    assert!(!gateway.admits("bob").await);
    assert!(gateway.admits("carol").await);
    let scoped = crl_with(&pki.credentials("root"), 9, |params| {
        let distribution_point = rcgen::CrlDistributionPoint {
            uris: vec!["http://ca.invalid/".into()],
        };
        params.issuing_distribution_point = Some(rcgen::CrlIssuingDistributionPoint {
            distribution_point,
            scope: None,
        });
    });
    pki.dir.write("root.crl", scoped.as_der());
    gateway.reload("is not in the reply").await;
    fs::remove_file(pki.dir.path("root.crl")).unwrap();
    gateway.reload("answered 404").await;
    assert!(!gateway.admits("bob").await);
    assert!(gateway.admits("carol").await);
}

#[tokio::test]
async fn required_crls_and_warnings() {
    let pki = Pki::new("ecdsa").await;
    let without_a_crl = pki.gateway("--ca root.crt --require-crls").await;
    assert!(!without_a_crl.admits("bob").await);
    drop(without_a_crl);

    run(&mut pki.httpsec("revoke bob.crt --issued-by root")).await;
    let gateway = pki
        .gateway("--ca root.crt --crl root.crl --require-crls --trust bob.crt --trust carol.crt")
        .await;
    assert_has(
        pki.log(),
        "CN=bob.example.com is revoked, but --trust pins it",
    );
    assert!(!pki.log().contains("carol"));
    assert!(gateway.admits("bob").await);
    gateway.reload("is revoked, but").await;

    let lapsed = crl_with(&pki.credentials("root"), 1, |params| {
        params.next_update = rcgen::date_time_ymd(2021, 1, 1)
    });
    pki.dir.write(
        "root.crl",
        lapsed.to_pem() + &crl(&authority("stray"), 1, &[]).to_pem(),
    );
    gateway.reload("the CRL of CN=root has expired").await;
    assert_has(
        pki.log(),
        "the CRL of CN=stray cannot be used: it matches no CA",
    );
    drop(gateway);

    pki.dir.write(
        "both.pem",
        chain_pem(&pki.credentials("bob")) + &lapsed.to_pem(),
    );
    let _gateway = pki.gateway("--trust both.pem").await;
    assert_has(
        pki.log(),
        "both.pem: a CRL among pinned peers revokes none of them",
    );
}

#[tokio::test]
async fn a_damaged_trust_file_does_not_hold_up_a_revocation_on_reload() {
    let pki = Pki::new("ecdsa").await;
    pki.dir
        .save("dave", impostor("dave").credentials().unwrap());
    pki.dir
        .write("pins.crt", chain_pem(&pki.credentials("dave")));
    run(&mut pki.httpsec("revoke --issued-by root")).await;
    let gateway = pki
        .gateway("--trust pins.crt --ca root.crt --crl root.crl")
        .await;
    assert!(gateway.admits("bob").await);

    pki.dir
        .write("pins.crt", "-----BEGIN CERTIFICATE-----\nMIIB");
    run(&mut pki.httpsec("revoke bob.crt --issued-by root")).await;
    for _ in 0..2 {
        gateway.reload("not reloaded").await;
        assert!(!gateway.admits("bob").await);
        assert!(gateway.admits("carol").await);
        assert!(gateway.admits("dave").await);
    }
    assert_has(pki.log(), "pins.crt: the CERTIFICATE block has no END line");
}

#[tokio::test]
async fn a_password_in_an_options_url_is_refused_and_never_shown() {
    let options = ["--store", "--crl", "--allow-cert-url", "--upstream"];
    let lines = options.map(|option| vec!["gateway", option]).into_iter();
    for line in lines.chain([
        vec!["connect", "--upstream"],
        vec!["store", "serve", "--redirect-to"],
    ]) {
        for start in [
            "http://me:secret",
            "https://secret",
            "http://me:secret/1",
            "me:secret",
        ] {
            let said = failure(httpsec(&line).arg(format!("{start}@127.0.0.1/"))).await;
            assert_has(
                &said,
                &format!(
                    "{} cannot send a user name or password",
                    line[line.len() - 1]
                ),
            );
            assert!(!said.contains("secret"), "{said}");
        }
    }
}
