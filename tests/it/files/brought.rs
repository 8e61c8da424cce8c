//! Files from Kubernetes, Java and OpenSSL's odder options.

use base64::Engine;
use base64::prelude::BASE64_STANDARD as BASE64;
use tower_httpsec::pki::Roots;

use super::*;

#[test]
fn a_file_in_base64_loads() {
    let dir = Scratch::new();
    let utf16 = |text: String| {
        [0xfeff]
            .into_iter()
            .chain(text.encode_utf16())
            .flat_map(u16::to_le_bytes)
            .collect()
    };
    let savers: [&dyn Fn(String) -> Vec<u8>; 5] = [
        &|text| text.into(),
        &|text| format!("\u{feff}'{text}'\r\n").into(),
        &|text| format!("{}%", text.trim_end_matches('=')).into(),
        &|text| text.as_bytes().chunks(76).collect::<Vec<_>>().join(&b'\n'),
        &utf16,
    ];
    for (key, certificate) in [
        ("dave.key", "dave.crt"),
        ("pkcs1.key", "text.crt"),
        ("pkcs8.der", "dave.der"),
    ] {
        for save in savers {
            let [key, certificate] = [key, certificate]
                .map(|name| dir.write(name, save(BASE64.encode(fs::read(sample(name)).unwrap()))));
            assert_is_daves(&Credentials::from_files(key, certificate).unwrap(), &[DAVE]);
        }
    }
    let twice = BASE64.encode(BASE64.encode(sample_text("dave.crt")));
    fails(Reader::new().read_bytes(twice), "expected PEM or DER");
    fails(
        Reader::new().read_bytes(BASE64.encode(&sample_text("dave.crt")[..600])),
        "cut short",
    );
}

#[test]
fn a_java_keystore_gets_the_command_that_converts_it() {
    let dir = Scratch::new();
    let jks = fs::read(sample("two.jks")).unwrap();
    for path in [sample("two.jks"), dir.write("secret", BASE64.encode(&jks))] {
        let error = fails(
            Reader::new().read_path(&path),
            "keytool -importkeystore -srckeystore FILE -srcstoretype JKS",
        );
        assert_eq!(error.kind(), ErrorKind::Unsupported);
        assert!(error.to_string().starts_with(&path), "{error}");
    }
    // In a folder, a keystore or base64 without the extension of a key file is passed over.
    dir.write("old.jks", jks);
    dir.write("token", BASE64.encode(sample_text("ca.crt")));
    dir.write("dave.crt", BASE64.encode(sample_text("dave.crt")));
    assert_eq!(
        Reader::new().read_path(dir.root()).unwrap().items().len(),
        1
    );
}

#[cfg(feature = "encrypted-keys")]
#[test]
fn one_of_an_archives_two_keys_is_chosen_by_name() {
    let reader = Reader::new().password("changeit");
    let archive = sample("two.p12");
    let read = |reader: Reader| reader.read_credentials(&archive, &archive);
    assert_is_daves(&read(reader.clone().key_for(DAVE)).unwrap(), &[DAVE, "ca"]);
    let erin = read(reader.clone().key_for("erin.example.com")).unwrap();
    assert_eq!(erin.chain().len(), 1);
    assert_eq!(erin.certificate().names(), ["erin.example.com"]);
    for reader in [reader.clone(), reader.clone().key_for("frank")] {
        let error = fails(read(reader), "two.p12: it has 2 keys").to_string();
        for part in [DAVE, "erin.example.com (RSA 2048)", "--id ID"] {
            assert_has(&error, part);
        }
    }
    assert_is_daves(
        &reader
            .read_credentials(&archive, sample("dave.crt"))
            .unwrap(),
        &[DAVE],
    );
}

#[test]
fn of_a_pem_files_keys_the_first_is_taken_unless_another_is_named() {
    let dir = Scratch::new();
    let both = dir.write(
        "both.pem",
        ["dave.key", "dave.crt", "sec1.key", "ec.crt"]
            .map(sample_text)
            .concat(),
    );
    assert_is_daves(&Credentials::from_files(&both, &both).unwrap(), &[DAVE]);
    assert_eq!(
        Reader::new()
            .key_for("ec")
            .read_credentials(&both, &both)
            .unwrap()
            .certificate()
            .names(),
        ["ec"]
    );
}

#[test]
fn a_key_that_cannot_be_read_does_not_hide_the_certificate_beside_it() {
    let dir = Scratch::new();
    for key in [
        "aes.key",
        "legacy.key",
        "pbes1.key",
        "short.key",
        "openssh.key",
    ] {
        let both = sample_text(key) + &sample_text("dave.crt");
        assert_is_daves(
            &Credentials::from_files(sample("dave.key"), dir.write("both.pem", &both)).unwrap(),
            &[DAVE],
        );
        assert_is_daves(
            &Credentials::from_bytes(sample_text("dave.key"), both).unwrap(),
            &[DAVE],
        );
    }
}

#[test]
fn explicit_curve_parameters_are_named_as_the_cause() {
    let error = fails(
        Credentials::from_files(sample("explicit.key"), sample("explicit.crt")),
        "explicit curve parameters",
    );
    assert_has(error.to_string(), "-param_enc named_curve");
    fails(
        Trust::from_path(sample("explicit.crt")),
        "explicit curve parameters",
    );
    fails(
        Credentials::from_files(sample("sec1.key"), sample("explicit.crt")),
        "does not match",
    );
}

#[tokio::test]
async fn an_unsupported_signature_is_named_with_its_fix() {
    let trust = Trust::ca(Roots::from_path(sample("odd-ca.crt")).unwrap());
    let dave_with =
        |certificate| Identity::from_files(sample("dave.key"), sample(certificate)).unwrap();
    admits(&trust, dave_with("pss.crt")).await;
    for (certificate, cause, fix) in [
        ("sha1.crt", "signed with SHA-1", "-sha256"),
        (
            "pss-long-salt.crt",
            "signed with RSA-PSS",
            "rsa_pss_saltlen:digest",
        ),
    ] {
        let reason = verdict(&trust, dave_with(certificate)).await.unwrap_err();
        assert_has(&reason, cause);
        assert_has(&reason, fix);
        // The name of webpki's own error must not show.
        assert!(!reason.contains("Context"), "{reason}");
    }
}
