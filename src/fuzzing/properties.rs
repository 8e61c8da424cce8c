//! Runs each parser on its seeds, and on random edits of them.
//!
//! The generator has a fixed seed, so every run tries the same inputs.

use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::{Config, RngSeed, TestRunner};

/// A change at one place in an input.
#[derive(Clone, Debug)]
enum Edit {
    Replace(u8),
    Insert(u8),
    /// Removes this many bytes.
    Remove(usize),
    /// Repeats this many bytes.
    Repeat(usize),
    /// Removes everything from the place on.
    Cut,
}

impl Edit {
    fn any() -> impl Strategy<Value = Self> {
        // Half of the bytes are ones that parsers treat specially.
        let byte = || {
            prop_oneof![
                any::<u8>(),
                select(&b"\0\t\n\r \"%,-./:;=?@[\\]\x1b\x80\xff"[..])
            ]
        };
        prop_oneof![
            4 => byte().prop_map(Self::Replace),
            4 => byte().prop_map(Self::Insert),
            2 => (1..40usize).prop_map(Self::Remove),
            2 => (1..40usize).prop_map(Self::Repeat),
            1 => Just(Self::Cut),
        ]
    }

    fn apply(&self, input: &mut Vec<u8>, at: usize) {
        let span = |len: usize| at..input.len().min(at + len);
        let (old, new) = match *self {
            Self::Replace(byte) => (span(1), vec![byte]),
            Self::Insert(byte) => (span(0), vec![byte]),
            Self::Remove(len) => (span(len), Vec::new()),
            Self::Repeat(len) => (span(0), input[span(len)].to_vec()),
            Self::Cut => (span(input.len()), Vec::new()),
        };
        input.splice(old, new);
    }
}

/// Runs `parser` on the seeds in the folder `name`, and on 10,000 inputs with one to four edits.
fn check(name: &str, parser: fn(&[u8])) {
    let files = std::fs::read_dir(format!("tests/fixtures/seeds/{name}")).unwrap();
    let mut seeds: Vec<_> = files
        .map(|file| std::fs::read(file.unwrap().path()).unwrap())
        .collect();
    seeds.sort();
    for seed in &seeds {
        parser(seed);
    }

    let edits = proptest::collection::vec((any::<Index>(), Edit::any()), 1..5);
    let inputs = (select(seeds), edits).prop_map(|(mut input, edits)| {
        for (at, edit) in edits {
            let at = at.index(input.len() + 1);
            edit.apply(&mut input, at);
        }
        input
    });

    let config = Config {
        cases: 10_000,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    };
    let outcome = TestRunner::new(config).run(&inputs, |input| {
        parser(&input);
        Ok(())
    });
    outcome.unwrap();
}

/// Defines a test for each entry, under the same name.
macro_rules! properties {
    ($($parser:ident)*) => {$(
        #[test]
        fn $parser() {
            check(stringify!($parser), super::$parser);
        }
    )*};
}

properties!(httpsec_header url_comparison httpsy_url crypto_url upgrade_reply store_query multipart openpgp key_file);
properties!(sealed_handshake sealed_head sealed_records);
