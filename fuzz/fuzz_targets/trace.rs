#![no_main]

use larder_lab::trace::Trace;

// Every format of log and trace, and every compression, is detected from the bytes.
libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    if let Ok(trace) = Trace::read(std::io::Cursor::new(input.to_vec())) {
        assert!(trace.objects() <= trace.requests);
        trace.notes().for_each(drop);
    }
});
