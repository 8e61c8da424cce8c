//! The tests of NIST PKITS that are about CRLs.
//!
//! They need a fixed date, and their certificates name no peer ids, so they call `Roots::validate`
//! directly and are not among the integration tests.

use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use rustls::pki_types::UnixTime;

use crate::pki::{Purpose, Reader, Roots};

/// A section of PKITS.
struct Section {
    number: &'static str,
    /// A test is in the section if its name contains one of these.
    name_parts: &'static [&'static str],
    test_count: usize,
}

const SECTIONS: [Section; 5] = [
    Section {
        number: "4.4",
        name_parts: &[
            "MissingCRL",
            "Revoked",
            "BadCRL",
            "WrongCRL",
            "TwoCRLs",
            "UnknownCRL",
            "CRLnextUpdate",
            "SerialNumber",
            "SeparateCertificateandCRLKeys",
        ],
        test_count: 21,
    },
    Section {
        number: "4.5",
        name_parts: &["BasicSelfIssued"],
        test_count: 8,
    },
    Section {
        number: "4.7",
        name_parts: &["cRLSignFalse"],
        test_count: 2,
    },
    Section {
        number: "4.14",
        name_parts: &[
            "istributionPoint",
            "onlyContains",
            "onlySomeReasons",
            "indirectCRL",
            "cRLIssuer",
        ],
        test_count: 35,
    },
    Section {
        number: "4.15",
        name_parts: &["deltaCRL"],
        test_count: 10,
    },
];

/// These fail even without CRLs. In the first two the leaf says CA:TRUE, and in the third its
/// issuer does not.
const HAVE_NO_PATH: [&str; 3] = [
    "InvalidonlyContainsUserCertsTest11EE",
    "ValidonlyContainsCACertsTest13EE",
    "InvalidBasicSelfIssuedCRLSigningKeyTest8EE",
];

/// PKITS calls these valid, but indirect CRLs are not supported.
const NEED_AN_INDIRECT_CRL: [&str; 7] = [
    "ValidIDPwithindirectCRLTest22EE",
    "ValidIDPwithindirectCRLTest24EE",
    "ValidIDPwithindirectCRLTest25EE",
    "ValidcRLIssuerTest28EE",
    "ValidcRLIssuerTest29EE",
    "ValidcRLIssuerTest30EE",
    "ValidcRLIssuerTest33EE",
];

#[test]
#[ignore = "needs Python's cryptography_vectors"]
fn no_path_that_pkits_calls_invalid_passes() {
    let folder = pkits_folder();
    let mut leaves = Vec::new();
    let mut anchors = Vec::new();
    let mut intermediates = Vec::new();
    for (path, bundle) in Reader::new().read_each(&folder.join("certs")).unwrap() {
        let name = path.file_stem().unwrap().to_str().unwrap().to_owned();
        let certificate = bundle.certificates().next().unwrap().clone();
        if name.ends_with("EE") {
            leaves.push((name, certificate));
        } else if name.starts_with("TrustAnchor") {
            anchors.push(certificate);
        } else {
            intermediates.push(certificate);
        }
    }

    let without_crls = Roots::new([anchors[0].clone()])
        .unwrap()
        .intermediates(intermediates);
    let crls = Reader::new().read_path(folder.join("crls")).unwrap();
    let with_crls = without_crls
        .clone()
        .crls(crls.crls().cloned())
        .unwrap()
        .require_crls(true);
    let in_2020 = UnixTime::since_unix_epoch(Duration::from_secs(1_600_000_000));

    for section in SECTIONS {
        let tests: Vec<_> = leaves
            .iter()
            .filter(|(name, _)| section.name_parts.iter().any(|part| name.contains(part)))
            .collect();
        assert_eq!(tests.len(), section.test_count, "{}", section.number);

        for (name, leaf) in tests {
            let validate = |roots: &Roots| {
                roots
                    .validate(leaf, &[], Purpose::Client, in_2020)
                    .map(drop)
            };
            let has_no_path = HAVE_NO_PATH.contains(&name.as_str());
            let is_valid = name.starts_with("Valid")
                && !has_no_path
                && !NEED_AN_INDIRECT_CRL.contains(&name.as_str());

            let outcome = validate(&with_crls);
            assert_eq!(outcome.is_ok(), is_valid, "{name}: {outcome:?}");
            // Every other path passes without CRLs, which shows that the CRLs decided.
            assert_eq!(validate(&without_crls).is_err(), has_no_path, "{name}");
        }
    }
}

fn pkits_folder() -> PathBuf {
    let script =
        "import cryptography_vectors as v; print(v.__path__[0] + '/x509/PKITS_data', end='')";
    let output = Command::new("python3")
        .args(["-B", "-c", script])
        .output()
        .unwrap();
    assert!(output.status.success(), "{output:?}");
    PathBuf::from(String::from_utf8(output.stdout).unwrap())
}
