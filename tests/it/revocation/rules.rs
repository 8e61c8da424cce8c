//! Which CRLs count, and what they do.

use rcgen::{CertificateParams, KeyUsagePurpose};
use tower_httpsec::httpsec::CertificateDelivery;

use super::*;

/// Makes a certificate a CA's, with this serial number. rcgen would derive one from the key.
fn as_ca_numbered(serial: u64) -> impl FnOnce(&mut CertificateParams) {
    move |params| {
        as_ca(params);
        params.serial_number = Some(serial.into());
    }
}

/// Gives a certificate `url` as its distribution point.
fn naming(url: &str) -> impl FnOnce(&mut CertificateParams) {
    move |params| {
        params.crl_distribution_points = vec![rcgen::CrlDistributionPoint {
            uris: vec![url.into()],
        }]
    }
}

#[tokio::test]
async fn a_listed_certificate_is_revoked_whatever_the_scope() {
    let ca = authority("ca");
    let [bob, carol] =
        [bob(), carol()].map(|peer| certified(&ca, &peer, naming("http://ca.invalid/1.0/crl")));
    let draft = || Draft::new(&ca, 1).listing(bob.certificate());
    let empty = Draft::new(&ca, 2).sign();
    for partial in [
        draft().at("http://ca.invalid/crl"),
        draft().scope(ONLY_CAS),
        draft().scope(ONLY_COMPROMISE),
    ] {
        let partial = partial.sign();
        // A newer CRL of another scope neither replaces nor hides the partial one.
        for roots in [
            given(&[&ca], &[&partial]),
            given(&[&ca], &[&empty, &partial]),
        ] {
            refuses(&roots, &bob, "revoked").await;
            admits(&roots, &carol).await;
        }
        refuses(
            &given(&[&ca], &[&partial]).require_crls(true),
            &carol,
            "no CRL covers",
        )
        .await;
    }
    let halves = [
        draft().scope(ONLY_COMPROMISE).sign(),
        draft().scope(OTHER_REASONS).sign(),
    ];
    admits(
        &given(&[&ca], &[&halves[0], &halves[1]]).require_crls(true),
        &carol,
    )
    .await;
    for covering in [
        draft().at("http://ca.invalid/1.0/crl"),
        draft().scope(ONLY_LEAVES),
    ] {
        admits(
            &given(&[&ca], &[&covering.sign()]).require_crls(true),
            &carol,
        )
        .await;
    }
}

#[tokio::test]
async fn another_spelling_of_the_issuer_or_the_serial_hides_nothing() {
    let (ca, bob, carol) = family("Example CA");
    let mut respelt = Draft::new(&ca, 1).listing(bob.certificate());
    respelt.issuer = printable_name(" EXAMPLE  ca");
    let padded = Draft::new(&ca, 1).entry(
        &[&[0, 0], parsed(bob.certificate()).raw_serial()].concat(),
        &[],
    );
    for crl in [respelt.sign(), padded.sign()] {
        let roots = given(&[&ca], &[&crl]).require_crls(true);
        refuses(&roots, &bob, "revoked").await;
        admits(&roots, &carol).await;
    }
}

#[tokio::test]
async fn an_entry_may_have_a_padded_length_but_not_an_indefinite_one() {
    let (ca, bob, carol) = family("ca");
    let entry = Draft::new(&ca, 1).listing(bob.certificate()).entries;
    let [sequence, len, content @ ..] = &entry[..] else {
        panic!("an entry has a tag and a length");
    };
    let roots_with = |entry: Vec<u8>| {
        let mut draft = Draft::new(&ca, 1);
        draft.entries = entry;
        given(&[&ca], &[&draft.sign()]).require_crls(true)
    };

    let padded = roots_with([&[*sequence, 0x82, 0, *len], content].concat());
    refuses(&padded, &bob, "revoked").await;
    admits(&padded, &carol).await;

    let indefinite = roots_with([&[*sequence, 0x80], content, &[0, 0]].concat());
    refuses(&indefinite, &carol, "damaged").await;
}

