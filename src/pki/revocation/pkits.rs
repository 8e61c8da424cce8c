//! The tests of NIST PKITS that are about CRLs. They need a fixed date and have no ids, so they are
//! not among the others.

use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use rustls::pki_types::UnixTime;

use crate::pki::{Certificate, Purpose, Reader, Roots};

/// What the names of a section's tests have in them, and how many tests it has.
const SECTIONS: [(&str, &[&str], usize); 5] = [
    (
        "4.4",
        &[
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
        21,
    ),
    ("4.5", &["BasicSelfIssued"], 8),
    ("4.7", &["cRLSignFalse"], 2),
    (
        "4.14",
        &[
            "istributionPoint",
            "onlyContains",
            "onlySomeReasons",
            "indirectCRL",
            "cRLIssuer",
        ],
        35,
    ),
    ("4.15", &["deltaCRL"], 10),
];

/// In two the leaf says CA:TRUE, and in one its issuer does not.
const HAVE_NO_PATH: [&str; 3] = [
    "InvalidonlyContainsUserCertsTest11EE",
    "ValidonlyContainsCACertsTest13EE",
    "InvalidBasicSelfIssuedCRLSigningKeyTest8EE",
];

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
    let script =
        "import cryptography_vectors as v; print(v.__path__[0] + '/x509/PKITS_data', end='')";
    let found = Command::new("python3")
        .args(["-B", "-c", script])
        .output()
        .unwrap();
    assert!(found.status.success(), "{found:?}");
    let folder = PathBuf::from(String::from_utf8(found.stdout).unwrap());
    let files = Reader::new()
        .read_each(&folder.join("certs"))
        .unwrap()
        .into_iter()
        .map(|(path, bundle)| {
            (
                path.file_stem().unwrap().to_str().unwrap().to_owned(),
                bundle.certificates().next().unwrap().clone(),
            )
        });
    let (leaves, issuers): (Vec<(String, Certificate)>, Vec<_>) =
        files.partition(|(name, _)| name.ends_with("EE"));
    let (root, intermediates): (Vec<_>, Vec<_>) = issuers
        .into_iter()
        .partition(|(name, _)| name.starts_with("TrustAnchor"));

    let without = Roots::new([root[0].1.clone()])
        .unwrap()
        .intermediates(intermediates.into_iter().map(|(_, found)| found));
    let crls = Reader::new().read_path(folder.join("crls")).unwrap();
    let roots = without
        .clone()
        .crls(crls.crls().cloned())
        .unwrap()
        .require_crls(true);
    let in_2020 = UnixTime::since_unix_epoch(Duration::from_secs(1_600_000_000));
    for (section, signs, count) in SECTIONS {
        let tests: Vec<_> = leaves
            .iter()
            .filter(|(name, _)| signs.iter().any(|sign| name.contains(sign)))
            .collect();
        assert_eq!(tests.len(), count, "{section}");
        for (name, leaf) in tests {
            let has_no_path = HAVE_NO_PATH.contains(&&**name);
            let validate = |roots: &Roots| {
                roots
                    .validate(leaf, &[], Purpose::Client, in_2020)
                    .map(drop)
            };
            let (outcome, is_valid) = (
                validate(&roots),
                name.starts_with("Valid")
                    && !has_no_path
                    && !NEED_AN_INDIRECT_CRL.contains(&&**name),
            );
            assert_eq!(outcome.is_ok(), is_valid, "{name}: {outcome:?}");
            // In all the others, the CRLs decided.
            assert_eq!(validate(&without).is_err(), has_no_path, "{name}");
        }
    }
}
