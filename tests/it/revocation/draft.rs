//! CRLs of the kinds that rcgen does not write.

use rcgen::{KeyPair, SigningKey};
use tower_httpsec::pki::{Certificate, Credentials, Crl};
use x509_parser::extensions::ParsedExtension;

pub(super) const COMPROMISE: u8 = 1;
pub(super) const HOLD: u8 = 6;
pub(super) const REMOVE: u8 = 8;

/// Issued in 2020 and never expiring, of version 1 until it is given an extension.
pub(super) struct Draft<'a> {
    signer: &'a Credentials,
    pub(super) issuer: Vec<u8>,
    dates: [String; 2],
    pub(super) entries: Vec<u8>,
    extensions: Vec<u8>,
}

impl<'a> Draft<'a> {
    pub(super) fn bare(signer: &'a Credentials) -> Self {
        let issuer = parsed(signer.certificate()).subject().as_raw().to_vec();
        let dates = ["20200101000000Z".into(), "29990101000000Z".into()];
        Self {
            signer,
            issuer,
            dates,
            entries: Vec::new(),
            extensions: Vec::new(),
        }
    }

    /// With the signer's key identifier. A higher `number` is a newer one.
    pub(super) fn new(signer: &'a Credentials, number: u8) -> Self {
        let certificate = parsed(signer.certificate());
        let key_id = certificate.extensions().iter().find_map(|extension| {
            match extension.parsed_extension() {
                ParsedExtension::SubjectKeyIdentifier(id) => Some(id.0),
                _ => None,
            }
        });
        let draft = Self::bare(signer).issued(&format!("202001{number:02}000000Z"));
        draft
            .with(35, false, &der(0x30, &[&der(0x80, &[key_id.unwrap()])]))
            .with(20, false, &[2, 1, number])
    }

    pub(super) fn issued(mut self, time: &str) -> Self {
        self.dates[0] = time.into();
        self
    }

    pub(super) fn expires(mut self, time: &str) -> Self {
        self.dates[1] = time.into();
        self
    }

    pub(super) fn expired(self) -> Self {
        self.expires("20210101000000Z")
    }

    pub(super) fn delta_on(self, base: u8) -> Self {
        self.with(27, true, &[2, 1, base])
    }

    /// An issuing distribution point with these fields.
    pub(super) fn scope(self, fields: &[u8]) -> Self {
        self.with(28, true, &der(0x30, &[fields]))
    }

    pub(super) fn at(self, url: &str) -> Self {
        self.scope(&der(0xa0, &[&der(0xa0, &[&der(0x86, &[url.as_bytes()])])]))
    }

    /// The extension 2.5.29.`id`.
    pub(super) fn with(mut self, id: u8, is_critical: bool, value: &[u8]) -> Self {
        self.extensions.extend(extension(id, is_critical, value));
        self
    }

    pub(super) fn listing(self, certificate: &Certificate) -> Self {
        self.entry(parsed(certificate).raw_serial(), &[])
    }

    pub(super) fn listing_for(self, reason: u8, certificate: &Certificate) -> Self {
        self.entry(
            parsed(certificate).raw_serial(),
            &der(0x30, &[&extension(21, false, &[10, 1, reason])]),
        )
    }

    pub(super) fn entry(mut self, serial: &[u8], extensions: &[u8]) -> Self {
        self.entries.extend(der(
            0x30,
            &[&der(2, &[serial]), b"\x17\x0d200101000000Z", extensions],
        ));
        self
    }

    pub(super) fn sign(self) -> Crl {
        let key = KeyPair::from_pem(&self.signer.private_key().to_pem()).unwrap();
        // ECDSA with SHA-256 or SHA-384.
        let hash = if key.algorithm() == &rcgen::PKCS_ECDSA_P256_SHA256 {
            2
        } else {
            3
        };
        let algorithm = [0x30, 10, 6, 8, 42, 134, 72, 206, 61, 4, 3, hash];
        let unless_empty = |content: &[u8], value: Vec<u8>| {
            if content.is_empty() {
                Vec::new()
            } else {
                value
            }
        };
        let [start, end] = self.dates.map(|time| der(0x18, &[time.as_bytes()]));
        let version = unless_empty(&self.extensions, vec![2, 1, 1]);
        let entries = unless_empty(&self.entries, der(0x30, &[&self.entries]));
        let extensions = unless_empty(
            &self.extensions,
            der(0xa0, &[&der(0x30, &[&self.extensions])]),
        );
        let list = der(
            0x30,
            &[
                &version,
                &algorithm,
                &self.issuer,
                &start,
                &end,
                &entries,
                &extensions,
            ],
        );
        let signature = key.sign(&list).unwrap();
        Crl::from_der(der(
            0x30,
            &[&list, &algorithm, &der(3, &[&[0], &signature])],
        ))
        .unwrap()
    }
}

pub(super) fn extension(id: u8, is_critical: bool, value: &[u8]) -> Vec<u8> {
    der(
        0x30,
        &[
            &[6, 3, 85, 29, id],
            if is_critical { &[1, 1, 255] } else { &[] },
            &der(4, &[value]),
        ],
    )
}

pub(super) fn der(tag: u8, parts: &[&[u8]]) -> Vec<u8> {
    let content = parts.concat();
    let digits: Vec<_> = content
        .len()
        .to_be_bytes()
        .into_iter()
        .skip_while(|digit| *digit == 0)
        .collect();
    match content.len() {
        len @ ..128 => [&[tag, len as u8], &content[..]].concat(),
        _ => [&[tag, 0x80 | digits.len() as u8], &digits[..], &content].concat(),
    }
}

pub(super) fn parsed(certificate: &Certificate) -> x509_parser::certificate::X509Certificate<'_> {
    x509_parser::parse_x509_certificate(certificate.as_der())
        .unwrap()
        .1
}