#[tokio::test]
async fn only_a_crl_that_is_surely_newer_replaces_one() {
    let (ca, bob, _) = family("ca");
    let listing = Draft::new(&ca, 5).listing(bob.certificate()).sign();
    admits(
        &given(&[&ca], &[&listing, &Draft::new(&ca, 6).sign()]),
        &bob,
    )
    .await;
    for other in [
        Draft::new(&ca, 4),
        Draft::new(&ca, 5),
        Draft::new(&ca, 6).issued("29980101000000Z"),
        Draft::new(&ca, 4).issued("20200201000000Z"),
        Draft::new(&authority("ca"), 6),
        Draft::new(&ca, 6).flawed(),
        Draft::new(&ca, 6).delta_on(5),
    ]
    .map(Draft::sign)
    {
        refuses(&given(&[&ca], &[&other, &listing]), &bob, "revoked").await;
        refuses(&given(&[&ca], &[&listing, &other]), &bob, "revoked").await;
    }
}

#[tokio::test]
async fn two_keys_of_one_name_each_have_their_crl_and_may_list_the_others_certificates() {
    let (old, old_bob, old_carol) = family("ca");
    let (new, new_bob, new_carol) = family("ca");
    // rcgen takes a serial number from the key.
    let other_bob = certified(&old, &bob(), |params| params.serial_number = Some(7.into()));
    let crls = [
        Draft::new(&old, 1).listing(new_bob.certificate()),
        Draft::bare(&new).listing(other_bob.certificate()),
    ];
    let [of_old, of_new] = crls.map(Draft::sign);
    let roots = given(&[&old, &new], &[&of_old, &of_new]).require_crls(true);
    for peer in [&old_bob, &new_bob, &other_bob] {
        refuses(&roots, peer, "revoked").await;
    }
    admits(&roots, &old_carol).await;
    admits(&roots, &new_carol).await;

    let lapsed = given(
        &[&old, &new],
        &[&Draft::new(&old, 1).expired().sign(), &of_new],
    );
    refuses(&lapsed, &old_carol, "CRL has expired").await;
    admits(&lapsed, &new_carol).await;
    let unusable = given(
        &[&old, &new],
        &[&Draft::new(&old, 1).scope(INDIRECT).sign(), &of_new],
    );
    refuses(&unusable, &old_carol, "indirect").await;
    admits(&unusable, &new_carol).await;
}

#[tokio::test]
async fn another_key_of_an_intermediate_counts_only_if_it_is_valid() {
    let root = authority("root");
    let old = issue(&root, "middle", as_ca);
    let new = issue(&root, "middle", as_ca);
    let bob = certified(&old, &bob(), as_is);
    let with = |other: &Credentials, more: &[&Crl]| {
        let crls = [
            Draft::bare(&old).sign(),
            Draft::bare(other).listing(bob.certificate()).sign(),
        ];
        given(&[&root], more)
            .crls(crls)
            .unwrap()
            .intermediates([&old, other].map(|ca| ca.certificate().clone()))
    };
    let for_crls = issue(&root, "middle", |params| {
        params.key_usages = vec![KeyUsagePurpose::CrlSign]
    });
    refuses(&with(&new, &[]), &bob, "revoked").await;
    refuses(&with(&for_crls, &[]), &bob, "revoked").await;

    admits(&with(&new, &[&crl(&root, 1, &[new.certificate()])]), &bob).await;
    let lapsed = issue(&root, "middle", |params| {
        as_ca(params);
        expired(params);
    });
    for powerless in [
        lapsed,
        issue(&root, "middle", as_is),
        issue(&authority("root"), "middle", as_ca),
    ] {
        admits(&with(&powerless, &[]), &bob).await;
    }
}

#[tokio::test]
async fn an_intermediate_cannot_write_the_crl_that_covers_itself() {
    let root = authority("root");
    let middle = issue(&root, "middle", as_ca);
    let double = issue(&middle, "root", as_ca);
    let bob = certified(&middle, &bob(), as_is);
    let roots = given(
        &[&root],
        &[&Draft::bare(&double).sign(), &Draft::bare(&middle).sign()],
    );
    let roots = roots.intermediates([&middle, &double].map(|ca| ca.certificate().clone()));
    refuses(
        &roots.require_crls(true),
        &bob,
        "CN=root cannot be used: it matches no CA",
    )
    .await;
}

