//! The Jacobi symbol of public values, in variable time. crypto-bigint's takes ten times as long at
//! these sizes.

/// Whether the symbol (a/n) is 1, for an odd `n`. Numbers are little-endian limbs.
pub(super) fn is_one(mut a: Vec<u64>, mut n: Vec<u64>) -> bool {
    let mut is_negated = false;
    trim(&mut n);
    loop {
        trim(&mut a);
        let Some(zero_limbs) = a.iter().position(|limb| *limb != 0) else {
            return n == [1] && !is_negated;
        };
        // A whole limb is an even number of twos, and (2/n) is -1 where n is 3 or 5 modulo 8.
        a.drain(..zero_limbs);
        let twos = a[0].trailing_zeros();
        is_negated ^= twos % 2 == 1 && matches!(n[0] % 8, 3 | 5);
        shift_right(&mut a, twos);
        if a.len()
            .cmp(&n.len())
            .then_with(|| a.iter().rev().cmp(n.iter().rev()))
            .is_lt()
        {
            // Quadratic reciprocity.
            is_negated ^= a[0] % 4 == 3 && n[0] % 4 == 3;
            std::mem::swap(&mut a, &mut n);
        }
        subtract(&mut a, &n);
    }
}

fn shift_right(number: &mut Vec<u64>, bits: u32) {
    let mut above = 0;
    for limb in number.iter_mut().rev() {
        (*limb, above) = (
            ((u128::from(above) << 64 | u128::from(*limb)) >> (bits % 64)) as u64,
            *limb,
        );
    }
    trim(number);
}

fn subtract(larger: &mut [u64], smaller: &[u64]) {
    let ((low, high), mut borrow) = (larger.split_at_mut(smaller.len()), false);
    low.iter_mut()
        .zip(smaller)
        .for_each(|(limb, other)| (*limb, borrow) = limb.borrowing_sub(*other, borrow));
    high.iter_mut()
        .for_each(|limb| (*limb, borrow) = limb.borrowing_sub(0, borrow));
}

fn trim(number: &mut Vec<u64>) {
    while number.pop_if(|limb| *limb == 0).is_some() {}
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
