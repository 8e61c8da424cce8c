//! `keygen`, `inspect`, and the command's own help.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use super::*;

#[tokio::test]
async fn keygen_writes_a_private_key_and_never_overwrites() {
    let dir = Scratch::new();
    let keygen = |arguments: &[&str]| {
        let mut command = httpsec(&[&["keygen"], arguments].concat());
        command.current_dir(dir.root());
        command
    };
    let printed = run(&mut keygen(&["dave.example.com"])).await;
    let (key, certificate) = (dir.path("dave.example.com.key"), dir.path("dave.example.com.crt"));
    let identity = tower_httpsec::Identity::from_files(&key, &certificate).unwrap();
    assert_eq!(identity.id(), "dave.example.com");
    assert_has(printed, &identity.fingerprint().to_string());
    assert_eq!(fs::metadata(&key).unwrap().permissions().mode() & 0o777, 0o600);

    let before = fs::read(&key).unwrap();
    assert_has(failure(&mut keygen(&["dave.example.com"])).await, "never overwritten");
    assert_eq!(fs::read(&key).unwrap(), before);
    dir.write("half.crt", "mine");
    failure(&mut keygen(&["x", "--out", "half"])).await;
    assert!(!fs::exists(dir.path("half.key")).unwrap());
    assert_has(failure(&mut keygen(&["two words"])).await, "no spaces");

    run(&mut keygen(&["root", "--issuer", "--algorithm", "ed25519"])).await;
    run(&mut keygen(&["web", "--issued-by", "root", "--algorithm", "ecdsa"])).await;
    assert_eq!(fs::read_to_string(dir.path("web.crt")).unwrap().matches("BEGIN").count(), 2);
}

#[tokio::test]
async fn inspect_shows_the_id_the_key_type_and_the_fingerprint() {
    // From `openssl pkey -pubout -outform DER | sha256sum`.
    const FINGERPRINT: &str = "a02ef9d3d1e24e2c071ea36b88b6ef360f611a5ec36ba56f3d92cf1b6b4ef776";
    let shown = run(&mut httpsec(&["inspect", &vector("alice.crt")])).await;
    [ALICE, "RSA 2048", FINGERPRINT, "26 Nov 2126 06:10:31 GMT"]
        .into_iter()
        .for_each(|expected| assert_has(&shown, expected));
    assert_has(run(&mut httpsec(&["inspect", &vector("alice.key")])).await, FINGERPRINT);
    assert_has(failure(&mut httpsec(&["inspect", "no-such-file"])).await, "no-such-file: No such file");
}

#[tokio::test]
async fn help_has_examples_and_shells_have_completions() {
    assert_has(run(&mut httpsec(&["--help"])).await, "Examples:");
    for shell in ["bash", "zsh", "fish"] {
        assert_has(run(&mut httpsec(&["completions", shell])).await, "data-binary");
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
        httpsec(&["fetch", &url, "--key", &archive, "--trust", &vector("alice.crt"), "--data-binary", "pear"])
    };
    assert_eq!(run(call().args(["--password-file", &password])).await, "pear");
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
    let (mut screen, mut shown) = (BufReader::new(process.0.stdout.take().unwrap()), String::new());
    let mut prompt = Vec::new();
    screen.read_until(b':', &mut prompt).unwrap();
    assert!(prompt.starts_with(b"Password for "), "{}", prompt.escape_ascii());
    process.0.stdin.as_mut().unwrap().write_all(&fs::read(fixture("keys/password")).unwrap()).unwrap();
    screen.read_to_string(&mut shown).unwrap();
    assert_has(shown, fs::read_to_string(fixture("keys/dave.sha256")).unwrap().replace(':', "").trim());
}
