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
    [ALICE, "RSA 2048", FINGERPRINT].into_iter().for_each(|expected| assert_has(&shown, expected));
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
