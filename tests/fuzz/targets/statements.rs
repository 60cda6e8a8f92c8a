#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| _ = kintsugi_fuzz::statements(data));
