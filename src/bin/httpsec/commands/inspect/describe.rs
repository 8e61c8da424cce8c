//! The fields that `inspect` shows for each kind of item, whether as text or as JSON.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use data_encoding::HEXUPPER;
use tower_httpsec::cert_store::{CrlQuery, Query, SearchKey};
use tower_httpsec::httpsec::PeerId;
use tower_httpsec::httpsy::KeyId;
use tower_httpsec::pki::{Certificate, Crl, Item, PublicKey};
use x509_parser::prelude::{ExtendedKeyUsage, FromDer, KeyUsage, ParsedExtension, X509Certificate};

/// The names of the key usages, in the order of their bits (RFC 5280 section 4.2.1.3).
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

/// All that is shown of one item.
pub(super) struct Description {
    /// The kind of item, such as `public key`.
    pub(super) title: &'static str,
    pub(super) fields: Vec<Field>,
}

pub(super) struct Field {
    /// The field's name in text.
    pub(super) label: &'static str,
    pub(super) json_key: &'static str,
    pub(super) value: Value,
}

pub(super) enum Value {
    /// It has no line in text, and is `null` in JSON.
    Absent,
    Text(String),
    /// It has a line for each entry in text.
    List(Vec<String>),
    Time(SystemTime),
    Count(usize),
    Flag(bool),
}

impl Description {
    pub(super) fn of(item: &Item) -> Self {
        let (title, fields) = match item {
            Item::Certificate(found) => ("certificate", certificate_fields(found)),
            Item::PublicKey(found) => ("public key", key_fields(found)),
            Item::PrivateKey(found) => ("private key", key_fields(found.public_key())),
            Item::Crl(found) => ("CRL", crl_fields(found)),
            _ => ("something else", Vec::new()),
        };
        Self { title, fields }
    }
}

fn certificate_fields(certificate: &Certificate) -> Vec<Field> {
    // The library's type does not give the serial number, the start or the usages.
    let (_, parsed) =
        X509Certificate::from_der(certificate.as_der()).expect("it parsed when it was read");

    let mut fields = vec![
        field("id", "ids", list(PeerId::named_by(certificate))),
        field("subject", "subject", text(certificate.subject())),
        field("issuer", "issuer", text(certificate.issuer())),
        field("serial", "serial", text(serial_in_hex(&parsed))),
        field("starts", "not_before", Value::Time(not_before(&parsed))),
        field("expires", "not_after", Value::Time(certificate.not_after())),
        field("CA", "is_ca", Value::Flag(certificate.is_ca())),
    ];
    fields.extend(usage_fields(&parsed));
    fields.extend(key_fields(certificate.public_key()));
    let search_keys = list(Query::all_for(certificate));
    fields.push(field("search key", "search_keys", search_keys));
    fields
}

/// The serial number as OpenSSL prints it, without the zero octet that keeps it positive in DER.
fn serial_in_hex(certificate: &X509Certificate<'_>) -> String {
    match certificate.raw_serial() {
        [0, rest @ ..] if !rest.is_empty() => HEXUPPER.encode(rest),
        serial => HEXUPPER.encode(serial),
    }
}

/// When the certificate starts to be valid. A time before 1970 is shown as the start of that year.
fn not_before(certificate: &X509Certificate<'_>) -> SystemTime {
    let timestamp = certificate.validity().not_before.timestamp();
    UNIX_EPOCH + Duration::from_secs(timestamp.try_into().unwrap_or(0))
}

/// The key usages and the extended ones. Either is absent if the certificate sets no such limit.
fn usage_fields(certificate: &X509Certificate<'_>) -> [Field; 2] {
    let mut basic = Value::Absent;
    let mut extended = Value::Absent;
    for extension in certificate.extensions() {
        match extension.parsed_extension() {
            ParsedExtension::KeyUsage(usage) => basic = list(usage_names(usage)),
            ParsedExtension::ExtendedKeyUsage(usage) => {
                extended = list(extended_usage_names(usage))
            }
            _ => {}
        }
    }
    [
        field("key usage", "key_usages", basic),
        field("extended usage", "extended_key_usages", extended),
    ]
}

fn usage_names(usage: &KeyUsage) -> Vec<&'static str> {
    let mut names = Vec::new();
    for (bit, name) in KEY_USAGES.into_iter().enumerate() {
        if usage.flags & (1 << bit) != 0 {
            names.push(name);
        }
    }
    names
}

/// The usages that have a name (RFC 5280 section 4.2.1.12), and then the OIDs of any others.
fn extended_usage_names(usage: &ExtendedKeyUsage<'_>) -> Vec<String> {
    let known = [
        (usage.any, "anyExtendedKeyUsage"),
        (usage.server_auth, "serverAuth"),
        (usage.client_auth, "clientAuth"),
        (usage.code_signing, "codeSigning"),
        (usage.email_protection, "emailProtection"),
        (usage.time_stamping, "timeStamping"),
        (usage.ocsp_signing, "OCSPSigning"),
    ];
    let mut names = Vec::new();
    for (is_set, name) in known {
        if is_set {
            names.push(name.to_owned());
        }
    }
    names.extend(usage.other.iter().map(|oid| oid.to_id_string()));
    names
}

fn crl_fields(crl: &Crl) -> Vec<Field> {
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
        // The query by which `httpsec store remove` takes this CRL out of a store.
        field(
            "to remove",
            "to_remove",
            text(Query::CertHash(SearchKey::of(crl.as_der()))),
        ),
    ]
}

fn key_fields(key: &PublicKey) -> Vec<Field> {
    vec![
        field("key type", "key_type", text(key.kind())),
        field("fingerprint", "fingerprint", text(key.fingerprint())),
        field("key-id", "key_id", text(KeyId::sha256(key))),
        field("key-id (SHA-1)", "key_id_sha1", text(KeyId::sha1(key))),
    ]
}

fn field(label: &'static str, json_key: &'static str, value: Value) -> Field {
    Field {
        label,
        json_key,
        value,
    }
}

fn text(value: impl ToString) -> Value {
    Value::Text(value.to_string())
}

fn list(values: impl IntoIterator<Item: ToString>) -> Value {
    Value::List(values.into_iter().map(|value| value.to_string()).collect())
}
