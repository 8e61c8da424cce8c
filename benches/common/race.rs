//! Times contenders in short turns, so that a noisy machine slows them all alike.

use std::time::Instant;

use rustix::time::{ClockId, clock_gettime};

const ROUNDS: usize = 41;
const TURN: f64 = 0.05;

/// Does the given number of operations.
pub(crate) type Contender = Box<dyn FnMut(u64)>;

pub(crate) fn repeating(mut operation: impl FnMut() + 'static) -> Contender {
    Box::new(move |count| (0..count).for_each(|_| operation()))
}

pub(crate) fn repeating_async(mut operation: impl AsyncFnMut() + 'static) -> Contender {
    let runtime = super::runtime();
    Box::new(move |count| {
        runtime.block_on(async {
            for _ in 0..count {
                operation().await;
            }
        })
    })
}

#[derive(Clone, Copy)]
pub(crate) enum Clock {
    Wall,
    /// Of every thread of the process.
    Cpu,
}

impl Clock {
    fn time(self, contender: &mut Contender, count: u64) -> f64 {
        let cpu = || std::time::Duration::try_from(clock_gettime(ClockId::ProcessCPUTime)).unwrap();
        let wall_start = Instant::now();
        let cpu_start = cpu();
        contender(count);
        let spent = if let Self::Wall = self {
            wall_start.elapsed()
        } else {
            cpu() - cpu_start
        };
        spent.as_secs_f64() / count as f64
    }
}

/// One contender's seconds for each operation, in each round.
pub(crate) struct Times(Vec<f64>);

impl Times {
    /// The median of the rounds' ratios.
    pub(crate) fn over(&self, other: &Self) -> f64 {
        quantile(
            self.0
                .iter()
                .zip(&other.0)
                .map(|(own, other)| own / other)
                .collect(),
            0.5,
        )
    }
}

pub(crate) fn race<const N: usize>(clock: Clock, contenders: [(&str, Contender); N]) -> [Times; N] {
    let mut entries = contenders.map(|(name, mut contender)| {
        // This warms it up too.
        contender(64);
        let mut count = 64;
        while clock.time(&mut contender, count) * (count as f64) < TURN * 0.7 {
            count += count / 2;
        }
        (name, contender, count, Vec::new())
    });
    for round in 0..ROUNDS {
        for turn in 0..N {
            let (_, contender, count, times) = &mut entries[(round + turn) % N];
            times.push(clock.time(contender, *count));
        }
    }
    entries.map(|(name, _, _, times)| {
        println!(
            "  {name:<52}{:>10.2} µs",
            quantile(times.clone(), 0.5) * 1e6
        );
        Times(times)
    })
}

pub(crate) fn quantile(mut values: Vec<f64>, quantile: f64) -> f64 {
    values.sort_by(f64::total_cmp);
    values[((values.len() - 1) as f64 * quantile) as usize]
}
