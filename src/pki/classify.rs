//! Tells what a DER value or a PEM block is.

use const_oid::db::rfc5911::ID_SIGNED_DATA;
use der::asn1::BitStringRef;
use der::{Encode, Tag};
use zeroize::Zeroizing;

use super::asn1::{self, Element};
use super::item::{Found, Secrets};
use super::{
    Certificate, Crl, Error, ErrorKind, Item, PrivateKey, PublicKey, encrypted, private_key,
};

/// Reads one `-----BEGIN` to `-----END` block, however it is wrapped and indented.
pub(super) fn from_pem(block: &str, secrets: Secrets<'_>) -> Found {
    let label = block
        .trim_start_matches("-----BEGIN ")
        .split("-----")
        .next()
        .unwrap_or_default();
    let is_private = label.ends_with("PRIVATE KEY");
    if (is_private && !secrets.wanted)
        || label.ends_with("PARAMETERS")
        || label.ends_with("REQUEST")
    {
        return Vec::new();
    }
    if label.starts_with("OPENSSH") {
        return vec![Err(openssh())];
    }
    if block.contains("Proc-Type:") {
        let message = "the key has OpenSSL's legacy encryption; convert it with `openssl pkcs8 -topk8 -in FILE`";
        return vec![Err(Error::new(ErrorKind::Unsupported, message))];
    }
    // A blank line would end a header section, which these blocks do not have.
    let flat = Zeroizing::new(block.replace(['\r', '\n'], ""));
    let label = crate::error::Escaped(label);
    let der = match pem::parse(&*flat) {
        Ok(block) => Zeroizing::new(block.into_contents()),
        Err(_) if !block.contains("-----END ") => {
            return vec![Err(Error::malformed(format_args!(
                "the {label} block has no END line; it was cut short"
            )))];
        }
        Err(_) => {
            return vec![Err(Error::malformed(format_args!(
                "the {label} block is not valid PEM"
            )))];
        }
    };
    if label.0 == "TRUSTED CERTIFICATE" {
        return vec![Certificate::from_trusted_der(&der).map(Item::Certificate)];
    }
    from_der(&der, secrets).unwrap_or_else(|| {
        vec![Err(Error::malformed(format_args!(
            "the {label} block is damaged or of an unknown kind"
        )))]
    })
}

/// Reads DER values, one or several in a row. `None` if the input is nothing known.
pub(super) fn from_der(input: &[u8], secrets: Secrets<'_>) -> Option<Found> {
    let values = asn1::elements(input).filter(|values| !values.is_empty())?;
    let found: Option<Vec<Found>> = values
        .iter()
        .map(|value| classify(value, secrets))
        .collect();
    Some(found?.into_iter().flatten().collect())
}

/// Goes by the shape of the outer SEQUENCE, since files have no label or a wrong one.
fn classify(value: &Element<'_>, secrets: Secrets<'_>) -> Option<Found> {
    use Tag as T;
    let fields = value.children().filter(|_| value.is(T::Sequence))?;
    let starts = |tags: &[Tag]| {
        tags.len() <= fields.len() && tags.iter().zip(&fields).all(|(tag, field)| field.is(*tag))
    };
    let private = |read: &dyn Fn() -> Result<PrivateKey, Error>| match secrets.wanted {
        true => vec![read().map(Item::PrivateKey)],
        false => Vec::new(),
    };
    let raw = value.raw;
    Some(if starts(&[T::Sequence, T::Sequence, T::BitString]) {
        let is_crl = fields[0]
            .children()?
            .iter()
            .any(|field| field.is(T::UtcTime) || field.is(T::GeneralizedTime));
        vec![if is_crl {
            Crl::from_der(raw.to_vec()).map(Item::Crl)
        } else {
            Certificate::from_der(raw).map(Item::Certificate)
        }]
    } else if starts(&[T::Sequence, T::BitString]) {
        vec![PublicKey::from_der(raw).map(Item::PublicKey)]
    } else if starts(&[T::ObjectIdentifier]) {
        pkcs7(&fields)?
    } else if starts(&[T::Integer, T::Sequence, T::OctetString]) {
        private(&|| PrivateKey::from_pkcs8(raw))
    } else if starts(&[T::Integer, T::Sequence]) {
        encrypted::pkcs12(raw, secrets).unwrap_or_else(|error| vec![Err(error)])
    } else if starts(&[T::Sequence, T::OctetString]) {
        private(&|| encrypted::pkcs8(raw, secrets.password))
    } else if starts(&[T::Integer, T::OctetString]) {
        private(&|| PrivateKey::from_sec1(raw))
    } else if starts(&[T::Integer; 9]) {
        private(&|| PrivateKey::from_pkcs1(raw))
    } else if starts(&[T::Integer; 2]) && fields.len() == 2 {
        let subject_public_key = BitStringRef::from_bytes(raw).ok()?;
        let spki = pkcs8::SubjectPublicKeyInfoRef {
            algorithm: private_key::RSA,
            subject_public_key,
        };
        vec![PublicKey::from_der(&spki.to_der().ok()?).map(Item::PublicKey)]
    } else {
        return None;
    })
}

/// The certificates and CRLs of a `SignedData` (RFC 5652 section 5.1).
fn pkcs7(content_info: &[Element<'_>]) -> Option<Found> {
    let [kind, content] = content_info else {
        return None;
    };
    let mut found = Vec::new();
    for field in
        asn1::fields(content.content).filter(|_| kind.content == ID_SIGNED_DATA.as_bytes())?
    {
        if field.is_context(0) {
            found.extend(
                field
                    .children()?
                    .iter()
                    .map(|value| Certificate::from_der(value.raw).map(Item::Certificate)),
            );
        } else if field.is_context(1) {
            found.extend(
                field
                    .children()?
                    .iter()
                    .map(|value| Crl::from_der(value.raw.to_vec()).map(Item::Crl)),
            );
        }
    }
    Some(found)
}

pub(super) fn openssh() -> Error {
    let message = "this is an OpenSSH key. Make a new key with `httpsec keygen ID` or, if it is RSA or ECDSA, convert a \
                   copy with `ssh-keygen -p -m PKCS8 -f COPY` (a public key with `ssh-keygen -e -m PKCS8 -f FILE`)";
    Error::new(ErrorKind::Unsupported, message)
}