#[tokio::test]
async fn a_revoked_intermediate_is_out_however_it_was_given() {
    let dir = Scratch::new();
    let root = authority("root");
    let middle = issue(&root, "middle", as_ca);
    let rolled = issue(&middle, "middle", as_ca);
    let bob = certified(&middle, &bob(), as_is);
    let carol = certified(&rolled, &carol(), as_is);
    let revoking = crl(&root, 1, &[middle.certificate()]);

    refuses(
        &given(&[&root, &middle], &[&revoking]),
        &bob,
        "revoked (CN=middle)",
    )
    .await;
    refuses(
        &roots(&middle).merge(given(&[&root], &[&revoking])),
        &bob,
        "revoked",
    )
    .await;
    let presenting = bob
        .clone()
        .certificate_delivery(CertificateDelivery::EntityBody);
    refuses(&given(&[&root], &[&revoking]), &presenting, "revoked").await;
    let from_file = Roots::from_path(dir.write("ca.pem", chain_pem(&rolled))).unwrap();
    admits(&from_file, &carol).await;
    refuses(&from_file.crls([revoking]).unwrap(), &carol, "revoked").await;
}

#[tokio::test]
async fn the_same_root_without_its_crl_lets_no_revoked_peer_back_in() {
    let (ca, bob, carol) = family("ca");
    let [with, without] = [
        given(&[&ca], &[&crl(&ca, 1, &[bob.certificate()])]),
        roots(&ca),
    ]
    .map(Trust::ca);
    for trust in [with.clone().or(without.clone()), without.or(with)] {
        assert_has(verdict(&trust, &bob).await.unwrap_err(), "revoked");
        verdict(&trust, &carol).await.unwrap();
    }
}

#[tokio::test]
async fn a_delta_revokes_even_without_its_base() {
    let (ca, bob, carol) = family("ca");
    let base = Draft::new(&ca, 1).sign();
    let delta = Draft::new(&ca, 2)
        .delta_on(1)
        .listing(bob.certificate())
        .sign();
    let on_a_missing_base = Draft::new(&ca, 4).delta_on(3).sign();
    for crls in [
        &[&base, &delta][..],
        &[&delta],
        &[&base, &delta, &on_a_missing_base],
    ] {
        refuses(&given(&[&ca], crls), &bob, "revoked").await;
        admits(&given(&[&ca], crls), &carol).await;
    }
    admits(&given(&[&ca], &[&base, &delta]).require_crls(true), &carol).await;
    refuses(
        &given(&[&ca], &[&delta]).require_crls(true),
        &carol,
        "no CRL covers",
    )
    .await;

    let lapsed = Draft::new(&ca, 2)
        .delta_on(1)
        .listing_for(HOLD, carol.certificate())
        .expired()
        .sign();
    refuses(&given(&[&ca], &[&base, &lapsed]), &bob, "CRL has expired").await;
    admits(
        &given(&[&ca], &[&Draft::new(&ca, 3).sign(), &lapsed]),
        &carol,
    )
    .await;
}

#[tokio::test]
async fn a_delta_lifts_only_a_hold_and_only_on_a_base_that_it_fits() {
    let (ca, bob, _) = family("ca");
    let base = |reason| Draft::new(&ca, 5).listing_for(reason, bob.certificate());
    let release = |number, base| {
        Draft::new(&ca, number)
            .delta_on(base)
            .listing_for(REMOVE, bob.certificate())
    };
    admits(
        &given(&[&ca], &[&base(HOLD).sign(), &release(6, 5).sign()]),
        &bob,
    )
    .await;
    admits(
        &given(&[&ca], &[&base(HOLD).sign(), &release(6, 4).sign()]),
        &bob,
    )
    .await;
    for (base, delta) in [
        (base(COMPROMISE), release(6, 5)),
        (base(HOLD).listing(bob.certificate()), release(6, 5)),
        (base(REMOVE), Draft::new(&ca, 6).delta_on(5)),
        (base(HOLD), release(7, 6)),
        (base(HOLD), release(4, 3)),
        (base(HOLD), release(6, 5).scope(ONLY_LEAVES)),
        (base(HOLD), release(6, 5).expired()),
    ] {
        refuses(
            &given(&[&ca], &[&base.sign(), &delta.sign()]),
            &bob,
            "revoked",
        )
        .await;
    }
}

