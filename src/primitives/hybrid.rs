//! The hybrid key exchange X25519MLKEM768, as TLS has it.
//!
//! One side offers a share and the other answers with one. In both shares and in the secret, the
//! ML-KEM-768 part comes first and the X25519 part second.

use zeroize::Zeroizing;

use super::gaps::{KemKey, encapsulate};
use super::{Failed, x25519};

const KEM_KEY_LEN: usize = 1184;
const KEM_CIPHERTEXT_LEN: usize = 1088;
const POINT_LEN: usize = 32;

pub(crate) const OFFER_LEN: usize = KEM_KEY_LEN + POINT_LEN;
pub(crate) const ANSWER_LEN: usize = KEM_CIPHERTEXT_LEN + POINT_LEN;

pub(crate) type SharedSecret = Zeroizing<Vec<u8>>;

/// The private keys behind an offered share, which are kept until the answer comes.
pub(crate) struct Offered {
    kem: KemKey,
    dh: x25519::Secret,
}

impl Offered {
    /// Makes new keys, and appends their share to `output`.
    pub(crate) fn generate(output: &mut Vec<u8>) -> Self {
        let kem = KemKey::generate();
        let dh = x25519::Secret::generate();
        output.extend(kem.public());
        output.extend(dh.public());
        Self { kem, dh }
    }

    pub(crate) fn finish(self, answer: &[u8; ANSWER_LEN]) -> Result<SharedSecret, Failed> {
        let (ciphertext, point) = answer.split_at(KEM_CIPHERTEXT_LEN);
        let kem_secret = self.kem.decapsulate(ciphertext)?;
        let dh_secret = self.dh.agree(point)?;
        Ok(join(&kem_secret, &dh_secret))
    }
}

/// Appends the share that answers `offer` to `output`, and returns the secret.
pub(crate) fn answer(
    offer: &[u8; OFFER_LEN],
    output: &mut Vec<u8>,
) -> Result<SharedSecret, Failed> {
    let (kem_key, point) = offer.split_at(KEM_KEY_LEN);
    let (ciphertext, kem_secret) = encapsulate(kem_key)?;
    let dh = x25519::Secret::generate();
    output.extend(ciphertext);
    output.extend(dh.public());

    let dh_secret = dh.agree(point)?;
    Ok(join(&kem_secret, &dh_secret))
}

fn join(kem_secret: &[u8], dh_secret: &[u8]) -> SharedSecret {
    Zeroizing::new([kem_secret, dh_secret].concat())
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

        let theirs = X25519MLKEM768.start().unwrap();
        let mut share = Vec::new();
        let secret = answer(theirs.pub_key().try_into().unwrap(), &mut share).unwrap();
        assert_eq!(*secret, theirs.complete(&share).unwrap().secret_bytes());
    }

    /// Together with the test above, this shows that the two backends agree with each other.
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
                &kem.decapsulate(share[..KEM_CIPHERTEXT_LEN].try_into().unwrap()),
                &dh.agree(&share[KEM_CIPHERTEXT_LEN..ANSWER_LEN]).unwrap(),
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
        assert_eq!(
            answer_to([&share[..KEM_KEY_LEN], &[0; POINT_LEN]].concat()),
            Err(Failed)
        );
        assert_eq!(
            answer_to([&[0xff; KEM_KEY_LEN], &share[KEM_KEY_LEN..]].concat()),
            Err(Failed)
        );
        assert_eq!(ours.finish(&[0; ANSWER_LEN]), Err(Failed));
    }
}
