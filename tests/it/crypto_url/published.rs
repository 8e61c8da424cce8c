//! Hashes as people publish them. The base64 is that of `openssl dgst -binary | base64`.

use tower_httpsec::crypto_url::Datum;

use super::*;

const SRI_256: &str = "sha256-oTM9Zs28MDbeL/VdfcCz2d+No45WXK/NrgeR+b9PAp0=";
const SRI_512: &str = "sha512-6KljJ92g+QhL61u5Cok5d/Cf+c7mUk27RFpc+XgvYYeVmZDGgAY6/TLhjb5UsDrRZn+SKrblZguWl5dnaLIT/g==";

fn expected(algorithm: &str) -> Datum {
    datum("content", algorithm, ARCHIVE).parse().unwrap()
}

#[test]
fn each_spelling_is_read() {
    for (algorithm, sri) in [("sha256", SRI_256), ("sha512", SRI_512)] {
        let hex = hash_of(algorithm, ARCHIVE);
        for text in [
            format!("{hex}\n"),
            hex.to_uppercase(),
            format!("{algorithm}:{hex}"),
            format!("{algorithm}={hex}").to_uppercase(),
            sri.into(),
            format!("{sri}?option"),
        ] {
            assert_eq!(
                Datum::content_hash(&text).unwrap(),
                expected(algorithm),
                "{text}"
            );
        }
    }
    let several = format!("{SRI_256} {SRI_512} sha384-{}", "A".repeat(64));
    assert_eq!(Datum::content_hash(&several).unwrap(), expected("sha512"));
}

#[test]
fn what_is_no_usable_hash_says_why() {
    let hex = hash_of("sha256", ARCHIVE);
    for (text, expected) in [
        (String::new(), "expected a SHA-256"),
        (hex[1..].into(), "expected a SHA-256"),
        (format!("sha512:{hex}"), "expected a SHA-256"),
        (format!("blake2s:{hex}"), "expected a SHA-256"),
        (hash_of("sha1", ARCHIVE), "it is sha1; use sha256"),
        (format!("sha384-{}", "A".repeat(64)), "it is sha384"),
        (
            format!("{SRI_256} sha256:{}", "0".repeat(64)),
            "there is also",
        ),
    ] {
        fails(Datum::content_hash(&text), expected);
    }
}

#[test]
fn a_name_is_found_among_sums() {
    let [md5, sha256, sha512] =
        ["md5", "sha256", "sha512"].map(|algorithm| hash_of(algorithm, ARCHIVE));
    let other = hash_of("sha256", "unix.txt");
    for (sums, algorithm) in [
        (
            format!("{other}  aa.gz\r\n{sha256}  a.gz\r\n{other}  a.gz.sig\r\n"),
            "sha256",
        ),
        (format!("\u{feff}{sha256} a.gz"), "sha256"),
        (format!("{other}  old/a.gz\n{sha256} *./a.gz"), "sha256"),
        (format!("{sha256}  dist/a.gz"), "sha256"),
        (
            format!(
                "-----BEGIN PGP SIGNED MESSAGE-----\nHash: SHA256\n\n# a.gz: 9 bytes\nSHA256 (a.gz) = {sha256}"
            ),
            "sha256",
        ),
        (
            format!("MD5 (a.gz) = {md5}\nSHA512 (a.gz) = {sha512}\nSHA256 (a.gz) = {sha256}"),
            "sha512",
        ),
    ] {
        assert_eq!(
            Datum::from_sums(&sums, "a.gz").unwrap(),
            Some(expected(algorithm)),
            "{sums}"
        );
        assert_eq!(Datum::from_sums(&sums, "gz").unwrap(), None);
    }
    fails(
        Datum::from_sums(&format!("{sha256}  x/a.gz\n{other}  y/a.gz"), "a.gz"),
        "there is also",
    );
    fails(
        Datum::from_sums(&format!("{md5}  a.gz"), "a.gz"),
        "it is md5",
    );
    fails(
        Datum::from_sums(&format!("{}  a.gz", &sha256[1..]), "a.gz"),
        "expected a SHA-256",
    );
}

#[tokio::test]
async fn pips_fragment_is_a_hash() {
    let url = format!("{}/{ARCHIVE}", files().await);
    let hex = hash_of("sha256", ARCHIVE);
    let pip: CryptoUrl = format!("{url}#sha256={hex}").parse().unwrap();
    assert_eq!(pip, link(&url, archive_hash()));
    assert_eq!(read(&download(), &pip).await.unwrap(), link_file(ARCHIVE));
    let egg = CryptoUrl::from_fragment(&format!("{url}#egg=a&sha256={hex}")).unwrap();
    assert_eq!(egg, Some(link(format!("{url}#egg=a"), archive_hash())));
    assert_eq!(
        CryptoUrl::from_fragment(&format!("{url}#sha256")).unwrap(),
        None
    );
    fails(
        CryptoUrl::from_fragment(&format!("{url}#sha256=12")),
        "expected a SHA-256",
    );
}
