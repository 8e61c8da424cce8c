//! Files that are something else around the keys.

use base64::Engine;
use base64::alphabet::STANDARD;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use zeroize::Zeroizing;

use super::{Error, ErrorKind};

const BASE64: GeneralPurpose = GeneralPurpose::new(
    &STANDARD,
    GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent),
);

/// Whether a file that starts so may be nothing but base64, as `kubectl get secret` prints a file.
pub(super) fn may_be_base64(start: &[u8]) -> bool {
    let start = start.strip_prefix("\u{feff}".as_bytes()).unwrap_or(start);
    start.iter().all(|byte| {
        byte.is_ascii_alphanumeric() || b"+/=".contains(byte) || is_noise(char::from(*byte))
    })
}

pub(super) fn decode_base64(text: &str) -> Option<Zeroizing<Vec<u8>>> {
    let digits = Zeroizing::new(text.replace(is_noise, ""));
    BASE64.decode(&*digits).ok().map(Zeroizing::new)
}

/// Windows keeps the quotes of a `jsonpath`, and zsh marks a missing newline with `%`.
fn is_noise(c: char) -> bool {
    c.is_ascii_whitespace() || matches!(c, '"' | '\'' | '%')
}

/// Fails for a JKS or JCEKS file.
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
