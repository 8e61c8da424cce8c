//! Tells what a DER value or a PEM block is, and reads it.
//!
//! The shape of the value decides. DER has no label, and that of a PEM block may be wrong.

use const_oid::db::rfc5911::ID_SIGNED_DATA;
use der::asn1::BitStringRef;
use der::{Encode, Tag};
use zeroize::Zeroizing;

use super::asn1::{self, Element};
use super::item::{Found, Secrets};
use super::{
    Certificate, Crl, Error, ErrorKind, Item, PrivateKey, PublicKey, encrypted, private_key,
};
use crate::error::Escaped;

// The tag numbers of fields of a `SignedData` (RFC 5652 section 5.1).
const PKCS7_CERTIFICATES: u32 = 0;
const PKCS7_CRLS: u32 = 1;

/// Reads one `-----BEGIN` to `-----END` block, however it is wrapped and indented.
pub(super) fn from_pem(block: &str, secrets: Secrets<'_>) -> Found {
    let label = block
        .trim_start_matches("-----BEGIN ")
        .split("-----")
        .next()
        .unwrap_or_default();

    // OpenSSL writes curve parameters and certificate requests into the same files as keys.
    let is_of_no_use = label.ends_with("PARAMETERS") || label.ends_with("REQUEST");
    let is_unwanted = label.ends_with("PRIVATE KEY") && !secrets.wants_private_keys;
    if is_of_no_use || is_unwanted {
        return Vec::new();
    }

    let der = match decode_pem(block, label) {
        Ok(der) => der,
        Err(error) => return vec![Err(error)],
    };
    if label == "TRUSTED CERTIFICATE" {
        return vec![Certificate::from_trusted_der(&der).map(Item::Certificate)];
    }
    from_der(&der, secrets)
        .unwrap_or_else(|| vec![Err(bad_block(label, "is damaged or of an unknown kind"))])
}

/// The DER in a PEM block.
fn decode_pem(block: &str, label: &str) -> Result<Zeroizing<Vec<u8>>, Error> {
    if label.starts_with("OPENSSH") {
        return Err(openssh_error());
    }
    if block.contains("Proc-Type:") {
        let message = "the key has OpenSSL's legacy encryption; convert it with `openssl pkcs8 -topk8 -in FILE`";
        return Err(Error::new(ErrorKind::Unsupported, message));
    }

    // The parser would take a blank line for the end of a header section, so lines are joined.
    let joined = Zeroizing::new(block.replace(['\r', '\n'], ""));
    match pem::parse(&*joined) {
        Ok(parsed) => Ok(Zeroizing::new(parsed.into_contents())),
        Err(_) if !block.contains("-----END ") => {
            Err(bad_block(label, "has no END line; it was cut short"))
        }
        Err(_) => Err(bad_block(label, "is not valid PEM")),
    }
}

fn bad_block(label: &str, cause: &str) -> Error {
    Error::malformed(format_args!("the {} block {cause}", Escaped(label)))
}

/// Reads one DER value, or several in a row. Returns `None` if any is of no known kind.
pub(super) fn from_der(input: &[u8], secrets: Secrets<'_>) -> Option<Found> {
    let values = asn1::elements(input)?;
    if values.is_empty() {
        return None;
    }
    let mut found = Vec::new();
    for value in values {
        found.extend(read_value(&value, secrets)?);
    }
    Some(found)
}

fn read_value(value: &Element<'_>, secrets: Secrets<'_>) -> Option<Found> {
    if !value.is(Tag::Sequence) {
        return None;
    }
    let fields = value.children()?;
    let der = value.raw;

    let item = match Format::of(&fields)? {
        Format::Certificate => Certificate::from_der(der).map(Item::Certificate),
        Format::Crl => Crl::from_der(der.to_vec()).map(Item::Crl),
        Format::PublicKey => PublicKey::from_der(der).map(Item::PublicKey),
        Format::RsaPublicKey => PublicKey::from_der(&rsa_spki(der)?).map(Item::PublicKey),
        Format::Pkcs7 => return read_pkcs7(&fields),
        Format::Pkcs12 => match encrypted::pkcs12(der, secrets) {
            Ok(found) => return Some(found),
            Err(error) => Err(error),
        },
        Format::PrivateKey(_) if !secrets.wants_private_keys => return Some(Vec::new()),
        Format::PrivateKey(format) => format.read(der, secrets.password).map(Item::PrivateKey),
    };
    Some(vec![item])
}

