//! Files in which the keys are wrapped in another format: base64, which is taken off, and Java
//! keystores, which are refused with advice.

use base64::Engine;
use base64::alphabet::STANDARD;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use zeroize::Zeroizing;

use super::text::BYTE_ORDER_MARK;
use super::{Error, ErrorKind};

/// Base64 with or without its padding.
const BASE64: GeneralPurpose = GeneralPurpose::new(
    &STANDARD,
    GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent),
);

/// Whether a file that opens with `start` may be all base64, as `kubectl get secret` prints one.
pub(super) fn may_be_base64(start: &[u8]) -> bool {
    let start = start
        .strip_prefix(BYTE_ORDER_MARK.as_bytes())
        .unwrap_or(start);
    start.iter().all(|byte| {
        byte.is_ascii_alphanumeric() || b"+/=".contains(byte) || is_noise(char::from(*byte))
    })
}

pub(super) fn decode_base64(text: &str) -> Option<Zeroizing<Vec<u8>>> {
    let digits = Zeroizing::new(text.replace(is_noise, ""));
    BASE64.decode(&*digits).ok().map(Zeroizing::new)
}

/// Whether `c` is something that a shell leaves around base64.
///
/// Windows keeps the quotes of a `jsonpath`, and zsh marks a missing newline with `%`.
fn is_noise(c: char) -> bool {
    c.is_ascii_whitespace() || matches!(c, '"' | '\'' | '%')
}

/// Fails if `start` has the magic number of a JKS or JCEKS file.
pub(super) fn refuse_java_keystore(start: &[u8]) -> Result<(), Error> {
    let kind = match start {
        [0xfe, 0xed, 0xfe, 0xed, ..] => "JKS",
        [0xce, 0xce, 0xce, 0xce, ..] => "JCEKS",
        _ => return Ok(()),
    };
    let message = format!(
        "this is a Java keystore; convert it with \
         `keytool -importkeystore -srckeystore FILE -srcstoretype {kind} -destkeystore NEW.p12 -deststoretype PKCS12`"
    );
    Err(Error::new(ErrorKind::Unsupported, message))
}
