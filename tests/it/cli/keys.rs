//! `keygen`, `inspect`, and the command's own help.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use super::*;

/// The text of a file in `fixtures/keys/`.
fn sample(name: &str) -> String {
    fs::read_to_string(fixture(&format!("keys/{name}"))).unwrap()
}

#[tokio::test]
async fn keygen_writes_a_private_key_and_never_overwrites() {
    let dir = Scratch::new();
    let keygen = |arguments: &[&str]| {
        let mut command = httpsec(&[&["keygen"], arguments].concat());
        command.current_dir(dir.root());
        command
    };
    let printed = run(&mut keygen(&["dave.example.com"])).await;
    let key = dir.path("dave.example.com.key");
    let certificate = dir.path("dave.example.com.crt");
    let identity = tower_httpsec::Identity::from_files(&key, &certificate).unwrap();
    assert_eq!(identity.id(), "dave.example.com");
    assert_has(printed, &identity.fingerprint().to_string());
    assert_eq!(
        fs::metadata(&key).unwrap().permissions().mode() & 0o777,
        0o600
    );

    let before = fs::read(&key).unwrap();
    assert_has(
        failure(&mut keygen(&["dave.example.com"])).await,
        "never overwritten",
    );
    assert_eq!(fs::read(&key).unwrap(), before);
    dir.write("half.crt", "mine");
    assert_has(
        failure(&mut keygen(&["x", "--out", "half"])).await,
        "half.crt exists already",
    );
    assert!(!fs::exists(dir.path("half.key")).unwrap());
    assert_has(failure(&mut keygen(&["two words"])).await, "no spaces");

    run(&mut keygen(&["root", "--issuer", "--algorithm", "ed25519"])).await;
    run(&mut keygen(&[
        "web",
        "--issued-by",
        "root",
        "--algorithm",
        "ecdsa",
    ]))
    .await;
    assert_eq!(
        fs::read_to_string(dir.path("web.crt"))
            .unwrap()
            .matches("BEGIN")
            .count(),
        2
    );
}

#[tokio::test]
async fn inspect_shows_the_id_the_key_type_and_the_fingerprint() {
    // From `openssl pkey -pubout -outform DER | sha256sum`.
    const FINGERPRINT: &str = "a02ef9d3d1e24e2c071ea36b88b6ef360f611a5ec36ba56f3d92cf1b6b4ef776";
    let shown = run(&mut httpsec(&["inspect", &vector("alice.crt")])).await;
    for expected in [ALICE, "RSA 2048", FINGERPRINT, "26 Nov 2126 06:10:31 GMT"] {
        assert_has(&shown, expected);
    }
    assert_has(
        run(&mut httpsec(&["inspect", &vector("alice.key")])).await,
        FINGERPRINT,
    );
    assert_has(
        failure(&mut httpsec(&["inspect", "no-such-file"])).await,
        "no-such-file: No such file",
    );
}

#[tokio::test]
async fn help_has_examples_and_shells_have_completions() {
    assert_has(run(&mut httpsec(&["--help"])).await, "Examples:");
    for shell in ["bash", "zsh", "fish"] {
        assert_has(
            run(&mut httpsec(&["completions", shell])).await,
            "data-binary",
        );
    }
}

#[tokio::test]
async fn a_password_comes_from_a_file() {
    let [archive, password, certificate] =
        ["dave.p12", "password", "dave.crt"].map(|name| fixture(&format!("keys/{name}")));
    let layer = tower_httpsec::HttpsecServerLayer::new(
        alice(),
        tower_httpsec::Trust::from_path(certificate).unwrap(),
    );
    let url = serve(echo().layer(layer)).await;
    let call = || {
        httpsec(&[
            "fetch",
            &url,
            "--key",
            &archive,
            "--trust",
            &vector("alice.crt"),
            "--data-binary",
            "pear",
        ])
    };
    assert_eq!(
        run(call().args(["--password-file", &password])).await,
        "pear"
    );
    assert_has(
        failure(&mut call()).await,
        "dave.p12: it is encrypted and needs a password (`--password-file FILE`",
    );
}

