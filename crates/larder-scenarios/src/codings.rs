//! Content codings, straight from their crates and not by way of larder.

use std::io::Read;

use crate::Message;

/// Text that compresses well, and in which a misplaced piece still fails a comparison.
pub fn prose(length: usize) -> String {
    let lines = (0..).flat_map(|number| format!("line {number} of {length}\n").into_bytes());
    String::from_utf8(lines.take(length).collect()).unwrap()
}

pub fn encode(coding: &str, plain: impl AsRef<[u8]>) -> Vec<u8> {
    let plain = plain.as_ref();
    let mut encoder: Box<dyn Read> = match coding {
        "gzip" => Box::new(flate2::read::GzEncoder::new(plain, flate2::Compression::fast())),
        "br" => Box::new(brotli::CompressorReader::new(plain, 4096, 1, 22)),
        "zstd" => Box::new(zstd::stream::read::Encoder::new(plain, 1).unwrap()),
        _ => panic!("no such coding: {coding}"),
    };
    let mut coded = Vec::new();
    encoder.read_to_end(&mut coded).unwrap();
    coded
}

fn decoder<'a>(coding: Option<&str>, coded: &'a [u8]) -> Box<dyn Read + 'a> {
    match coding {
        None => Box::new(coded),
        Some("gzip") => Box::new(flate2::read::GzDecoder::new(coded)),
        Some("br") => Box::new(brotli::Decompressor::new(coded, 4096)),
        Some("zstd") => Box::new(zstd::Decoder::new(coded).unwrap()),
        Some(other) => panic!("no such coding: {other}"),
    }
}

/// As much as can be decoded of a body that has not ended.
pub fn decode_start(coding: &str, coded: &[u8]) -> Vec<u8> {
    let mut plain = Vec::new();
    let _ = decoder(Some(coding), coded).read_to_end(&mut plain);
    plain
}

impl Message {
    /// Asserts that the body is `plain` in this coding. `identity` stands for none.
    #[track_caller]
    pub fn decodes(&self, coding: &str, plain: impl AsRef<[u8]>) -> &Self {
        let applied = self.header("Content-Encoding");
        assert_eq!(applied.as_deref().unwrap_or("identity"), coding, "{self:?}");
        let mut decoded = Vec::new();
        let read = decoder(applied.as_deref(), &self.body).read_to_end(&mut decoded);
        assert!(read.is_ok() && self.is_whole && decoded == plain.as_ref(), "{read:?} {self:?}");
        self
    }
}
