//! CRLs of the kinds that rcgen does not write.

use const_oid::ObjectIdentifier;
use const_oid::db::{rfc4519, rfc5280, rfc5912};
use rcgen::{KeyPair, SigningKey};
use tower_httpsec::pki::{Certificate, Credentials, Crl};
use x509_parser::extensions::ParsedExtension;

// Identifier octets.
const BOOLEAN: u8 = 0x01;
const INTEGER: u8 = 0x02;
const BIT_STRING: u8 = 0x03;
const OCTET_STRING: u8 = 0x04;
const NULL: u8 = 0x05;
const OID: u8 = 0x06;
const ENUMERATED: u8 = 0x0a;
const PRINTABLE_STRING: u8 = 0x13;
const UTC_TIME: u8 = 0x17;
const GENERALIZED_TIME: u8 = 0x18;
pub(super) const SEQUENCE: u8 = 0x30;
const SET: u8 = 0x31;
const KEY_IDENTIFIER: u8 = 0x80;
const URI: u8 = 0x86;
/// The tag `[0]` of a field that holds other values.
pub(super) const CONTEXT_0: u8 = 0xa0;

// Reasons for revoking.
pub(super) const COMPROMISE: u8 = 1;
pub(super) const HOLD: u8 = 6;
pub(super) const REMOVE: u8 = 8;

// Fields of an issuing distribution point, for `Draft::scope`.
pub(super) const ONLY_LEAVES: &[u8] = &[0x81, 1, 255];
pub(super) const ONLY_CAS: &[u8] = &[0x82, 1, 255];
pub(super) const ONLY_COMPROMISE: &[u8] = &[0x83, 2, 5, 0x60];
pub(super) const OTHER_REASONS: &[u8] = &[0x83, 3, 7, 0x1f, 0x80];
pub(super) const INDIRECT: &[u8] = &[0x84, 1, 255];

const UNKNOWN_EXTENSION: ObjectIdentifier = ObjectIdentifier::new_unwrap("2.5.29.99");

/// A CRL that is yet to be signed. It is written byte by byte, so that a test can make it wrong.
pub(super) struct Draft<'a> {
    signer: &'a Credentials,
    /// The issuer's name, in DER.
    pub(super) issuer: Vec<u8>,
    this_update: String,
    next_update: String,
    /// The encoded entries, in a row.
    pub(super) entries: Vec<u8>,
    /// The encoded extensions, in a row.
    extensions: Vec<u8>,
}

impl<'a> Draft<'a> {
    /// A CRL from 2020 that lasts until 2999. It is of version 1 until it is given an extension.
    pub(super) fn bare(signer: &'a Credentials) -> Self {
        Self {
            signer,
            issuer: parsed(signer.certificate()).subject().as_raw().to_vec(),
            this_update: "20200101000000Z".into(),
            next_update: "29990101000000Z".into(),
            entries: Vec::new(),
            extensions: Vec::new(),
        }
    }

    /// A CRL with the signer's key identifier and a `number`, which is also its day in January
    /// 2020.
    pub(super) fn new(signer: &'a Credentials, number: u8) -> Self {
        let certificate = parsed(signer.certificate());
        let key_id = certificate.extensions().iter().find_map(|extension| {
            match extension.parsed_extension() {
                ParsedExtension::SubjectKeyIdentifier(id) => Some(id.0),
                _ => None,
            }
        });
        let authority = der(SEQUENCE, &[&der(KEY_IDENTIFIER, &[key_id.unwrap()])]);
        Self::bare(signer)
            .issued(&format!("202001{number:02}000000Z"))
            .with(extension(
                rfc5280::ID_CE_AUTHORITY_KEY_IDENTIFIER,
                &authority,
            ))
            .with(extension(rfc5280::ID_CE_CRL_NUMBER, &[INTEGER, 1, number]))
    }

    pub(super) fn issued(mut self, time: &str) -> Self {
        self.this_update = time.into();
        self
    }

    pub(super) fn expired(mut self) -> Self {
        self.next_update = "20210101000000Z".into();
        self
    }

    pub(super) fn delta_on(self, base: u8) -> Self {
        self.with(critical_extension(
            rfc5280::ID_CE_DELTA_CRL_INDICATOR,
            &[INTEGER, 1, base],
        ))
    }

    /// Adds an issuing distribution point with these fields.
    pub(super) fn scope(self, fields: &[u8]) -> Self {
        let point = der(SEQUENCE, &[fields]);
        self.with(critical_extension(
            rfc5280::ID_CE_ISSUING_DISTRIBUTION_POINT,
            &point,
        ))
    }