#[test]
#[ignore = "needs the script program, for a terminal"]
fn a_terminal_is_asked_for_the_password() {
    use std::io::{Read, Write};

    let mut command = on_a_terminal(&httpsec(&["inspect", &fixture("keys/aes.key")]));
    let mut process = Process::spawn(command.stdin(Stdio::piped()).stdout(Stdio::piped()));
    let mut screen = BufReader::new(process.0.stdout.take().unwrap());
    let mut shown = String::new();
    let mut prompt = Vec::new();
    screen.read_until(b':', &mut prompt).unwrap();
    assert!(
        prompt.starts_with(b"Password for "),
        "{}",
        prompt.escape_ascii()
    );
    let password = fs::read(fixture("keys/password")).unwrap();
    let keyboard = process.0.stdin.as_mut().unwrap();
    keyboard.write_all(&password).unwrap();
    screen.read_to_string(&mut shown).unwrap();
    assert_has(
        shown,
        fs::read_to_string(fixture("keys/dave.sha256"))
            .unwrap()
            .replace(':', "")
            .trim(),
    );
}

#[tokio::test]
async fn keygen_writes_into_a_folder_and_gives_every_kind_its_days() {
    let dir = Scratch::new();
    for (line, prefix, days) in [
        (
            "root --issuer --days 7 --algorithm ecdsa --out keys/",
            "keys/root",
            7,
        ),
        (
            "own --days 2 --algorithm ed25519 --out keys/.",
            "keys/own",
            2,
        ),
        (
            "spiffe://td/a --algorithm ecdsa --out keys/",
            "keys/spiffe___td_a",
            3653,
        ),
        (
            "a --issued-by keys/root --algorithm ecdsa --out keys",
            "keys",
            90,
        ),
        (
            "b --issued-by keys/root --algorithm ed25519 --days 3",
            "b",
            3,
        ),
    ] {
        run(httpsec(&["keygen"])
            .args(line.split(' '))
            .current_dir(dir.root()))
        .await;
        let [key, chain] =
            ["key", "crt"].map(|extension| dir.path(&format!("{prefix}.{extension}")));
        let made = tower_httpsec::pki::Credentials::from_files(key, chain).unwrap();
        assert_eq!(days_until(made.certificate().not_after()), days, "{line}");
        let kind = made.private_key().public_key().kind().to_string();
        let expected_kind = if line.contains("ecdsa") {
            "ECDSA P-256"
        } else {
            "Ed25519"
        };
        assert_eq!(kind, expected_kind);
    }
    assert!(!fs::exists(dir.path("keys/.key")).unwrap());
}

#[tokio::test]
async fn inspect_shows_the_issuer_serial_dates_and_usages_as_text_and_as_json() {
    use serde_json::{Value, json};

    let dir = Scratch::new();
    let hostile = authority("a\u{1b}\u{9b}\u{202e}😀");
    let all = dir.write(
        "all.pem",
        sample("pss.crt")
            + &sample("ca.crt")
            + &sample("dave.key")
            + &crl(&hostile, 3, &[]).to_pem(),
    );
    let shown = run(&mut httpsec(&["inspect", &all]))
        .await
        .split_whitespace()
        .collect::<Vec<_>>()
        .join(" ");
    for line in [
        "issuer: CN=odd-ca serial: 80F1 starts: ",
        "CA: no key usage: digitalSignature",
        "CA: yes",
    ] {
        assert_has(&shown, line);
    }

    let text = run(&mut httpsec(&["inspect", "--json", &all])).await;
    assert!(text.is_ascii());
    let [leaf, ca, key, crl]: [Value; 4] = serde_json::from_str(&text).unwrap();
    let expected = json!({
        "type": "certificate", "ids": ["dave.example.com"], "issuer": "CN=odd-ca", "serial": "80F1", "is_ca": false,
        "key_usages": ["digitalSignature", "keyEncipherment"], "extended_key_usages": ["serverAuth", "clientAuth", "1.2.3.4"],
        "fingerprint": sample("dave.sha256").trim().replace(':', ""),
    });
    for (name, value) in expected.as_object().unwrap() {
        assert_eq!(&leaf[name], value, "{name}");
    }
    assert_eq!(ca["is_ca"], true);
    assert!(ca["key_usages"].is_null());
    assert_eq!(key["type"], "private_key");
    assert_eq!(key["fingerprint"], leaf["fingerprint"]);
    assert!(!text.contains("MII"));
    assert_eq!(crl["issuer"], "CN=a\u{1b}\u{9b}\u{202e}😀");
    assert_eq!(crl["number"], "3");
    assert_eq!(crl["this_update"], "2020-01-03T00:00:00Z");

    let alice = run(&mut httpsec(&["inspect", "--json", &vector("alice.crt")])).await;
    let alice: Value = serde_json::from_str(&alice).unwrap();
    // From `openssl x509 -dates`.
    assert_eq!(alice[0]["not_before"], "2026-12-20T06:10:31Z");
    assert_eq!(alice[0]["not_after"], "2126-11-26T06:10:31Z");
}

