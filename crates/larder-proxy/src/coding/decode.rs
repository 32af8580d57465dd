//! Undoing content codings (RFC 9110 section 8.4).

use std::io::Read;

use flate2::bufread::{DeflateDecoder, GzDecoder, ZlibDecoder};
use larder_http::{Field, Headers};

use crate::base::Failure;

/// Real replies have one coding, or two by mistake. Each coding costs a pass over the body.
const MAX_CODINGS: usize = 4;
/// Each member costs the setting up of a decoder, even if the member is empty.
const MAX_GZIP_MEMBERS: usize = 50_000;
/// A frame names its window, which the decoder then allocates. HTTP allows 8 MiB (RFC 9659).
const ZSTD_WINDOW_LOG: u32 = 23;

/// The names of the reply's codings, in the order in which they were applied.
pub fn content_codings(reply: &Headers) -> Result<Vec<String>, Failure> {
    // Servers put these here by mistake, and the body is plain.
    const NO_CODING: [&str; 8] =
        ["identity", "none", "binary", "7bit", "8bit", "utf", "iso-", "aws-chunked"];
    let names = reply.members(Field::ContentEncoding);
    let names = names.map(|name| String::from_utf8_lossy(name).to_lowercase());
    let names: Vec<_> =
        names.filter(|name| !NO_CODING.iter().any(|plain| name.starts_with(plain))).collect();
    if names.len() > MAX_CODINGS {
        let text = format!("the body has more than {MAX_CODINGS} content codings");
        return Err(Failure::bad_gateway(text));
    }
    Ok(names)
}

/// Gives the decoded bytes to `output`, a piece at a time. `output` bounds them by failing. This blocks.
pub fn undo_coding(
    coding: &str,
    mut input: &[u8],
    mut output: impl FnMut(&[u8]) -> Result<(), Failure>,
) -> Result<(), Failure> {
    let damaged = |error| Failure::bad_gateway(format!("the body is not valid {coding}: {error}"));
    let mut buffer = vec![0; 32 * 1024];
    let mut drain = |decoder: &mut dyn Read| loop {
        match decoder.read(&mut buffer).map_err(damaged)? {
            0 => return Ok::<_, Failure>(()),
            length => output(&buffer[..length])?,
        }
    };
    match coding {
        // There may be several members, and padding after the last.
        "gzip" | "x-gzip" => {
            for _ in 0..MAX_GZIP_MEMBERS {
                drain(&mut GzDecoder::new(&mut input))?;
                if !input.starts_with(&[0x1f, 0x8b]) {
                    return Ok(());
                }
            }
            Err(damaged(std::io::Error::other("it has too many members")))
        }
        "deflate" if has_zlib_header(input) => drain(&mut ZlibDecoder::new(input)),
        // Raw deflate is against the RFC, but common enough that every browser accepts it.
        "deflate" => drain(&mut DeflateDecoder::new(input)),
        // This first byte asks for a window of up to 1 GiB, which HTTP's brotli does not have.
        "br" if input.first() == Some(&0x11) => {
            Err(damaged(std::io::Error::other("its window is too large")))
        }
        "br" => drain(&mut brotli::Decompressor::new(input, 4096)),
        "zstd" => {
            let mut decoder = zstd::Decoder::with_buffer(input).map_err(damaged)?;
            decoder.window_log_max(ZSTD_WINDOW_LOG).map_err(damaged)?;
            drain(&mut decoder)
        }
        _ => {
            Err(Failure::bad_gateway(format!("the body has the unknown content coding {coding:?}")))
        }
    }
}

/// RFC 1950 section 2.2.
fn has_zlib_header(input: &[u8]) -> bool {
    input.first_chunk().is_some_and(|&[method, flags]| {
        method & 0x8f == 8 && u16::from_be_bytes([method, flags]).is_multiple_of(31)
    })
}