/// The kinds of DER value that can be read.
enum Format {
    Certificate,
    Crl,
    /// A `SubjectPublicKeyInfo`.
    PublicKey,
    /// The bare `RSAPublicKey` of PKCS #1.
    RsaPublicKey,
    PrivateKey(KeyFormat),
    Pkcs7,
    Pkcs12,
}

enum KeyFormat {
    Pkcs1,
    Pkcs8,
    EncryptedPkcs8,
    Sec1,
}

impl Format {
    /// Tells the format by the types of the `fields` of the outer SEQUENCE.
    ///
    /// The order of the tests matters, since PKCS #8 opens as PKCS #12 does.
    fn of(fields: &[Element<'_>]) -> Option<Self> {
        use Tag::{BitString, Integer, ObjectIdentifier, OctetString, Sequence};

        let starts_with = |tags: &[Tag]| {
            tags.len() <= fields.len() && tags.iter().zip(fields).all(|(tag, field)| field.is(*tag))
        };
        let format = if starts_with(&[Sequence, Sequence, BitString]) {
            // A CRL has a date among its signed fields. A certificate's dates are nested deeper.
            if fields[0].children()?.iter().any(Element::is_time) {
                Self::Crl
            } else {
                Self::Certificate
            }
        } else if starts_with(&[Sequence, BitString]) {
            Self::PublicKey
        } else if starts_with(&[ObjectIdentifier]) {
            Self::Pkcs7
        } else if starts_with(&[Integer, Sequence, OctetString]) {
            Self::PrivateKey(KeyFormat::Pkcs8)
        } else if starts_with(&[Integer, Sequence]) {
            Self::Pkcs12
        } else if starts_with(&[Sequence, OctetString]) {
            Self::PrivateKey(KeyFormat::EncryptedPkcs8)
        } else if starts_with(&[Integer, OctetString]) {
            Self::PrivateKey(KeyFormat::Sec1)
        } else if starts_with(&[Integer; 9]) {
            Self::PrivateKey(KeyFormat::Pkcs1)
        } else if starts_with(&[Integer; 2]) && fields.len() == 2 {
            Self::RsaPublicKey
        } else {
            return None;
        };
        Some(format)
    }
}

impl KeyFormat {
    fn read(self, der: &[u8], password: Option<&str>) -> Result<PrivateKey, Error> {
        match self {
            Self::Pkcs1 => PrivateKey::from_pkcs1(der),
            Self::Pkcs8 => PrivateKey::from_pkcs8(der),
            Self::EncryptedPkcs8 => encrypted::pkcs8(der, password),
            Self::Sec1 => PrivateKey::from_sec1(der),
        }
    }
}

/// Wraps a bare RSA public key in a `SubjectPublicKeyInfo`.
fn rsa_spki(key: &[u8]) -> Option<Vec<u8>> {
    let spki = pkcs8::SubjectPublicKeyInfoRef {
        algorithm: private_key::RSA,
        subject_public_key: BitStringRef::from_bytes(key).ok()?,
    };
    spki.to_der().ok()
}

/// The certificates and CRLs of a `ContentInfo`, which must hold a `SignedData`.
fn read_pkcs7(content_info: &[Element<'_>]) -> Option<Found> {
    let [content_type, content] = content_info else {
        return None;
    };
    if content_type.content != ID_SIGNED_DATA.as_bytes() {
        return None;
    }

    let mut found = Vec::new();
    for field in asn1::fields(content.content)? {
        if field.is_context(PKCS7_CERTIFICATES) {
            for value in field.children()? {
                found.push(Certificate::from_der(value.raw).map(Item::Certificate));
            }
        } else if field.is_context(PKCS7_CRLS) {
            for value in field.children()? {
                found.push(Crl::from_der(value.raw.to_vec()).map(Item::Crl));
            }
        }
    }
    Some(found)
}

pub(super) fn openssh_error() -> Error {
    let message = "this is an OpenSSH key. Make a new key with `httpsec keygen ID` or, if it is RSA or ECDSA, convert a \
                   copy with `ssh-keygen -p -m PKCS8 -f COPY` (a public key with `ssh-keygen -e -m PKCS8 -f FILE`)";
    Error::new(ErrorKind::Unsupported, message)
}
