//! Diffie-Hellman in the MODP groups of RFC 3526, whose generator is 2.

use std::sync::OnceLock;

use crypto_bigint::modular::{BoxedMontyForm, BoxedMontyParams};
use crypto_bigint::{BoxedUint, CtAssign, CtEq, Odd};
use zeroize::Zeroizing;

use super::{Failed, fill_random};

mod jacobi;
mod primes;

// Exponents have twice the strength that RFC 3526 section 8 gives as its lower estimate, and 256
// bits at least.
pub(crate) static GROUP_14: Modp = Modp::new(primes::P2048, 256);
pub(crate) static GROUP_15: Modp = Modp::new(primes::P3072, 320);
pub(crate) static GROUP_16: Modp = Modp::new(primes::P4096, 320);
pub(crate) static GROUP_17: Modp = Modp::new(primes::P6144, 384);
pub(crate) static GROUP_18: Modp = Modp::new(primes::P8192, 448);

pub(crate) struct Modp {
    prime: &'static str,
    exponent_bits: u32,
    params: OnceLock<BoxedMontyParams>,
    powers: OnceLock<Vec<[BoxedMontyForm; 16]>>,
}

impl Modp {
    const fn new(prime: &'static str, exponent_bits: u32) -> Self {
        Self {
            prime,
            exponent_bits,
            params: OnceLock::new(),
            powers: OnceLock::new(),
        }
    }

    /// Reads a peer's value as unsigned, and checks that `1 < y < p` and `y^q = 1`.
    pub(crate) fn element(&self, bytes: &[u8]) -> Result<Element, Failed> {
        let p = self.params().modulus().as_ref();
        let digits = &bytes[leading_zeros(bytes)..];
        let y = BoxedUint::from_be_slice(digits, p.bits_precision()).map_err(|_| Failed)?;
        // For a safe prime, the subgroup of order q is the squares.
        if y.bit_width_vartime() < 2 || y >= *p || !jacobi::is_one(limbs(&y), limbs(p)) {
            return Err(Failed);
        }
        Ok(Element(BoxedMontyForm::new(y, self.params())))
    }

    fn params(&self) -> &BoxedMontyParams {
        self.params.get_or_init(|| {
            let p = BoxedUint::from_be_hex(self.prime, self.prime.len() as u32 * 4)
                .expect("hexadecimal");
            BoxedMontyParams::new_vartime(Odd::new(p).expect("an odd prime"))
        })
    }

    /// Row `i` holds `g^(d * 16^i)` for each digit `d`, so that a power of `g` needs no squaring.
    fn powers(&self) -> &[[BoxedMontyForm; 16]] {
        self.powers.get_or_init(|| {
            let one = BoxedMontyForm::one(self.params());
            let mut base = &one + &one;
            let row = |_| {
                let mut next = one.clone();
                let row = std::array::from_fn(|_| {
                    let following = &next * &base;
                    std::mem::replace(&mut next, following)
                });
                base = next;
                row
            };
            (0..self.exponent_bits / 4).map(row).collect()
        })
    }
}

/// A peer's public value, known to be in the subgroup.
pub(crate) struct Element(BoxedMontyForm);

pub(crate) struct Secret {
    group: &'static Modp,
    exponent: Zeroizing<BoxedUint>,
}

impl Secret {
    pub(crate) fn generate(group: &'static Modp) -> Self {
        let mut bytes = Zeroizing::new(vec![0; group.exponent_bits as usize / 8]);
        fill_random(&mut bytes);
        Self::from_bytes(group, &bytes)
    }

    pub(crate) fn from_bytes(group: &'static Modp, bytes: &[u8]) -> Self {
        Self {
            group,
            exponent: Zeroizing::new(BoxedUint::from_be_slice_truncated(
                bytes,
                group.exponent_bits,
            )),
        }
    }

    pub(crate) fn public(&self) -> Vec<u8> {
        let bytes = Zeroizing::new(self.exponent.to_le_bytes());
        let digits = bytes.iter().flat_map(|byte| [byte & 15, byte >> 4]);
        let mut power = Zeroizing::new(BoxedMontyForm::one(self.group.params()));
        let mut factor = power.clone();
        for (row, digit) in self.group.powers().iter().zip(digits) {
            // Every entry is read, so that the cache learns nothing of the digit.
            for (index, entry) in (0u8..).zip(row) {
                factor
                    .as_montgomery_mut()
                    .ct_assign(entry.as_montgomery(), index.ct_eq(&digit));
            }
            *power *= &*factor;
        }
        twos_complement(&power).to_vec()
    }

    pub(crate) fn agree(self, theirs: &Element) -> Zeroizing<Vec<u8>> {
        twos_complement(&Zeroizing::new(
            theirs
                .0
                .pow_bounded_exp(&self.exponent, self.group.exponent_bits),
        ))
    }
}

/// The shortest big-endian two's complement form, which HTTPsec-Java set.
///
/// Its length depends on the value. That is harmless only because no exponent is used twice.
fn twos_complement(value: &BoxedMontyForm) -> Zeroizing<Vec<u8>> {
    let bytes = Zeroizing::new(Zeroizing::new(value.retrieve()).to_be_bytes());
    let digits = &bytes[leading_zeros(&bytes)..];
    let sign: &[u8] = if digits.first().is_none_or(|first| *first >= 0x80) {
        &[0]
    } else {
        &[]
    };
    Zeroizing::new([sign, digits].concat())
}

fn leading_zeros(bytes: &[u8]) -> usize {
    bytes.iter().take_while(|byte| **byte == 0).count()
}

fn limbs(value: &BoxedUint) -> Vec<u64> {
    value
        .to_le_bytes()
        .as_chunks()
        .0
        .iter()
        .map(|limb| u64::from_le_bytes(*limb))
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::primitives::hash::sha256;

    #[test]
    fn the_jacobi_symbol_agrees_with_exponentiation() {
        for (group, rounds) in [
            (&GROUP_14, 64u8),
            (&GROUP_15, 12),
            (&GROUP_16, 8),
            (&GROUP_17, 6),
            (&GROUP_18, 6),
        ] {
            let p = group.params().modulus().as_ref();
            let q = p.shr(1);
            let mut squares = 0;
            for round in 0..rounds {
                // Long and short values in turn.
                let blocks = if round % 2 == 0 {
                    group.prime.len() / 64
                } else {
                    1
                };
                let bytes: Vec<u8> = (0..blocks as u8)
                    .flat_map(|block| sha256(&[round, block]))
                    .collect();
                let y = BoxedUint::from_be_slice(&bytes, p.bits_precision()).unwrap();
                let expected = BoxedMontyForm::new(y, group.params()).pow(&q)
                    == BoxedMontyForm::one(group.params());
                assert_eq!(group.element(&bytes).is_ok(), expected, "round {round}");
                squares += u8::from(expected);
            }
            assert!(
                rounds < 8 || (0 < squares && squares < rounds),
                "only one answer was tested"
            );
        }
    }

    #[test]
    fn refuses_values_outside_the_subgroup() {
        let p = GROUP_14.params().modulus().as_ref();
        let below = |n: u8| p.wrapping_sub(BoxedUint::from(n)).to_be_bytes().to_vec();
        let above = p.wrapping_add(BoxedUint::from(4u8)).to_be_bytes().to_vec();
        for bad in [
            vec![],
            vec![0],
            vec![1],
            below(0),
            below(1),
            below(2),
            above,
            vec![1; 257],
        ] {
            assert!(GROUP_14.element(&bad).is_err(), "{bad:x?}");
        }
        assert!(GROUP_14.element(&[0, 0, 4]).is_ok());
    }
}
