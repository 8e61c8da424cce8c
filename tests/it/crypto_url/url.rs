//! The URL and its rules.

use proptest::prelude::*;
use tower_httpsec::crypto_url::{Category, ContentVerifier, Datum};

use super::*;

const SHA1: &str = "4ca4.b169.587f.7258.9f6b.f9ee.bd6e.d7cd.cd6a.d551";

/// Parses `text`, in which the value `H` stands for a SHA-1.
fn parse(text: &str) -> Result<CryptoUrl, tower_httpsec::ParseError> {
    text.replace("=H", &format!("={SHA1}")).parse()
}

#[test]
fn other_spellings_print_as_the_one_form() {
    let plain = SHA1.replace('.', "").to_uppercase();
    for text in [
        "crypto:https://[::1]:8/a[x509_sha1=H]",
        "CRYPTO:https://[::1]:8/a%5bX509_SHA1=H%5D",
        &format!("crypto:https://[::1]:8/a[x509_sha1={plain}]"),
    ] {
        assert_eq!(
            parse(text).unwrap().to_string(),
            format!("crypto:https://[::1]:8/a[x509_sha1={SHA1}]")
        );
    }
    let url =
        parse("crypto:mailto:a@b[pgp_sha1=H,pgp_url=http://%5B::1%5D/k%20?a%3Db%2Cc]").unwrap();
    assert_eq!(url.data()[1].value(), "http://[::1]/k%20?a=b,c");
}

#[test]
fn the_rules_hold() {
    for (text, cause) in [
        ("http://a/[content_sha1=H]", "expected crypto:URL"),
        ("crypto:http://a/", "expected crypto:URL"),
        ("crypto:http://a/[]", "would check nothing"),
        (
            "crypto:http://a/[content_type=text/plain]",
            "checks nothing without",
        ),
        (
            "crypto:http://a/[content_sha256=H]",
            "expected 64 hex digits",
        ),
        (
            "crypto:http://a/[content_sha1=H,content_sha1=H]",
            "may not be repeated",
        ),
        (
            "crypto:mailto:a@b[pgp_sha1=H,pgp_sha1=H]",
            "may not be repeated",
        ),
        (
            "crypto:mailto:a@b[content_sha1=H]",
            "does not apply to mailto",
        ),
        ("crypto:http://a/[x509_sha1=H]", "does not apply to http"),
        ("crypto:https://a/[pgp_sha1=H]", "does not apply to https"),
        (
            "crypto:https://a/[x509_url=http://a/,x509_sha1=H]",
            "must follow",
        ),
        (
            "crypto:https://a/[x509_sha1=H,x509_root_url=http://a/]",
            "must follow",
        ),
        (
            "crypto:https://a/[x509_sha1=H,new=1,x509_url=http://a/]",
            "must follow",
        ),
        (
            "crypto:https://a/[x509_sha1=H,x509_url=http://a/?b=c]",
            "must be escaped",
        ),
        (
            &format!("crypto:https://a/[{}]", ["x509_sha1=H"; 33].join(",")),
            "over 32 data",
        ),
    ] {
        fails(parse(text), cause);
    }
}

#[test]
fn relative_urls_resolve_and_are_checked_again() {
    let url = parse("crypto:../b.bin?c[content_sha1=H]").unwrap();
    assert!(url.is_relative());
    assert_eq!(
        url.resolve("ftp://a/x/y/z#f"),
        parse("crypto:ftp://a/x/b.bin?c[content_sha1=H]")
    );
    fails(
        parse("crypto:/a[x509_sha1=H]")
            .unwrap()
            .resolve("http://a/"),
        "does not apply to http",
    );
    fails(url.resolve("/relative"), "must be absolute");
}

#[test]
fn categories() {
    let all = parse(&format!(
        "crypto:https://a/[x509_sha1=H,content_sha1=H,{}]",
        archive_hash()
    ))
    .unwrap();
    assert_eq!(
        all.categories(),
        [
            Category::StronglyHashed,
            Category::WeaklyHashed,
            Category::Fingerprinted
        ]
    );
    assert_eq!(
        parse("crypto:a[content_sha1=H]").unwrap().categories(),
        [Category::WeaklyHashed]
    );
}

#[test]
fn profiles_require_and_ignore() {
    let check = |data: &str, profile: Profile| {
        let url = parse(&format!("crypto:https://a/[{data}]")).unwrap();
        ContentVerifier::new(&url, &profile)
            .err()
            .map(|error| error.kind())
    };
    let md5 = datum("content", "md5", ARCHIVE);
    let new = Profile::new;
    let sha1 = CryptoType::CONTENT_SHA1;
    for (data, profile, expected) in [
        ("content_sha1=H,new=1", new(), Some(ErrorKind::Profile)),
        ("content_sha1=H,new=1", new().ignore_unknown(true), None),
        (
            "new=1",
            new().ignore_unknown(true),
            Some(ErrorKind::NothingToCheck),
        ),
        (
            "content_sha1=H",
            new().ignore(sha1.clone()),
            Some(ErrorKind::NothingToCheck),
        ),
        (
            "content_sha1=H",
            new().require(CryptoType::CONTENT_SHA256),
            Some(ErrorKind::Profile),
        ),
        (
            "content_sha1=H,x509_sha1=H",
            new(),
            Some(ErrorKind::Profile),
        ),
        (
            "content_sha1=H,x509_sha1=H",
            new().require(sha1).ignore_unrequired(true),
            None,
        ),
        (&md5, new(), Some(ErrorKind::Profile)),
        (&md5, new().dangerous_allow_md5(true), None),
    ] {
        assert_eq!(check(data, profile), expected, "{data}");
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn what_is_built_parses_to_the_same(
        target in r"(https://(a|\[::1\]))?/[a-c,=]{0,4}(%5[BD])?(\?[a=,]{0,3})?",
        tail in r"http://(a|\[::1\])/([a,=]|%25|%2C|%5B|%20){0,6}",
        unknown in r"\PC{0,6}",
        parameter in "[ -~]{0,6}",
    ) {
        let quoted = parameter.replace('\\', r"\\").replace('"', "\\\"");
        let data = [
            (CryptoType::X509_SHA1, SHA1),
            (CryptoType::X509_URL, &tail),
            ("new".parse().unwrap(), &unknown),
            (CryptoType::CONTENT_TYPE, &format!("a/b; c=\"{quoted}\"")),
        ];
        let url = CryptoUrl::new(&target, data.map(|(name, value)| Datum::new(name, value).unwrap())).unwrap();
        let back: CryptoUrl = url.to_string().parse().unwrap();
        prop_assert_eq!((back.data()[1].value(), back.data()[2].value()), (tail, unknown));
        prop_assert_eq!(back, url);
    }

    #[test]
    fn whatever_parses_prints_to_the_same(
        text in r"crypto:[a/:é\[\]]{0,5}(\[|%5B)((content_type|x509_sha1|x509_url|a)=(H|[a:/;é]|%[235][5BCD]){0,5},?){1,3}(\]|%5D)",
    ) {
        if let Ok(url) = parse(&text) {
            prop_assert_eq!(url.to_string().parse(), Ok(url));
        }
    }
}
