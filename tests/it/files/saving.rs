//! What editors, shells and configuration files do to a text on its way.

use tower::ServiceExt;
use tower_httpsec::cert_store::{Import, MemoryCertStore};
use tower_httpsec::httpsy::{KeyId, Redirectory};

use super::*;

/// The ways in which one text may have been saved, each with a name for failure messages.
type Forms = Vec<(&'static str, Vec<u8>)>;

fn encodings(text: &str) -> Forms {
    let windows = text.replace('\n', "\r\n");
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect();
    vec![
        ("clean", text.into()),
        ("UTF-8 BOM", format!("\u{feff}{text}").into()),
        (
            "PowerShell",
            utf16(&format!("\u{feff}{windows}"), u16::to_le_bytes),
        ),
        (
            "UTF-16BE",
            utf16(&format!("\u{feff}{text}"), u16::to_be_bytes),
        ),
        ("UTF-16 with no BOM", utf16(text, u16::to_le_bytes)),
        ("CRLF", windows.into()),
        ("CR", text.replace('\n', "\r").into()),
        ("no final newline", text.trim_end().into()),
    ]
}

fn layouts(text: &str) -> Forms {
    let mut forms = encodings(text);
    forms.push((
        "indented",
        text.lines()
            .flat_map(|line| [" \t  ", line, " \n"])
            .collect::<String>()
            .into(),
    ));
    forms.push((
        "double-spaced",
        format!("\n{}", text.replace('\n', "\n\n")).into(),
    ));
    forms
}

fn pem_forms(pem: &str) -> Forms {
    let unwrapped = pem
        .replace('\n', "")
        .replace("-----MI", "-----\nMI")
        .replace("-----END", "\n-----END");
    let mut forms = layouts(pem);
    forms.extend([
        ("unwrapped", unwrapped.into()),
        ("on one line", pem.replace('\n', " ").into()),
        ("literal \\n", pem.replace('\n', "\\n").into()),
        (
            "quoted, with literal \\r\\n",
            format!("PEM=\"{}\"", pem.replace('\n', "\\r\\n")).into(),
        ),
        (
            "under a Latin-1 note",
            [&b"0 caf\xe9\n"[..], pem.as_bytes()].concat(),
        ),
    ]);
    forms
}

#[tokio::test]
async fn keys_certificates_trust_and_import() {
    let pairs = pem_forms(&sample_text("dave.key"))
        .into_iter()
        .zip(pem_forms(&sample_text("dave.crt")));
    let store = MemoryCertStore::from_path(sample("dave.der")).unwrap();
    for ((form, key), (_, certificate)) in pairs {
        println!("{form}");
        assert_is_daves(
            &Credentials::from_bytes(&key, &certificate).unwrap(),
            &[DAVE],
        );
        let dir = Scratch::new();
        let files = Credentials::from_files(
            dir.write("DAVE.KEY", key),
            dir.write("DAVE.PEM", certificate),
        );
        assert_is_daves(&files.unwrap(), &[DAVE]);
        admits(&Trust::from_path(dir.root()).unwrap(), dave()).await;
        let report = Import::new([dir.root()]).run(&store).await.unwrap();
        assert_eq!(report.added(), 0);
        assert_eq!(report.already_present(), 1);
        assert_eq!(report.unreadable().len(), 0);
    }
}

#[cfg(feature = "encrypted-keys")]
#[test]
fn password_files() {
    for (form, bytes) in encodings(&sample_text("password")) {
        let reader = Reader::new()
            .password_file(Scratch::new().write("password", bytes))
            .unwrap();
        assert_is_daves(
            &reader
                .read_credentials(sample("aes.key"), sample("dave.crt"))
                .expect(form),
            &[DAVE],
        );
    }
}

#[tokio::test]
async fn known_peers_files() {
    let text = format!(
        "# mine\n{BOB} {}\n{DAVE} {}\n",
        bob().fingerprint(),
        daves_fingerprint()
    );
    for (form, bytes) in layouts(&text) {
        let dir = Scratch::new();
        let trust = Trust::on_first_use(dir.write("known", bytes)).unwrap();
        println!("{form}");
        refuses(&trust, impostor(DAVE), WRONG_KEY).await;
        // carol is new, so the file is written anew, and must keep its other entries.
        admits(&trust, carol()).await;
        refuses(&trust, impostor(BOB), WRONG_KEY).await;
        admits(&trust, dave()).await;
    }
}

#[tokio::test]
async fn map_files() {
    let key_id = KeyId::sha256(dave().certificate().public_key());
    for (form, bytes) in layouts(&format!("{key_id} a:1,b\n# moved\n{key_id} c:3\n")) {
        let redirectory = Redirectory::new();
        redirectory
            .load(Scratch::new().write("map", bytes))
            .expect(form);
        let request = with_header(get("/"), "key-identifier", &key_id.to_string());
        let response = redirectory.oneshot(request).await.unwrap();
        assert_eq!(
            response.headers()["location"],
            format!("httpsy://+{key_id}@a:1,b,c:3/"),
            "{form}"
        );
    }
}

#[test]
#[ignore = "needs openssl"]
fn openssl_reads_every_kind_of_generated_key() {
    use tower_httpsec::pki::{Credentials, KeyAlgorithm};
    for algorithm in [
        KeyAlgorithm::Rsa,
        KeyAlgorithm::EcdsaP256,
        KeyAlgorithm::Ed25519,
    ] {
        let dir = Scratch::new();
        let credentials = Credentials::generate("a", algorithm).unwrap();
        let (key, _) = dir.save("a", &credentials);
        let public =
            output_of(std::process::Command::new("openssl").args(["pkey", "-pubout", "-in", &key]));
        assert_eq!(
            pem::parse(public).unwrap().contents(),
            credentials.certificate().public_key().as_der()
        );
    }
}
