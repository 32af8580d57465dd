//! The three compressors behind one type.

use std::io::{self, Write};

use brotli::CompressorWriter;
use flate2::Compression;
use flate2::write::GzEncoder;
use larder_rules::{CodedBytes, Coding};

use crate::base::Failure;

/// Each method blocks while it compresses, and returns the coded bytes that are ready.
pub(crate) enum Encoder {
    Gzip(Box<GzEncoder<Vec<u8>>>),
    Brotli(Box<CompressorWriter<Vec<u8>>>),
    Zstd(zstd::Encoder<'static, Vec<u8>>),
}

struct Effort {
    gzip_level: u32,
    brotli_quality: u32,
    zstd_level: i32,
    /// The window of brotli and zstd, as a power of two. It decides most of their memory.
    window_log: u32,
}

/// The result is stored, and sent many times. Its `ETag` is strong, so a change here needs a new mark in that tag.
const FOR_STORING: Effort =
    Effort { gzip_level: 6, brotli_quality: 5, zstd_level: 6, window_log: 20 };
/// The result is for one client, who waits for it.
const FOR_STREAMING: Effort =
    Effort { gzip_level: 4, brotli_quality: 4, zstd_level: 3, window_log: 17 };

fn failed(error: io::Error) -> Failure {
    Failure::bad_gateway(format!("cannot compress the reply: {error}"))
}

impl Encoder {
    pub(crate) fn new(coding: Coding, bytes: CodedBytes) -> Result<Self, Failure> {
        let Effort { gzip_level, brotli_quality, zstd_level, window_log } = match bytes {
            CodedBytes::Repeatable => FOR_STORING,
            CodedBytes::Streamed => FOR_STREAMING,
        };
        let out = Vec::new();
        Ok(match coding {
            Coding::Gzip => Self::Gzip(Box::new(GzEncoder::new(out, Compression::new(gzip_level)))),
            Coding::Brotli => {
                Self::Brotli(Box::new(CompressorWriter::new(out, 4096, brotli_quality, window_log)))
            }
            Coding::Zstd => {
                let mut encoder = zstd::Encoder::new(out, zstd_level).map_err(failed)?;
                encoder.window_log(window_log).map_err(failed)?;
                Self::Zstd(encoder)
            }
        })
    }

    pub(crate) fn push(&mut self, data: &[u8]) -> Result<Vec<u8>, Failure> {
        self.writer().write_all(data).map_err(failed)?;
        Ok(self.take_output())
    }

    /// Makes all that has been pushed decodable.
    pub(crate) fn flush(&mut self) -> Result<Vec<u8>, Failure> {
        self.writer().flush().map_err(failed)?;
        Ok(self.take_output())
    }

    pub(crate) fn finish(self) -> Result<Vec<u8>, Failure> {
        match self {
            Self::Gzip(encoder) => encoder.finish().map_err(failed),
            Self::Brotli(encoder) => Ok(encoder.into_inner()),
            Self::Zstd(encoder) => encoder.finish().map_err(failed),
        }
    }

    fn writer(&mut self) -> &mut dyn Write {
        match self {
            Self::Gzip(encoder) => encoder,
            Self::Brotli(encoder) => encoder,
            Self::Zstd(encoder) => encoder,
        }
    }

    fn take_output(&mut self) -> Vec<u8> {
        std::mem::take(match self {
            Self::Gzip(encoder) => encoder.get_mut(),
            Self::Brotli(encoder) => encoder.get_mut(),
            Self::Zstd(encoder) => encoder.get_mut(),
        })
    }
}
