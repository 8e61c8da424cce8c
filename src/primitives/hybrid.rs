//! TLS's X25519MLKEM768. In shares and in the secret, the ML-KEM-768 part comes first.

use zeroize::Zeroizing;

use super::gaps::{KemKey, encapsulate};
use super::{Failed, x25519};

pub(crate) const OFFER_LEN: usize = 1184 + POINT_LEN;
pub(crate) const ANSWER_LEN: usize = 1088 + POINT_LEN;
const POINT_LEN: usize = 32;

pub(crate) type SharedSecret = Zeroizing<Vec<u8>>;

/// The private half of an offered share.
pub(crate) struct Offered(KemKey, x25519::Secret);

impl Offered {
    /// Adds a new share to `output`.
    pub(crate) fn generate(output: &mut Vec<u8>) -> Self {
        let (kem, dh) = (KemKey::generate(), x25519::Secret::generate());
        output.extend(kem.public());
        output.extend(dh.public());
        Self(kem, dh)
    }

    pub(crate) fn finish(self, answer: &[u8; ANSWER_LEN]) -> Result<SharedSecret, Failed> {
        let (ciphertext, point) = answer.split_at(ANSWER_LEN - POINT_LEN);
        Ok(join(
            &self.0.decapsulate(ciphertext)?,
            &self.1.agree(point)?,
        ))
    }
}

/// Adds the share that answers `offer` to `output`.
pub(crate) fn answer(
    offer: &[u8; OFFER_LEN],
    output: &mut Vec<u8>,
) -> Result<SharedSecret, Failed> {
    let (key, point) = offer.split_at(OFFER_LEN - POINT_LEN);
    let ((ciphertext, secret), dh) = (encapsulate(key)?, x25519::Secret::generate());
    output.extend(ciphertext);
    output.extend(dh.public());
    Ok(join(&secret, &dh.agree(point)?))
}

fn join(kem: &[u8], dh: &[u8]) -> SharedSecret {
    Zeroizing::new([kem, dh].concat())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// rustls has the group only with aws-lc-rs.
    #[cfg(feature = "aws-lc-rs")]
    #[test]
    fn agrees_with_rustls_in_both_roles() {
        use rustls::crypto::aws_lc_rs::kx_group::X25519MLKEM768;

        let mut share = Vec::new();
        let ours = Offered::generate(&mut share);
        let theirs = X25519MLKEM768.start_and_complete(&share).unwrap();
        assert_eq!(
            *ours.finish(theirs.pub_key[..].try_into().unwrap()).unwrap(),
            theirs.secret.secret_bytes()
        );

        let (theirs, mut share) = (X25519MLKEM768.start().unwrap(), Vec::new());
        let secret = answer(theirs.pub_key().try_into().unwrap(), &mut share).unwrap();
        assert_eq!(*secret, theirs.complete(&share).unwrap().secret_bytes());
    }

    /// With this and the test above, the two features agree with each other.
    #[cfg(feature = "ring")]
    #[test]
    fn reaches_the_recorded_secret_with_rustcryptos_ml_kem() {
        use ml_kem::Decapsulate;

        let cases: serde_json::Value =
            serde_json::from_str(include_str!("../../tests/vectors/httpsec-sealed.json")).unwrap();
        let value = |name: &str| {
            data_encoding::HEXLOWER
                .decode(cases[0][name].as_str().unwrap().as_bytes())
                .unwrap()
        };
        let kem = ml_kem::DecapsulationKey::<ml_kem::MlKem768>::from_seed(
            value("requester_ml_kem_seed")[..].try_into().unwrap(),
        );
        let finish = |share: &[u8]| {
            let dh = x25519::Secret::from_bytes(&value("requester_x25519_private"));
            join(
                &kem.decapsulate(share[..1088].try_into().unwrap()),
                &dh.agree(&share[1088..ANSWER_LEN]).unwrap(),
            )
        };
        assert_eq!(*finish(&value("answer")[1..]), value("shared_secret"));

        let mut share = Vec::new();
        let secret = answer(
            value("offer")[1..][..OFFER_LEN].try_into().unwrap(),
            &mut share,
        )
        .unwrap();
        assert_eq!(secret, finish(&share));
    }

    #[test]
    fn refuses_a_point_of_low_order_and_a_key_out_of_range() {
        let mut share = Vec::new();
        let ours = Offered::generate(&mut share);
        let answer_to = |offer: Vec<u8>| answer(offer[..].try_into().unwrap(), &mut Vec::new());
        assert_eq!(answer_to([&share[..1184], &[0; 32]].concat()), Err(Failed));
        assert_eq!(
            answer_to([&[0xff; 1184], &share[1184..]].concat()),
            Err(Failed)
        );
        assert_eq!(ours.finish(&[0; ANSWER_LEN]), Err(Failed));
    }
}
