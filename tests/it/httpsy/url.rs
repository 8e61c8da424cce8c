//! Parsing, printing and resolving HTTPSY URLs.

use proptest::prelude::*;

use super::*;

const ID: &str = "c7yfi2hhx6qg33fmkhblpfccvtud6mrv";

/// Parses `text`, with a real key-id in place of `ID`.
fn parse(text: &str) -> Result<HttpsyUrl, tower_httpsec::ParseError> {
    text.replace("ID", ID).parse()
}

#[test]
fn key_ids_are_those_that_openssl_and_base32_give() {
    let credentials = link_credentials("self", &[]);
    let key = credentials.certificate().public_key();
    for (kind, ours) in [
        ("key-id-sha1", KeyId::sha1(key)),
        ("key-id-sha256", KeyId::sha256(key)),
    ] {
        let upper = hash_of(kind, "self.crt");
        assert_eq!(ours.to_string(), upper.to_lowercase());
        assert_eq!(upper.parse(), Ok(ours));
        assert!(ours.matches(key));
        assert!(!ours.matches(alice().certificate().public_key()));
    }
}

#[test]
fn every_form_prints_as_it_was_read() {
    for (text, ports) in [
        ("httpsy://+ID/", &[][..]),
        ("httpsy://+ID@a.example/x?y=1#z", &[80]),
        (
            "httpsy://+ID@a.example:1,10.0.0.1:2,[::1],[::2]:4/",
            &[1, 2, 80, 4],
        ),
        ("https://+ID@a.example:8443/x", &[8443]),
    ] {
        let url = parse(text).unwrap();
        assert_eq!(url.to_string(), text.replace("ID", ID));
        assert_eq!(
            url.locators()
                .iter()
                .map(|locator| locator.port())
                .collect::<Vec<_>>(),
            ports
        );
        let back = HttpsyUrl::try_from(&http::Uri::from(&url)).unwrap();
        assert_eq!(back.locators(), url.locators());
        assert_eq!(back.path_and_query(), url.path_and_query());
    }
    let shouted = format!("HTTPSY://+{}@A.Example", ID.to_uppercase());
    assert_eq!(shouted.parse(), parse("httpsy://+ID@a.example/"));
    assert_eq!(
        parse("httpsy://+ID@a/x").unwrap().to_https(),
        parse("https://+ID@a/x").ok()
    );
}

#[test]
fn a_bad_url_is_refused_with_the_cause() {
    for (text, cause) in [
        ("http://+ID@a/", "must start with"),
        ("https://a/", "must start with"),
        ("httpsy://+abc@a/", "32 or 52 base32"),
        ("httpsy://+ID@/", "expected a host"),
        ("httpsy://+ID@a,,b/", "expected a host"),
        ("httpsy://+ID@::1/", "expected a host"),
        ("httpsy://+ID@a:65536/", "port"),
        ("httpsy://+ID@a/b c", "escaped"),
        ("https://+ID@a,b/", "exactly one locator"),
        (
            &format!("httpsy://+ID@{}/", ["a"; 33].join(",")),
            "32 locators at most",
        ),
    ] {
        fails(parse(text), cause);
    }
}

#[test]
fn references_resolve_as_rfc_3986_says() {
    let base = parse("httpsy://+ID@a,b/b/c/d;p?q").unwrap();
    for (reference, path) in [
        ("g", "/b/c/g"),
        ("/g", "/g"),
        ("?y", "/b/c/d;p?y"),
        ("#s", "/b/c/d;p?q#s"),
        ("", "/b/c/d;p?q"),
        ("../../../g", "/g"),
        ("g;x=1/../y", "/b/c/y"),
    ] {
        assert_eq!(
            base.join(reference),
            parse(&format!("httpsy://+ID@a,b{path}"))
        );
    }
    assert_eq!(
        base.join(&format!("//+{ID}@c/x")),
        parse("httpsy://+ID@c/x")
    );
    fails(base.join("//evil.example/"), "must start with");
    fails(base.join("http://a/"), "must start with");
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn whatever_parses_prints_to_the_same(rest in r"(;[a-c%2C]{0,6})?(@[a-c1:,.\[\]]{0,12})?([/?#][ -~é]{0,8})?") {
        if let Ok(url) = parse(&format!("httpsy://+ID{rest}")) {
            prop_assert_eq!(url.to_string().parse(), Ok(url.clone()));
            let back = HttpsyUrl::try_from(&http::Uri::from(&url)).unwrap();
            prop_assert_eq!(back.locators(), url.locators());
        }
    }
}
