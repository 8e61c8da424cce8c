//! What other tools write.

use super::*;

#[test]
fn every_format_of_key_and_certificate_gives_the_same_credentials() {
    for key in [
        "dave.key",
        "pkcs1.key",
        "pkcs1.der",
        "pkcs8.der",
        "bags.pem",
    ] {
        for certificate in ["dave.crt", "dave.der", "text.crt", "trusted.crt"] {
            assert_is_daves(
                &Credentials::from_files(sample(key), sample(certificate)).unwrap(),
                &[DAVE],
            );
        }
        for chain in ["chain.p7b", "bags.pem"] {
            assert_is_daves(
                &Credentials::from_files(sample(key), sample(chain)).unwrap(),
                &[DAVE, "ca"],
            );
        }
    }
    for key in ["sec1.key", "sec1.der"] {
        let credentials = Credentials::from_files(sample(key), sample("ec.crt")).unwrap();
        assert_eq!(
            credentials.private_key().public_key(),
            credentials.certificate().public_key()
        );
    }
}

#[test]
fn a_pkcs7_file_in_ber_loads() {
    let der = pem::parse(sample_text("chain.p7b")).unwrap();
    let [0x30, 0x82, high, low, content @ ..] = der.contents() else {
        panic!("the sample is a SEQUENCE with a length of two octets");
    };
    let indefinite_length = [&[0x30, 0x80], content, &[0, 0]].concat();
    let padded_length = [&[0x30, 0x84, 0, 0, *high, *low], content].concat();
    for ber in [indefinite_length, padded_length] {
        let credentials = Credentials::from_bytes(sample_text("dave.key"), ber).unwrap();
        assert_is_daves(&credentials, &[DAVE, "ca"]);
    }
}

#[test]
fn key_and_chain_share_a_file_in_any_order() {
    let parts = ["dave.key", "dave.crt", "ca.crt"].map(sample_text);
    for order in [
        [0, 1, 2],
        [0, 2, 1],
        [1, 0, 2],
        [1, 2, 0],
        [2, 0, 1],
        [2, 1, 0],
    ] {
        // With no separator, this is `cat` of files that have no final newline.
        for separator in ["\n", ""] {
            let joined = order.map(|at| parts[at].trim_end()).join(separator);
            assert_is_daves(
                &Credentials::from_bytes(&joined, &joined).unwrap(),
                &[DAVE, "ca"],
            );
        }
    }
}

#[cfg(feature = "encrypted-keys")]
#[test]
fn encrypted_files_open_with_their_password_and_no_other() {
    for key in [
        "aes.key",
        "scrypt.der",
        "des3.key",
        "dave.p12",
        "legacy.pfx",
    ] {
        let read = |reader: Reader| reader.read_credentials(sample(key), sample("dave.crt"));
        assert_is_daves(&read(with_password()).unwrap(), &[DAVE]);
        let missing = fails(
            read(Reader::new()),
            &format!("{key}: it is encrypted and needs a password (`--"),
        );
        let wrong = fails(
            read(Reader::new().password("barley")),
            &format!("{key}: the password is wrong"),
        );
        assert_eq!(missing.kind(), ErrorKind::PasswordRequired);
        assert_eq!(wrong.kind(), ErrorKind::WrongPassword);
    }
    for (reader, archive) in [
        (with_password(), "dave.p12"),
        (with_password(), "legacy.pfx"),
        (Reader::new(), "open.p12"),
    ] {
        assert_is_daves(
            &reader
                .read_credentials(sample(archive), sample(archive))
                .unwrap(),
            &[DAVE, "ca"],
        );
    }
}

#[tokio::test]
async fn a_bare_public_key_is_trust() {
    for name in ["spki.pub", "spki.der", "pkcs1.pub"] {
        let trust = Trust::from_path(sample(name)).unwrap();
        verdict(&trust, dave()).await.expect(name);
        refuses(&trust, impostor(DAVE), WRONG_KEY).await;
    }
    // In a folder, a bare key is for the id that its file is named after.
    let dir = Scratch::new();
    dir.write("dave.example.com.pub", sample_text("spki.pub"));
    let as_bob = Identity::with_id(id(BOB), dave().credentials().unwrap().clone()).unwrap();
    let trust = Trust::from_path(dir.root()).unwrap();
    admits(&trust, dave()).await;
    refuses(&trust, as_bob, UNKNOWN_ID).await;
}

#[test]
fn a_fingerprint_is_read_in_any_case_with_or_without_colons() {
    let expected = dave().fingerprint();
    let pairs: Vec<_> = expected
        .as_bytes()
        .iter()
        .map(|byte| format!("{byte:02x}"))
        .collect();
    for text in [pairs.join(""), pairs.join(":")] {
        assert_eq!(text.parse(), Ok(expected));
        assert_eq!(text.to_uppercase().parse(), Ok(expected));
    }
    fails(
        pairs[1..].join(":").parse::<Fingerprint>(),
        "expected 64 hexadecimal digits",
    );
}

#[cfg(unix)]
#[tokio::test]
async fn a_kubernetes_volume_with_strays_is_a_trust_folder() {
    use std::os::unix::fs::symlink;

    let dir = Scratch::new();
    dir.write("..2026_01_01/DAVE.CRT", sample_text("dave.crt"));
    dir.write("..2025_01_01/bob.crt", bob().certificate().to_pem());
    symlink("..2026_01_01", dir.path("..data")).unwrap();
    symlink("..data/DAVE.CRT", dir.path("DAVE.CRT")).unwrap();
    dir.write("CAROL.CER", carol().certificate().as_der());
    dir.write(
        "README",
        format!("For example:\n{}", bob().certificate().to_pem()),
    );
    dir.write("bob.crt.old", bob().certificate().to_pem());
    dir.write("notes.txt", "ask dave");
    dir.write("Thumbs.db", noise(999));
    dir.write("own.key", sample_text("aes.key"));

    let trust = Trust::from_path(dir.root()).unwrap();
    admits(&trust, dave()).await;
    admits(&trust, carol()).await;
    refuses(&trust, bob(), UNKNOWN_ID).await;

    let store = tower_httpsec::cert_store::MemoryCertStore::new();
    let report = tower_httpsec::cert_store::Import::new([dir.root()])
        .run(&store)
        .await
        .unwrap();
    assert_eq!(report.added(), 2);
    assert_eq!(report.already_present(), 0);
    assert_eq!(report.unreadable().len(), 0);
}

#[tokio::test]
async fn the_issuer_in_a_peers_file_is_no_peer() {
    let root = Credentials::generate_issuer("root", tower_httpsec::pki::KeyAlgorithm::Rsa).unwrap();
    let peer = certified(&root, &bob(), as_is);
    let issuer = Identity::new(root.clone()).unwrap();
    let trust = Trust::from_bytes(chain_pem(peer.credentials().unwrap())).unwrap();
    admits(&trust, peer).await;
    refuses(&trust, issuer.clone(), UNKNOWN_ID).await;
    admits(&Trust::from_bytes(chain_pem(&root)).unwrap(), issuer).await;
}
