//! What every back end must do. Each back end's test passes an empty store to these functions.

use std::process::Command;
use std::sync::Arc;

use super::*;

pub(super) async fn behaves(store: impl CertStore) {
    let store = Arc::new(store);
    finds_real_oddities(&store).await;
    adds_once_and_removes(&store).await;
    gives_the_newest_crl_of_each_scope_and_kind(&store).await;
    super::ejbca::answers_its_urls(store.clone()).await;
    lists_everything_once(&store).await;
    takes_a_50_mb_crl(&store).await;
}

async fn finds_real_oddities(store: &Arc<impl CertStore>) {
    let report = Import::new([fixture("store/odd")])
        .run(store)
        .await
        .unwrap();
    assert_eq!(report.added(), 9, "{report:?}");
    assert!(report.unreadable().is_empty(), "{report:?}");
    finds_the_oddities(router(store.clone())).await;
}

/// Checks that `app` finds each of the unusual certificates and CRLs in `fixtures/store/odd`, and
/// finds nothing for queries that nearly match.
pub(super) async fn finds_the_oddities(app: Router) {
    let client = client_of(app);
    for (file, queries) in [
        ("zero-serial", &["name=zero"][..]),
        ("negative-serial", &["name=negative"]),
        ("version-1", &["name=version-1"]),
        ("dsa", &["name=dsa"]),
        ("bmp", &["name=Дагг"]),
        ("teletex", &["name=Müller"]),
        (
            "five-names",
            &[
                "name=one",
                "name=two",
                "name=a b",
                "name=x'; DROP TABLE httpsec_crls; --",
                "name=五",
            ],
        ),
        ("five-names", &["email=Old@example.com"]),
        (
            "no-name",
            &[
                "uri=a.example",
                "uri=192.0.2.1",
                "uri=2001:db8::1",
                "uri=td/a?b&c",
                "uri=a+b@example.com",
            ],
        ),
    ] {
        let file = tower_httpsec::pki::Reader::new()
            .read_path(fixture(&format!("store/odd/{file}.crt")))
            .unwrap();
        let certificate = file.certificates().next().unwrap();
        for query in queries
            .iter()
            .map(|query| query.parse().unwrap())
            .chain(Query::all_for(certificate))
        {
            let found = client.certificates(&query).await.unwrap();
            assert!(found.contains(certificate), "{query}");
        }
    }
    for query in [
        "name=ONE",
        "name=on",
        "name=%",
        "name=one\0",
        "email=a.example",
        "email=old@example.com",
        "uri=one",
    ] {
        assert_eq!(
            client.certificates(&query.parse().unwrap()).await.unwrap(),
            [],
            "{query}"
        );
    }
    let crl = tower_httpsec::pki::Reader::new()
        .read_path(fixture("store/odd/version-1.crl"))
        .unwrap();
    let crl = crl.crls().next().unwrap();
    assert_eq!(
        client.crls(&by_issuer(crl)).await.unwrap(),
        std::slice::from_ref(crl)
    );
}

async fn adds_once_and_removes(store: &impl CertStore) {
    let ca = authority("ca");
    let twins = [(); 3].map(|()| issue(&ca, "twin", as_is));
    let each_twice = bundle(twins.iter().chain(&twins));
    assert_eq!(store.insert(each_twice).await.unwrap(), 3);
    let with_ca = bundle(twins.iter().chain([&ca]));
    assert_eq!(store.insert(with_ca).await.unwrap(), 1);
    assert_eq!(store.certificates(&name("twin"), 2).await.unwrap().len(), 2);

    let gone = twins[2].certificate();
    assert!(store.remove(SearchKey::of(gone.as_der())).await.unwrap());
    assert!(!store.remove(SearchKey::of(gone.as_der())).await.unwrap());
    for query in Query::all_for(gone) {
        let found = store.certificates(&query, 9).await.unwrap();
        assert!(found.iter().all(|der| der != gone.as_der()));
    }
    let left = store.certificates(&name("twin"), usize::MAX).await;
    assert_eq!(left.unwrap().len(), 2);
    assert_eq!(store.insert(gone.clone().into()).await.unwrap(), 1);
}