#[tokio::test]
async fn an_expired_crl_still_revokes_and_shuts_out_only_what_it_covers() {
    let (ca, bob, carol) = family("ca");
    let (other, _, others_carol) = family("other");
    let lapsed = || Draft::new(&ca, 1).listing(bob.certificate()).expired();
    let roots = given(&[&ca, &other], &[&lapsed().sign()]);
    refuses(&roots, &bob, "revoked").await;
    refuses(&roots, &carol, "CRL has expired").await;
    admits(&roots, &others_carol).await;
    assert_has(
        roots.crl_warnings()[0].to_string(),
        "the CRL of CN=ca has expired",
    );
    admits(&given(&[&ca], &[&lapsed().scope(ONLY_CAS).sign()]), &carol).await;

    let renewed = Draft::new(&ca, 2).sign();
    let roots = roots.crls([renewed.clone()]).unwrap();
    assert!(roots.crl_warnings().is_empty());
    assert_eq!(roots.current_crls(), [renewed]);
}

#[tokio::test]
async fn an_unusable_crl_troubles_only_an_issuer_that_has_no_other() {
    let (ca, bob, carol) = family("ca");
    let (other, _, others_carol) = family("other");
    let forger = authority("ca");
    let good = Draft::new(&ca, 1).listing(bob.certificate()).sign();
    let mut cut_short = Draft::new(&ca, 2);
    cut_short.entries = vec![SEQUENCE, 9, 2];
    for (unusable, cause) in [
        (Draft::new(&ca, 2).scope(INDIRECT), "indirect"),
        (Draft::new(&ca, 2).flawed(), "critical extension"),
        (
            Draft::new(&ca, 2).entry(&[1], &unknown_critical_extension()),
            "critical extension",
        ),
        (cut_short, "damaged"),
        (
            Draft::new(&forger, 2).listing(carol.certificate()),
            "no valid key of that name",
        ),
    ] {
        let alone = given(&[&ca, &other], &[&unusable.sign()]);
        refuses(&alone, &carol, cause).await;
        admits(&alone, &others_carol).await;
        let both = alone.crls([good.clone()]).unwrap();
        refuses(&both, &bob, "revoked").await;
        admits(&both, &carol).await;
        assert_has(both.crl_warnings()[0].to_string(), cause);
    }
    // A flawed CRL revokes what it lists, even beside an older CRL that is usable.
    let flawed = Draft::new(&ca, 2)
        .flawed()
        .listing(carol.certificate())
        .sign();
    refuses(&given(&[&ca], &[&good, &flawed]), &carol, "revoked").await;
}

#[tokio::test]
async fn a_crl_of_a_million_entries_is_read_whole() {
    let (ca, bob, carol) = family("ca");
    let mut draft = Draft::new(&ca, 1).entry(&[1, 0, 0, 0], &[]);
    let entry_len = draft.entries.len();
    draft.entries = draft.entries.repeat(999_999);
    for (number, entry) in (1u32 << 24..).zip(draft.entries.chunks_mut(entry_len)) {
        // The serial number follows the headers of the SEQUENCE and the INTEGER.
        entry[4..8].copy_from_slice(&number.to_be_bytes());
    }
    let long = draft.listing(bob.certificate()).sign();
    let roots = given(&[&ca], &[&long]).require_crls(true);
    assert_eq!(long.entry_count(), 1_000_000);
    let numbered = |serial: u64| {
        certified(&ca, &bob, |params| {
            params.serial_number = Some(serial.into())
        })
    };
    for listed in [
        bob.clone(),
        numbered(1 << 24),
        numbered((1 << 24) + 999_998),
    ] {
        refuses(&roots, &listed, "revoked").await;
    }
    admits(&roots, &carol).await;
    admits(&roots, &numbered((1 << 24) + 999_999)).await;
}