    /// Limits the CRL to the certificates that name `url` as a distribution point.
    pub(super) fn at(self, url: &str) -> Self {
        let full_name = der(CONTEXT_0, &[&der(URI, &[url.as_bytes()])]);
        self.scope(&der(CONTEXT_0, &[&full_name]))
    }

    /// Makes the CRL unusable, with a critical extension that nobody knows.
    pub(super) fn flawed(self) -> Self {
        self.with(unknown_critical_extension())
    }

    /// Makes the CRL larger by more than `len` bytes, which mean nothing.
    pub(super) fn padded(self, len: usize) -> Self {
        self.with(extension(UNKNOWN_EXTENSION, &vec![0; len]))
    }

    fn with(mut self, extension: Vec<u8>) -> Self {
        self.extensions.extend(extension);
        self
    }

    pub(super) fn listing(self, certificate: &Certificate) -> Self {
        self.entry(parsed(certificate).raw_serial(), &[])
    }

    pub(super) fn listing_for(self, reason: u8, certificate: &Certificate) -> Self {
        let reason = extension(rfc5280::ID_CE_CRL_REASONS, &[ENUMERATED, 1, reason]);
        self.entry(parsed(certificate).raw_serial(), &reason)
    }

    /// Adds an entry for `serial`, with the encoded `extensions` if there are any.
    pub(super) fn entry(mut self, serial: &[u8], extensions: &[u8]) -> Self {
        let serial = der(INTEGER, &[serial]);
        let date = der(UTC_TIME, &[b"200101000000Z"]);
        let extensions = optional(SEQUENCE, extensions);
        self.entries
            .extend(der(SEQUENCE, &[&serial, &date, &extensions]));
        self
    }

    pub(super) fn sign(self) -> Crl {
        let key = KeyPair::from_pem(&self.signer.private_key().to_pem()).unwrap();
        let algorithm = if key.algorithm() == &rcgen::PKCS_ECDSA_P256_SHA256 {
            rfc5912::ECDSA_WITH_SHA_256
        } else {
            rfc5912::ECDSA_WITH_SHA_384
        };
        let algorithm = der(SEQUENCE, &[&oid(algorithm)]);
        let version: &[u8] = if self.extensions.is_empty() {
            &[]
        } else {
            &[INTEGER, 1, 1]
        };

        let content = der(
            SEQUENCE,
            &[
                version,
                &algorithm,
                &self.issuer,
                &der(GENERALIZED_TIME, &[self.this_update.as_bytes()]),
                &der(GENERALIZED_TIME, &[self.next_update.as_bytes()]),
                &optional(SEQUENCE, &self.entries),
                &optional(CONTEXT_0, &optional(SEQUENCE, &self.extensions)),
            ],
        );
        let signature = der(BIT_STRING, &[&[0], &key.sign(&content).unwrap()]);
        Crl::from_der(der(SEQUENCE, &[&content, &algorithm, &signature])).unwrap()
    }
}

/// A name with only a common name, in a PrintableString where rcgen writes a UTF8String.
pub(super) fn printable_name(common_name: &str) -> Vec<u8> {
    let text = der(PRINTABLE_STRING, &[common_name.as_bytes()]);
    let attribute = der(SEQUENCE, &[&oid(rfc4519::CN), &text]);
    der(SEQUENCE, &[&der(SET, &[&attribute])])
}

pub(super) fn unknown_critical_extension() -> Vec<u8> {
    critical_extension(UNKNOWN_EXTENSION, &[NULL, 0])
}

fn extension(id: ObjectIdentifier, value: &[u8]) -> Vec<u8> {
    der(SEQUENCE, &[&oid(id), &der(OCTET_STRING, &[value])])
}

fn critical_extension(id: ObjectIdentifier, value: &[u8]) -> Vec<u8> {
    der(
        SEQUENCE,
        &[&oid(id), &[BOOLEAN, 1, 255], &der(OCTET_STRING, &[value])],
    )
}

pub(super) fn oid(id: ObjectIdentifier) -> Vec<u8> {
    der(OID, &[id.as_bytes()])
}

/// A value with this `content`, or nothing if that is empty.
fn optional(tag: u8, content: &[u8]) -> Vec<u8> {
    if content.is_empty() {
        return Vec::new();
    }
    der(tag, &[content])
}

/// A value whose content is `parts` in a row.
pub(super) fn der(tag: u8, parts: &[&[u8]]) -> Vec<u8> {
    use ::der::{Encode, Length};

    let content = parts.concat();
    let length = Length::try_from(content.len()).unwrap().to_der().unwrap();
    [&[tag], &length[..], &content].concat()
}

pub(super) fn parsed(certificate: &Certificate) -> x509_parser::certificate::X509Certificate<'_> {
    x509_parser::parse_x509_certificate(certificate.as_der())
        .unwrap()
        .1
}
