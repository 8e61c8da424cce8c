//! The Jacobi symbol of public values, in variable time.
//!
//! crypto-bigint's takes ten times as long at these sizes. Numbers are little-endian limbs.

/// Whether the symbol (a/n) is 1, for an odd `n`.
///
/// This is the binary algorithm. Each step makes `a` or `n` smaller and keeps the symbol the same
/// but for its sign, until `a` is zero and `n` is the greatest common divisor.
pub(super) fn is_one(mut a: Vec<u64>, mut n: Vec<u64>) -> bool {
    let mut is_negated = false;
    trim(&mut n);
    loop {
        trim(&mut a);
        let Some(zero_limbs) = a.iter().position(|limb| *limb != 0) else {
            return n == [1] && !is_negated;
        };

        // Take the factors of two out of `a`. Each negates the symbol if `n` is 3 or 5 modulo 8.
        // A whole limb is an even number of them, and so changes nothing.
        a.drain(..zero_limbs);
        let twos = a[0].trailing_zeros();
        is_negated ^= twos % 2 == 1 && matches!(n[0] % 8, 3 | 5);
        shift_right(&mut a, twos);

        // By quadratic reciprocity, a swap negates the symbol if both numbers are 3 modulo 4.
        if is_less(&a, &n) {
            is_negated ^= a[0] % 4 == 3 && n[0] % 4 == 3;
            std::mem::swap(&mut a, &mut n);
        }

        // The symbol depends only on `a` modulo `n`.
        subtract(&mut a, &n);
    }
}

/// Compares two trimmed numbers.
fn is_less(a: &[u64], b: &[u64]) -> bool {
    if a.len() != b.len() {
        return a.len() < b.len();
    }
    a.iter().rev().lt(b.iter().rev())
}

/// Shifts by fewer than 64 `bits`, and trims the result.
fn shift_right(number: &mut Vec<u64>, bits: u32) {
    let mut limb_above = 0;
    for limb in number.iter_mut().rev() {
        let both = u128::from(limb_above) << 64 | u128::from(*limb);
        limb_above = *limb;
        // The remainder changes nothing, but tells the compiler that the shift is short.
        *limb = (both >> (bits % 64)) as u64;
    }
    trim(number);
}

fn subtract(larger: &mut [u64], smaller: &[u64]) {
    let (low, high) = larger.split_at_mut(smaller.len());
    let mut borrow = false;
    for (limb, other) in low.iter_mut().zip(smaller) {
        (*limb, borrow) = limb.borrowing_sub(*other, borrow);
    }
    for limb in high {
        (*limb, borrow) = limb.borrowing_sub(0, borrow);
    }
}

/// Removes the zero limbs at the top.
fn trim(number: &mut Vec<u64>) {
    while number.last() == Some(&0) {
        number.pop();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_finds_the_squares_of_small_primes_also_behind_zero_limbs() {
        for p in [3, 5, 7, 11, 13, 101, 103] {
            for a in 0..3 * p {
                let is_square = (1..p).any(|root| root * root % p == a % p);
                assert_eq!(
                    [is_one(vec![a], vec![p]), is_one(vec![0, a, 0], vec![p, 0])],
                    [is_square; 2],
                    "({a}/{p})"
                );
            }
        }
    }
}