async fn gives_the_newest_crl_of_each_scope_and_kind(store: &impl CertStore) {
    let ca = authority("issuer of CRLs");
    let distribution_point = rcgen::CrlDistributionPoint {
        uris: vec!["http://ca.example/2.crl".into()],
    };
    let point = rcgen::CrlIssuingDistributionPoint {
        distribution_point,
        scope: None,
    };
    let partition = crl_with(&ca, 1, |params| {
        params.issuing_distribution_point = Some(point)
    });
    let old = crl(&ca, 2, &[]);
    let new = crl(&ca, 3, &[]);
    let renumbered = crl_with(&ca, 3, |params| params.crl_number = 256.into());
    let delta = as_delta(&crl(&ca, 9, &[]));
    let all = [&renumbered, &new, &old, &partition, &delta, &new];
    assert_eq!(store.insert(crl_bundle(all)).await.unwrap(), 5);

    for newest in [&renumbered, &new, &old] {
        for query in CrlQuery::all_for(newest) {
            let found = store.crls(&query, 9).await.unwrap();
            assert_eq!(found.len(), 2);
            assert!(found.contains(newest));
            assert!(found.contains(&partition));
            assert_eq!(
                store.delta_crls(&query, 9).await.unwrap(),
                std::slice::from_ref(&delta)
            );
        }
        assert!(store.remove(SearchKey::of(newest.as_der())).await.unwrap());
    }
}

/// Turns `crl` into a delta, by giving its number's extension the OID of a delta CRL indicator.
fn as_delta(crl: &Crl) -> Crl {
    // The DER of the OIDs 2.5.29.20 and 2.5.29.27.
    const CRL_NUMBER: [u8; 5] = [6, 3, 85, 29, 20];
    const DELTA_CRL_INDICATOR: [u8; 5] = [6, 3, 85, 29, 27];

    let mut der = crl.as_der().to_vec();
    let at = der.windows(5).position(|oid| oid == CRL_NUMBER).unwrap();
    der[at..at + 5].copy_from_slice(&DELTA_CRL_INDICATOR);
    Crl::from_der(der).unwrap()
}

async fn lists_everything_once(store: &impl CertStore) {
    let list = async || {
        let mut all = Vec::new();
        let visit = |item| {
            all.push(item);
            Ok(())
        };
        store.list(visit).await.unwrap();
        Bundle::from_iter(all)
    };
    let before = list().await;
    let ca = authority("listed");
    // This adds more than a page of certificates and of CRLs. The certificates differ only in the
    // end of their signatures, which a store does not check.
    let mut der = ca.certificate().as_der().to_vec();
    let crls = [1, 2].map(|number| crl(&ca, number, &[]));
    let certificates = Vec::from_iter((0..1001u16).map(|index| {
        *der.last_chunk_mut().unwrap() = index.to_be_bytes();
        Certificate::from_der(&der).unwrap()
    }));
    let items = certificates
        .iter()
        .cloned()
        .map(Item::Certificate)
        .chain(crls.clone().map(Item::Crl));
    store.insert(items.collect()).await.unwrap();
    let after = list().await;
    assert_eq!(after.items().len(), before.items().len() + 1003);
    assert!(
        certificates
            .iter()
            .all(|one| after.certificates().any(|found| found == one))
    );
    assert!(
        crls.iter()
            .all(|one| after.crls().any(|found| found == one))
    );
    let stopped = store.list(|_| Err("enough".into())).await;
    assert_eq!(stopped.unwrap_err().to_string(), "enough");
}

async fn takes_a_50_mb_crl(store: &Arc<impl CertStore>) {
    let large = large_crl();
    let dir = Scratch::new();
    assert!(large.as_der().len() > 50_000_000);
    let path = dir.write("large.crl", large.as_der());
    let report = Import::new([path]).run(store).await.unwrap();
    assert_eq!(report.added(), 1);

    let client = client_of(router(store.clone()));
    let found = client.crls(&by_issuer(&large)).await.unwrap();
    assert!(found == [large.clone()]);

    // Readers share one copy.
    let first = store.crls(&by_issuer(&large), 1).await.unwrap();
    let second = store.crls(&by_issuer(&large), 1).await.unwrap();
    assert_eq!(first[0].as_der().as_ptr(), second[0].as_der().as_ptr());
}

