//! Importing files and folders into a store.

use super::*;

#[tokio::test]
async fn every_form_is_taken_and_each_failure_is_named() {
    let dir = Scratch::new();
    let ca = authority("ca");
    let store = MemoryCertStore::new();
    let leaves = [(); 3].map(|()| issue(&ca, "leaf", as_is).certificate().clone());
    dir.write("in/chain.p7c", link_file("alice.p7c"));
    dir.write("in/deep/er/A.DER", leaves[0].as_der());
    let damaged = "-----BEGIN CERTIFICATE-----\nAAAA\n-----END CERTIFICATE-----\n";
    dir.write(
        "in/bundle.pem",
        [
            &leaves[1].to_pem(),
            damaged,
            &crl(&ca, 1, &[]).to_pem(),
            &leaves[2].to_pem(),
        ]
        .concat(),
    );
    dir.write("in/cut.crt", &ca.certificate().as_der()[..200]);
    dir.write("in/README.md", "notes");
    let (key, _) = dir.save("in/ca", &ca);
    #[cfg(unix)]
    std::os::unix::fs::symlink(dir.path("in"), dir.path("in/deep/loop")).unwrap();

    // The second import finds everything there already.
    for (added, already_present) in [(8, 0), (0, 8)] {
        let report = Import::new([dir.path("in"), dir.path("gone"), key.clone()])
            .run(&store)
            .await
            .unwrap();
        assert_eq!(report.added(), added);
        assert_eq!(report.already_present(), already_present);
        let mut reasons: Vec<_> = report
            .unreadable()
            .iter()
            .map(|error| error.to_string().replace(&dir.path(""), ""))
            .collect();
        reasons.sort();
        assert_eq!(
            reasons,
            [
                "gone: No such file or directory (os error 2)",
                "in/bundle.pem: the CERTIFICATE block is damaged or of an unknown kind",
                "in/ca.key: found no certificate or CRL",
                "in/cut.crt: the DER is damaged, cut short or of an unknown kind",
            ]
        );
    }
    fails(MemoryCertStore::from_path(dir.path("in")), "damaged");
}