#[tokio::test]
async fn only_eight_paths_are_checked() {
    let root = authority("root");
    let key = authority("middle").private_key().to_pem();
    let copy = |serial: u64| certify(&root, &key, "middle", as_ca_numbered(serial));
    let copies: Vec<_> = (1..=9).map(copy).collect();
    let bob = certified(&copies[0], &bob(), as_is);
    let certificates: Vec<_> = copies.iter().map(Credentials::certificate).collect();
    let revoking = |count| {
        given(&[&root], &[&crl(&root, 1, &certificates[..count])])
            .intermediates(certificates.iter().copied().cloned())
    };
    admits(&revoking(7), &bob).await;
    refuses(&revoking(8), &bob, "revoked").await;
}

#[tokio::test]
async fn every_known_issuer_above_a_root_is_checked() {
    let root = authority("root");
    let middle = issue(&root, "middle", as_ca);
    let sub = issue(&middle, "sub", as_ca);
    let bob = certified(&sub, &bob(), as_is);
    let revoking = crl(&root, 1, &[middle.certificate()]);
    let all = |crls: &[&Crl]| given(&[&sub, &middle, &root], crls);
    let through = given(&[&sub, &root], &[&revoking]).intermediates([middle.certificate().clone()]);
    for roots in [all(&[&revoking]), through] {
        refuses(&roots, &bob, "revoked (CN=middle)").await;
        assert!(roots.revokes(std::slice::from_ref(bob.certificate())));
    }
    refuses(
        &all(&[&Draft::new(&root, 1).expired().sign()]),
        &bob,
        "CRL has expired",
    )
    .await;
    refuses(
        &all(&[&Draft::new(&root, 1).scope(INDIRECT).sign()]),
        &bob,
        "indirect",
    )
    .await;
    let [of_root, of_middle, of_sub] = [&root, &middle, &sub].map(|ca| crl(ca, 1, &[]));
    refuses(
        &all(&[&of_middle, &of_sub]).require_crls(true),
        &bob,
        "that CN=root issues",
    )
    .await;
    admits(
        &all(&[&of_root, &of_middle, &of_sub]).require_crls(true),
        &bob,
    )
    .await;
    admits(&given(&[&sub], &[&of_sub]).require_crls(true), &bob).await;

    // Another certificate for the same key is a way up only if it is valid itself.
    let copy = |issuer: &Credentials, adjust: fn(&mut CertificateParams)| {
        let copy = certify(issuer, &middle.private_key().to_pem(), "middle", |params| {
            as_ca_numbered(7)(params);
            adjust(params);
        });
        all(&[&revoking]).intermediates([copy.certificate().clone()])
    };
    admits(&copy(&root, as_is), &bob).await;
    for powerless in [
        copy(&root, expired),
        copy(&authority("stray"), as_is),
        copy(&sub, as_is),
    ] {
        refuses(&powerless, &bob, "revoked").await;
    }

    // An expired copy that is given as a root stands only while its successor does.
    let old = certify(&root, &middle.private_key().to_pem(), "middle", |params| {
        as_ca_numbered(8)(params);
        expired(params);
    });
    let carol = certified(&middle, &carol(), as_is);
    refuses(
        &given(&[&root, &old, &middle], &[&revoking]),
        &carol,
        "revoked",
    )
    .await;
    admits(&given(&[&root, &old, &middle], &[&of_root]), &carol).await;
}

#[tokio::test]
async fn roots_that_certify_each_other_end_the_search() {
    let one = authority("one");
    let other = authority("other");
    let cross = |issuer: &Credentials, subject: &Credentials, name, serial: u64| {
        certify(
            issuer,
            &subject.private_key().to_pem(),
            name,
            as_ca_numbered(serial),
        )
    };
    let pair = |serial| {
        [
            cross(&one, &other, "other", serial),
            cross(&other, &one, "one", serial),
        ]
    };
    let bob = certified(&one, &bob(), as_is);
    let pairs = Vec::from_iter((1..=4).flat_map(pair));
    let pairs = Vec::from_iter(&pairs);
    let empty = crl(&one, 1, &[]);
    admits(&given(&pairs[..2], &[&empty]), &bob).await;
    refuses(
        &given(&pairs[..2], &[&crl(&one, 1, &[pairs[0].certificate()])]),
        &bob,
        "revoked",
    )
    .await;
    refuses(&given(&pairs, &[&empty]), &bob, "too many ways").await;
}
