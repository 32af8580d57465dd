//! Decodes an input file: decompresses it, converts UTF-16, and removes a byte order mark. Every
//! file that the lab reads comes through here, except an experiment.

use std::io::{self, BufRead, BufReader, Cursor, Read};

use encoding_rs::{UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;

use super::oracle;

const SAMPLE: u64 = 256 * 1024;
const MAX_LAYERS: usize = 4;

pub(crate) struct Source {
    /// Text in any superset of ASCII, unless `is_binary` is set.
    pub(crate) reader: Box<dyn BufRead>,
    /// A copy of the first decoded bytes, for detecting the format.
    pub(crate) start: Vec<u8>,
    /// The names of the encodings that were removed, outermost first.
    pub(crate) layers: Vec<String>,
    pub(crate) is_binary: bool,
}

pub(crate) fn open(mut input: Box<dyn Read>) -> io::Result<Source> {
    let refuse = |why: &str| Err(io::Error::other(why.to_owned()));
    let mut layers = Vec::new();
    while layers.len() < MAX_LAYERS {
        let mut start = Vec::new();
        input.by_ref().take(SAMPLE).read_to_end(&mut start)?;
        let is_binary = oracle::is_plausible(&start);
        while !is_binary && start.starts_with("\u{feff}".as_bytes()) {
            start.drain(..3);
        }
        let whole = Cursor::new(start.clone()).chain(input);
        let (name, unwrapped): (_, Box<dyn Read>) = match start[..] {
            _ if is_binary => {
                return Ok(Source { reader: buffered(whole), start, layers, is_binary });
            }
            [] => return refuse("it is empty"),
            [0x1f, 0x8b, ..] => ("gzip", Box::new(flate2::read::MultiGzDecoder::new(whole))),
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
                let mut decoder = zstd::Decoder::new(whole)?;
                // Large public traces are made with `--long`.
                decoder.window_log_max(30)?;
                ("zstd", Box::new(decoder))
            }
            [b'P', b'K', 3, 4, ..] | [0xd0, 0xcf, 0x11, 0xe0, ..] => {
                return refuse("it is a zip archive or a workbook; unpack it, or save it as CSV");
            }
            [b'B', b'Z', b'h', b'1'..=b'9', ..] | [0xfd, b'7', b'z', b'X', b'Z', ..] => {
                return refuse("it is compressed with bzip2 or xz; unpack it, or pipe it in");
            }
            _ if start.get(257..262) == Some(b"ustar") => {
                return refuse("it is a tar archive; unpack it");
            }
            [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => {
                return refuse("it is UTF-32; save it as UTF-8");
            }
            [0xff, 0xfe, ..] | [1..=0x7f, 0, 1..=0x7f, 0, ..] => {
                ("UTF-16", transcode(whole, UTF_16LE))
            }
            [0xfe, 0xff, ..] | [0, 1..=0x7f, 0, 1..=0x7f, ..] => {
                ("UTF-16", transcode(whole, UTF_16BE))
            }
            _ if is_gibberish(&start) => {
                return refuse("it is neither text nor an oracleGeneral trace");
            }
            _ => return Ok(Source { reader: buffered(whole), start, layers, is_binary }),
        };
        layers.push(name.to_owned());
        input = Box::new(Layer { decoder: unwrapped, name });
    }
    refuse("it is compressed too many times over")
}

/// A log that was truncated while open begins with zeros, so leading zeros are ignored.
fn is_gibberish(start: &[u8]) -> bool {
    let text = || start.iter().skip_while(|&&byte| byte == 0);
    text().filter(|byte| matches!(byte, 0..=8 | 0x0e..=0x19)).count() * 20 >= text().count().max(1)
        || text().next().is_none()
}

fn buffered(input: impl Read + 'static) -> Box<dyn BufRead> {
    Box::new(BufReader::with_capacity(SAMPLE as usize, input))
}

fn transcode(
    input: impl Read + 'static,
    encoding: &'static encoding_rs::Encoding,
) -> Box<dyn Read> {
    Box::new(DecodeReaderBytesBuilder::new().encoding(Some(encoding)).build(input))
}

/// A decoder whose errors name its encoding.
struct Layer {
    decoder: Box<dyn Read>,
    name: &'static str,
}

impl Read for Layer {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.decoder.read(buffer).map_err(|error| match error.kind() {
            io::ErrorKind::Interrupted => error,
            _ => {
                io::Error::other(format!("its {} data is damaged or cut short: {error}", self.name))
            }
        })
    }
}
