#![no_main]

use std::io::Cursor;

use larder_cluster::RedisAddress;
use larder_http::HostPattern;
use larder_lab::page_sizes::{PageSizes, read_urls};
use larder_lab::replay::CacheSize;
use larder_lab::{Experiment, LabPolicy};
use larder_mirror::{Digest, Mirror, PathPattern};
use larder_proxy::{Bypass, Domain, KeyedCertificate, Parent};
use larder_rpc::{Via, read_address};

// What an operator types or hands over. The first byte says which.
libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((kind, bytes)) = input.split_first() else { return };
    let text = &*String::from_utf8_lossy(bytes);
    match kind % 8 {
        0 => _ = KeyedCertificate::new(bytes, bytes),
        1 => _ = Experiment::parse(text),
        2 => _ = PageSizes::read(Cursor::new(bytes.to_vec())),
        3 => _ = read_urls(Cursor::new(bytes.to_vec())),
        4 => _ = (text.parse::<Parent>(), text.parse::<Bypass>(), text.parse::<RedisAddress>()),
        5 => _ = (text.parse::<Domain>(), text.parse::<HostPattern>(), text.parse::<PathPattern>()),
        6 => _ = (text.parse::<Mirror>(), text.parse::<Digest>(), text.parse::<CacheSize>()),
        _ => {
            _ = (text.parse::<Via>(), text.parse::<LabPolicy>(), read_address(text));
            _ = larder_http::secrets::redact(text);
        }
    }
});