/// A CRL of over 50 MB, made by repeating the one entry of a real CRL. Its signature does not
/// verify, which a store does not check.
fn large_crl() -> Crl {
    let ca = authority("large");
    let small = crl(&ca, 1, &[ca.certificate()]);
    let children = |der: &[u8]| {
        use x509_parser::asn1_rs::{Any, FromDer};
        let mut rest = Any::from_der(der).unwrap().1.data;
        let mut all = Vec::new();
        while let Ok((after, _)) = Any::from_der(rest) {
            all.push(rest[..rest.len() - after.len()].to_vec());
            rest = after;
        }
        all
    };
    let sequence = |content: Vec<u8>| {
        [
            &[0x30, 0x84][..],
            &(content.len() as u32).to_be_bytes(),
            &content,
        ]
        .concat()
    };
    const REVOKED_CERTIFICATES: usize = 5;
    let mut outer = children(small.as_der());
    let mut fields = children(&outer[0]);
    let entry = children(&fields[REVOKED_CERTIFICATES]).remove(0);
    fields[REVOKED_CERTIFICATES] = sequence(entry.repeat(50_000_000 / entry.len() + 1));
    outer[0] = sequence(fields.concat());
    Crl::from_der(sequence(outer.concat())).unwrap()
}

/// Imports NIST PKITS and Debian's roots, and has `check.py` check the service's answers.
pub(super) async fn serves_real_pkis(store: impl CertStore) {
    let script =
        "import cryptography_vectors as v; print(v.__path__[0] + '/x509/PKITS_data', end='')";
    let pkits = run(Command::new("python3").args(["-B", "-c", script])).await;
    let folders = [
        format!("{pkits}/certs"),
        format!("{pkits}/crls"),
        "/usr/share/ca-certificates/mozilla".into(),
        fixture("store/odd"),
    ];
    for (folder, expected) in folders.iter().zip([405..406, 173..174, 100..999, 9..10]) {
        let report = Import::new([folder]).run(&store).await.unwrap();
        let count = report.added() + report.already_present();
        assert!(report.unreadable().is_empty(), "{report:?}");
        assert!(expected.contains(&count), "{report:?}");
    }
    assert_eq!(Import::new(&folders).run(&store).await.unwrap().added(), 0);

    let good =
        Certificate::from_der(&std::fs::read(format!("{pkits}/certs/GoodCACert.crt")).unwrap())
            .unwrap();
    let as_in_ejbca: Query = "sKIDHash=WAGEJBu8K1KUSj2lEHIUUfWvOsk".parse().unwrap();
    assert!(as_in_ejbca.matches(&good));
    assert_eq!(
        Query::all_for(&good)
            .iter()
            .map(Query::to_string)
            .collect::<Vec<_>>(),
        [
            "certHash=b0l3lTPVZei3wQYlA+q0FJLDjk0",
            "sHash=VxXuSEt3xnQnt2ZYH9tv+Bvxn7Y",
            "iHash=c1P4wn4qcnPao+FQfxATxe4fQfE",
            "iAndSHash=TIspcg8uXRJ5Mrbu6vlrptQ5kcs",
            "sKIDHash=shFOcy/JrDb689C1DEPxP0U9kt8",
            "name=Good CA",
        ]
    );
    let url =
        serve(Router::new().nest_service("/pki", CertStoreService::new(store))).await + "/pki";
    let summary = run(Command::new("python3")
        .args(["-B", &fixture("store/check.py"), &url])
        .args(folders))
    .await;
    println!("{summary}");
    assert!(summary.split(' ').next().unwrap().parse::<u32>().unwrap() > 2500);
}

#[tokio::test]
async fn in_memory() {
    behaves(MemoryCertStore::new()).await;
    finds_the_oddities(router(
        MemoryCertStore::from_path(fixture("store/odd")).unwrap(),
    ))
    .await;
}

#[tokio::test]
#[ignore = "needs ca-certificates, and Python's asn1crypto and cryptography_vectors"]
async fn real_pkis_in_memory() {
    serves_real_pkis(MemoryCertStore::new()).await;
}
