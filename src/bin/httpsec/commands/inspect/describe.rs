//! What `inspect` says of each item, in either form.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use data_encoding::HEXUPPER;
use tower_httpsec::cert_store::{CrlQuery, Query, SearchKey};
use tower_httpsec::httpsec::PeerId;
use tower_httpsec::httpsy::KeyId;
use tower_httpsec::pki::{Certificate, Crl, Item, PublicKey};
use x509_parser::prelude::{FromDer, ParsedExtension, X509Certificate};

/// RFC 5280 section 4.2.1.3, in the order of their bits.
const KEY_USAGES: [&str; 9] = [
    "digitalSignature",
    "nonRepudiation",
    "keyEncipherment",
    "dataEncipherment",
    "keyAgreement",
    "keyCertSign",
    "cRLSign",
    "encipherOnly",
    "decipherOnly",
];

pub(super) struct Description {
    pub(super) title: &'static str,
    pub(super) fields: Vec<Field>,
}

pub(super) struct Field {
    pub(super) label: &'static str,
    /// Its name in JSON.
    pub(super) key: &'static str,
    pub(super) value: Value,
}

pub(super) enum Value {
    Absent,
    Text(String),
    List(Vec<String>),
    Time(SystemTime),
    Count(usize),
    Flag(bool),
}

impl Description {
    pub(super) fn of(item: &Item) -> Self {
        let (title, fields) = match item {
            Item::Certificate(found) => ("certificate", certificate(found)),
            Item::PublicKey(found) => ("public key", key(found)),
            Item::PrivateKey(found) => ("private key", key(found.public_key())),
            Item::Crl(found) => ("CRL", crl(found)),
            _ => ("something else", Vec::new()),
        };
        Self { title, fields }
    }
}

fn certificate(certificate: &Certificate) -> Vec<Field> {
    let (_, parsed) =
        X509Certificate::from_der(certificate.as_der()).expect("it parsed when it was read");
    let start = Duration::from_secs(
        parsed
            .validity()
            .not_before
            .timestamp()
            .try_into()
            .unwrap_or(0),
    );
    // As OpenSSL prints it, without the octet that keeps it positive.
    let serial = parsed.raw_serial();
    let serial = serial
        .strip_prefix(&[0])
        .filter(|rest| !rest.is_empty())
        .unwrap_or(serial);
    let mut fields = vec![
        field("id", "ids", list(PeerId::named_by(certificate))),
        field("subject", "subject", text(certificate.subject())),
        field("issuer", "issuer", text(certificate.issuer())),
        field("serial", "serial", text(HEXUPPER.encode(serial))),
        field("starts", "not_before", Value::Time(UNIX_EPOCH + start)),
        field("expires", "not_after", Value::Time(certificate.not_after())),
        field("CA", "is_ca", Value::Flag(certificate.is_ca())),
    ];
    fields.extend(usages(&parsed));
    fields.extend(key(certificate.public_key()));
    fields.push(field(
        "search key",
        "search_keys",
        list(Query::all_for(certificate)),
    ));
    fields
}

/// Absent means that the certificate sets no limit.
fn usages(certificate: &X509Certificate<'_>) -> [Field; 2] {
    let (mut basic, mut extended) = (Value::Absent, Value::Absent);
    for extension in certificate.extensions() {
        match extension.parsed_extension() {
            ParsedExtension::KeyUsage(usage) => {
                basic = list(
                    (0..)
                        .zip(KEY_USAGES)
                        .filter(|(bit, _)| usage.flags >> bit & 1 == 1)
                        .map(|(_, name)| name),
                );
            }
            ParsedExtension::ExtendedKeyUsage(usage) => {
                let known = [
                    (usage.any, "anyExtendedKeyUsage"),
                    (usage.server_auth, "serverAuth"),
                    (usage.client_auth, "clientAuth"),
                    (usage.code_signing, "codeSigning"),
                    (usage.email_protection, "emailProtection"),
                    (usage.time_stamping, "timeStamping"),
                    (usage.ocsp_signing, "OCSPSigning"),
                ];
                let known = known
                    .into_iter()
                    .filter(|(is_set, _)| *is_set)
                    .map(|(_, name)| name.to_owned());
                extended = list(known.chain(usage.other.iter().map(|id| id.to_id_string())));
            }
            _ => {}
        }
    }
    [
        field("key usage", "key_usages", basic),
        field("extended usage", "extended_key_usages", extended),
    ]
}

fn crl(crl: &Crl) -> Vec<Field> {
    vec![
        field("issuer", "issuer", text(crl.issuer())),
        field("issued", "this_update", Value::Time(crl.this_update())),
        field(
            "expires",
            "next_update",
            crl.next_update().map_or(Value::Absent, Value::Time),
        ),
        field("number", "number", crl.number().map_or(Value::Absent, text)),
        field("entries", "entries", Value::Count(crl.entry_count())),
        field("delta", "is_delta", Value::Flag(crl.is_delta())),
        field("search key", "search_keys", list(CrlQuery::all_for(crl))),
        field(
            "to remove",
            "to_remove",
            text(Query::CertHash(SearchKey::of(crl.as_der()))),
        ),
    ]
}

fn key(key: &PublicKey) -> Vec<Field> {
    vec![
        field("key type", "key_type", text(key.kind())),
        field("fingerprint", "fingerprint", text(key.fingerprint())),
        field("key-id", "key_id", text(KeyId::sha256(key))),
        field("key-id (SHA-1)", "key_id_sha1", text(KeyId::sha1(key))),
    ]
}

fn field(label: &'static str, key: &'static str, value: Value) -> Field {
    Field { label, key, value }
}

fn text(value: impl ToString) -> Value {
    Value::Text(value.to_string())
}

fn list(values: impl IntoIterator<Item: ToString>) -> Value {
    Value::List(values.into_iter().map(|value| value.to_string()).collect())
}
