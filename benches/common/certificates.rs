//! Many certificates, quickly.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::Path;
use std::sync::LazyLock;

use rcgen::{CertificateParams, DnType, KeyIdMethod, KeyPair, SanType};
use tower_httpsec::cert_store::{Import, SqliteCertStore};
use tower_httpsec::pki::Certificate;

const MARK: &str = "########";

/// RSA-2048, with a name, a DNS name, an address and a key identifier: nine search keys.
static TEMPLATE: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut params = CertificateParams::new([format!("{MARK}.example.com")]).unwrap();
    params.subject_alt_names.push(SanType::Rfc822Name(
        format!("{MARK}@example.com").try_into().unwrap(),
    ));
    params.distinguished_name.push(DnType::CommonName, MARK);
    params.serial_number = Some(MARK.as_bytes().to_vec().into());
    params.key_identifier_method = KeyIdMethod::PreSpecified(MARK.into());
    params.is_ca = rcgen::IsCa::ExplicitNoCa;
    let key = || {
        KeyPair::from_pem(
            &super::exchange::identity("bob")
                .credentials()
                .unwrap()
                .private_key()
                .to_pem(),
        )
        .unwrap()
    };
    let issuer = rcgen::Issuer::new(CertificateParams::default(), key());
    params.signed_by(&key(), &issuer).unwrap().der().to_vec()
});

pub(crate) fn name(index: u64) -> String {
    format!("{index:08}")
}

/// Its signature does not hold, which a store does not look at.
pub(crate) fn der(index: u64) -> Vec<u8> {
    let mut der = TEMPLATE.clone();
    for at in memchr::memmem::find_iter(&TEMPLATE, MARK) {
        der[at..at + MARK.len()].copy_from_slice(name(index).as_bytes());
    }
    der
}

pub(crate) fn write_pem(path: &Path, count: u64) {
    let mut file = BufWriter::new(File::create(path).unwrap());
    (0..count).for_each(|index| {
        file.write_all(
            Certificate::from_der(&der(index))
                .unwrap()
                .to_pem()
                .as_bytes(),
        )
        .unwrap()
    });
    file.into_inner().unwrap().sync_all().unwrap();
}

pub(crate) fn import(pem: &Path, database: &Path, count: u64) {
    let report = super::runtime()
        .block_on(Import::new([pem]).run(&SqliteCertStore::open(database).unwrap()))
        .unwrap();
    assert_eq!(report.added() as u64, count);
}
