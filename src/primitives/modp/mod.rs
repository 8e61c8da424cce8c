//! Diffie-Hellman in the MODP groups of RFC 3526, whose generator is 2.
//!
//! Each modulus is a safe prime `p = 2q + 1`, and the generator `g` spans the subgroup of order
//! `q`. Exponentiation with a secret takes constant time.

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

/// A group. What is derived from its prime is computed on first use.
pub(crate) struct Modp {
    /// The modulus, in hexadecimal.
    prime: &'static str,
    /// The size of our secret exponents.
    exponent_bits: u32,
    /// The modulus, prepared for Montgomery multiplication.
    params: OnceLock<BoxedMontyParams>,
    /// The table of [`powers`](Self::powers).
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

        let is_zero_or_one = y.bit_width_vartime() < 2;
        if is_zero_or_one || y >= *p {
            return Err(Failed);
        }
        // For a safe prime the subgroup of order q is the squares, so the Jacobi symbol tells what
        // an exponentiation would.
        if !jacobi::is_one(limbs(&y), limbs(p)) {
            return Err(Failed);
        }
        Ok(Element(BoxedMontyForm::new(y, self.params())))
    }

    fn params(&self) -> &BoxedMontyParams {
        self.params.get_or_init(|| {
            let bits = self.prime.len() as u32 * 4;
            let p = BoxedUint::from_be_hex(self.prime, bits).expect("hexadecimal");
            BoxedMontyParams::new_vartime(Odd::new(p).expect("an odd prime"))
        })
    }

    /// A table with a row for each hexadecimal digit of an exponent.
    ///
    /// Row `i` holds `g^(d * 16^i)` for each value `d` of that digit. So a power of `g` is the
    /// product of one entry from each row, and needs no squaring.
    fn powers(&self) -> &[[BoxedMontyForm; 16]] {
        self.powers.get_or_init(|| {
            let one = BoxedMontyForm::one(self.params());
            // This is `g^(16^i)`, for the row that is made next.
            let mut base = &one + &one;
            let mut rows = Vec::new();
            for _ in 0..self.exponent_bits / 4 {
                let mut power = one.clone();
                rows.push(std::array::from_fn(|_| {
                    let entry = power.clone();
                    power = &entry * &base;
                    entry
                }));
                base = power;
            }
            rows
        })
    }
}

/// A peer's public value, known to be in the subgroup.
pub(crate) struct Element(BoxedMontyForm);

/// Our secret exponent `x`. Agreeing consumes it, so it cannot be used twice.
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
        let exponent = Zeroizing::new(BoxedUint::from_be_slice_truncated(
            bytes,
            group.exponent_bits,
        ));
        Self { group, exponent }
    }

    /// Our public value, `g^x`.
    pub(crate) fn public(&self) -> Vec<u8> {
        let bytes = Zeroizing::new(self.exponent.to_le_bytes());
        let digits = bytes.iter().flat_map(|byte| [byte & 0x0f, byte >> 4]);

        let mut power = Zeroizing::new(BoxedMontyForm::one(self.group.params()));
        let mut factor = power.clone();
        for (row, digit) in self.group.powers().iter().zip(digits) {
            // Every entry is read, so that the processor's cache does not give the digit away.
            for (index, entry) in (0u8..).zip(row) {
                factor
                    .as_montgomery_mut()
                    .ct_assign(entry.as_montgomery(), index.ct_eq(&digit));
            }
            *power *= &*factor;
        }
        twos_complement(&power).to_vec()
    }

    /// The shared secret, `theirs^x`.
    pub(crate) fn agree(self, theirs: &Element) -> Zeroizing<Vec<u8>> {
        let bits = self.group.exponent_bits;
        let shared = Zeroizing::new(theirs.0.pow_bounded_exp(&self.exponent, bits));
        twos_complement(&shared)
    }
}

/// Encodes `value` in the shortest big-endian two's complement form, as HTTPsec-Java does.
///
/// Its length depends on the value. That is harmless only because no exponent is used twice.
fn twos_complement(value: &BoxedMontyForm) -> Zeroizing<Vec<u8>> {
    let number = Zeroizing::new(value.retrieve());
    let bytes = Zeroizing::new(number.to_be_bytes());
    let digits = &bytes[leading_zeros(&bytes)..];

    // A zero byte in front keeps the number from reading as negative.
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

/// `value` as little-endian 64-bit limbs, whatever the size of crypto-bigint's own.
fn limbs(value: &BoxedUint) -> Vec<u64> {
    let bytes = value.to_le_bytes();
    let (limbs, _) = bytes.as_chunks();
    limbs.iter().copied().map(u64::from_le_bytes).collect()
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
                // The rounds take long and short values in turn.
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
            assert_eq!(GROUP_14.element(&bad).err(), Some(Failed), "{bad:x?}");
        }
        assert!(GROUP_14.element(&[0, 0, 4]).is_ok());
    }
}
