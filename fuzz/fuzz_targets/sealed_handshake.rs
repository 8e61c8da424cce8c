#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| tower_httpsec::fuzzing::sealed_handshake(input));