#[tokio::test]
async fn inspect_shows_a_certificate_beside_a_key_that_it_cannot_read() {
    let dir = Scratch::new();
    for (key, cause) in [("aes.key", "needs a password"), ("short.key", "RSA 1024")] {
        let output = httpsec(&[
            "inspect",
            &dir.write("both.pem", sample(key) + &sample("dave.crt")),
        ])
        .output()
        .unwrap();
        assert!(output.status.success());
        assert_has(
            String::from_utf8(output.stdout).unwrap(),
            "dave.example.com",
        );
        assert_has(String::from_utf8(output.stderr).unwrap(), cause);
        assert_has(
            failure(&mut httpsec(&["inspect", &fixture(&format!("keys/{key}"))])).await,
            cause,
        );
    }
}

#[tokio::test]
async fn the_id_chooses_among_an_archives_keys() {
    let dir = Scratch::new();
    let archive = fixture("keys/two.p12");
    let trust = tower_httpsec::Trust::from_path(fixture("keys/dave.crt")).unwrap();
    let url = serve(echo().layer(tower_httpsec::HttpsecServerLayer::new(alice(), trust))).await;
    let call = || {
        let mut command = httpsec(&[
            "fetch",
            &url,
            "--key",
            &archive,
            "--trust",
            &vector("alice.crt"),
            "-d",
            "pear",
        ]);
        command.args(["--password-file", &dir.write("password", "changeit")]);
        command
    };
    assert_eq!(run(call().args(["--id", "dave.example.com"])).await, "pear");
    assert_has(failure(&mut call()).await, "erin.example.com");
}

#[tokio::test]
async fn keygens_keys_of_every_algorithm_are_peers_under_a_ca() {
    use tower_httpsec::{HttpsecClientLayer, HttpsecServerLayer, Identity, Trust, pki::Roots};

    let dir = Scratch::new();
    let keygen = async |line: String| {
        run(httpsec(&["keygen"])
            .args(line.split(' '))
            .current_dir(dir.root()))
        .await
    };
    for (issuer, algorithm) in [("ed25519", "ecdsa"), ("ecdsa", "ed25519")] {
        keygen(format!("{issuer}-ca --issuer --algorithm {issuer}")).await;
        keygen(format!(
            "{algorithm} --issued-by {issuer}-ca --algorithm {algorithm}"
        ))
        .await;
        let [key, chain] =
            ["key", "crt"].map(|extension| dir.path(&format!("{algorithm}.{extension}")));
        let trust = Trust::ca(Roots::from_path(dir.path(&format!("{issuer}-ca.crt"))).unwrap());
        let client = HttpsecClientLayer::sealed(
            Identity::from_files(key, chain).unwrap(),
            trusting(&alice()),
        );
        Wire::to(HttpsecServerLayer::sealed(alice(), trust))
            .ping(&client)
            .await
            .unwrap();
    }
}
