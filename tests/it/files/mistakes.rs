//! Files that are wrong. Each message must name the file, the cause and the fix.

use super::*;

#[test]
fn a_wrong_key_file() {
    let keygen = "`httpsec keygen ID`";
    for (key, certificate, cause, fix) in [
        (
            "openssh.key",
            "dave.crt",
            "an OpenSSH key",
            "ssh-keygen -p -m PKCS8",
        ),
        ("short.key", "short.crt", "RSA 1024", keygen),
        (
            "sec1.key",
            "dave.crt",
            "does not match the certificate",
            "use the certificate made for it",
        ),
        (
            "dave.crt",
            "dave.key",
            "found no private key",
            "the key and the certificate are swapped",
        ),
        (
            "spki.pub",
            "dave.crt",
            "found no private key",
            "give the `.key` file",
        ),
        (
            "dave.key",
            "dave.key",
            "found no certificate",
            "give the `.crt` file",
        ),
        (
            "legacy.key",
            "dave.crt",
            "legacy encryption",
            "openssl pkcs8 -topk8",
        ),
        #[cfg(feature = "encrypted-keys")]
        ("pbes1.key", "dave.crt", "not PBES2", "openssl pkcs8 -topk8"),
        #[cfg(feature = "encrypted-keys")]
        ("aes.key", "dave.crt", "needs a password", "--password-file"),
        (
            "password",
            "dave.crt",
            "no key, certificate or CRL",
            "expected PEM or DER",
        ),
    ] {
        let error = fails(
            Identity::from_files(sample(key), sample(certificate)),
            cause,
        )
        .to_string();
        assert!(error.starts_with(&sample(key)), "{error}");
        assert_has(error, fix);
    }
}

#[test]
fn wrong_trust() {
    let empty = Scratch::new();
    let cut = Scratch::new();
    empty.write("README.md", "one file for each peer");
    cut.write("bob.crt", bob().certificate().to_pem());
    cut.write("dave.crt", &sample_text("dave.crt")[..500]);
    for (path, cause, fix) in [
        (
            empty.path(""),
            "found no certificate",
            "put each peer's `.crt` file there",
        ),
        (
            cut.path(""),
            "dave.crt: the CERTIFICATE block has no END line",
            "cut short",
        ),
        (
            sample("openssh.pub"),
            "an OpenSSH key",
            "ssh-keygen -e -m PKCS8",
        ),
        (
            fixture("store/odd/dsa.crt"),
            "the key is DSA",
            "P-256, P-384 or Ed25519",
        ),
        (sample("short.crt"), "RSA 1024", "2048 to 8192 bits"),
        (sample("long.crt"), "RSA 8200", "2048 to 8192 bits"),
    ] {
        let error = fails(Trust::from_path(&path), cause).to_string();
        assert!(error.starts_with(&path), "{error}");
        assert_has(error, fix);
    }
}

#[test]
fn a_key_given_as_its_own_path_is_not_shown() {
    let key = sample_text("dave.key");
    let error = fails(
        Identity::from_files(&key, sample("dave.crt")),
        "PEM text given as a path",
    );
    assert!(!format!("{error} {error:?}").contains(key.lines().nth(1).unwrap()));
}

#[test]
fn files_have_limits() {
    let dir = Scratch::new();
    let mut huge = fs::File::create(dir.path("huge")).unwrap();
    std::io::Write::write_all(&mut huge, b"-----BEGIN CERTIFICATE-----\n").unwrap();
    huge.set_len((256 << 20) + 1).unwrap();
    let error = fails(
        Reader::new().read_path(dir.path("huge")),
        "huge: over the limit of 256 MiB",
    );
    assert_eq!(error.kind(), ErrorKind::TooLarge);

    // This is a SEQUENCE with one empty value more than a list may have.
    let crowded = [
        &[0x30, 0x83, 0x20, 0x00, 0x02][..],
        &[0x30, 0x00].repeat((1 << 20) + 1),
    ]
    .concat();
    fails(Reader::new().read_bytes(crowded), "the DER is damaged");
}
