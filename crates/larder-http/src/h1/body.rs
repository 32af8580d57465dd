//! Bodies: taking their framing off, and putting chunks on (RFC 9112 section 7.1).

use std::io::Write;

use bytes::{Buf, Bytes, BytesMut};

use super::{Framing, MAX_REQUEST_FIELDS, MAX_REQUEST_HEAD, Malformed};
use crate::trailers::remove_forbidden;
use crate::{FieldSet, Headers};

const MAX_CHUNK_LINE: usize = 4096;

pub struct BodyDecoder(State);

enum State {
    Length(u64),
    UntilClose,
    ChunkSize,
    ChunkData(u64),
    ChunkEnd,
    Trailers { searched: usize },
}

#[derive(Debug, PartialEq, Eq)]
pub enum Decoded {
    Data(Bytes),
    /// The body is complete; these are its trailers.
    End(Headers),
    NeedMore,
}

impl BodyDecoder {
    pub fn new(framing: Framing) -> Self {
        Self(match framing {
            Framing::Length(length) => State::Length(length),
            Framing::Chunked => State::ChunkSize,
            Framing::UntilClose => State::UntilClose,
        })
    }

    /// Whether every byte of the message has been taken.
    pub fn is_done(&self) -> bool {
        matches!(self.0, State::Length(0))
    }

    pub fn ends_at_close(&self) -> bool {
        matches!(self.0, State::UntilClose)
    }

    /// Takes the next piece from `input`. Bytes after the message's end stay there.
    pub fn decode(&mut self, input: &mut BytesMut) -> Result<Decoded, Malformed> {
        loop {
            self.0 = match &mut self.0 {
                State::Length(0) => return Ok(Decoded::End(Headers::default())),
                State::ChunkData(0) => State::ChunkEnd,
                _ if input.is_empty() => return Ok(Decoded::NeedMore),
                State::UntilClose => return Ok(Decoded::Data(input.split().freeze())),
                State::Length(left) | State::ChunkData(left) => {
                    let taken = (*left).min(input.len() as u64);
                    *left -= taken;
                    return Ok(Decoded::Data(input.split_to(taken as usize).freeze()));
                }
                State::ChunkSize => match chunk_size(input)? {
                    None => return Ok(Decoded::NeedMore),
                    Some(0) => State::Trailers { searched: 0 },
                    Some(size) => State::ChunkData(size),
                },
                State::ChunkEnd if input[..] == b"\r"[..] => return Ok(Decoded::NeedMore),
                State::ChunkEnd if input.starts_with(b"\r\n") => {
                    input.advance(2);
                    State::ChunkSize
                }
                State::ChunkEnd => return Err(Malformed::Chunk("a chunk outruns its size")),
                State::Trailers { searched } => {
                    let Some(trailers) = trailers(input, searched)? else {
                        return Ok(Decoded::NeedMore);
                    };
                    self.0 = State::Length(0);
                    return Ok(Decoded::End(trailers));
                }
            };
        }
    }
}

/// Strict about line ends and digits: lenient chunk parsers are how requests get smuggled.
fn chunk_size(input: &mut BytesMut) -> Result<Option<u64>, Malformed> {
    let Some(newline) = input.iter().take(MAX_CHUNK_LINE).position(|&byte| byte == b'\n') else {
        let too_long = input.len() >= MAX_CHUNK_LINE;
        return if too_long { Err(Malformed::Chunk("a size line is too long")) } else { Ok(None) };
    };
    let line = input[..newline].strip_suffix(b"\r").filter(|line| !line.contains(&b'\r'));
    let line = line.ok_or(Malformed::Chunk("a size line does not end with CRLF"))?;
    let (digits, rest) = line.split_at(line.iter().take_while(|b| b.is_ascii_hexdigit()).count());
    let size = std::str::from_utf8(digits).ok().and_then(|d| u64::from_str_radix(d, 16).ok());
    let size = size.filter(|_| matches!(rest.trim_ascii_start(), [] | [b';', ..]));
    let size = size.ok_or(Malformed::Chunk("a size is not a hexadecimal number"))?;
    input.advance(newline + 1);
    Ok(Some(size))
}

fn trailers(input: &mut BytesMut, searched: &mut usize) -> Result<Option<Headers>, Malformed> {
    const INVALID: Malformed = Malformed::Chunk("its trailers are invalid or too long");
    let has_new_line = input[*searched..].contains(&b'\n');
    *searched = input.len();
    if !has_new_line && input.len() < MAX_REQUEST_HEAD {
        return Ok(None);
    }
    let mut slots = [httparse::EMPTY_HEADER; MAX_REQUEST_FIELDS];
    match httparse::parse_headers(&input[..input.len().min(MAX_REQUEST_HEAD)], &mut slots) {
        Ok(httparse::Status::Complete((length, lines))) => {
            if !(input[..length] == b"\r\n"[..] || input[..length].ends_with(b"\r\n\r\n")) {
                return Err(INVALID);
            }
            let mut trailers = if lines.is_empty() {
                Headers::default()
            } else {
                Headers::parsed(&input[..length], lines)
            };
            remove_forbidden(&mut trailers);
            input.advance(length);
            Ok(Some(trailers))
        }
        Ok(httparse::Status::Partial) if input.len() < MAX_REQUEST_HEAD => Ok(None),
        _ => Err(INVALID),
    }
}

pub fn write_chunk_size(size: usize, out: &mut Vec<u8>) {
    // Writing to a Vec cannot fail.
    let _ = write!(out, "{size:x}\r\n");
}

pub fn write_last_chunk(trailers: &Headers, out: &mut Vec<u8>) {
    out.extend_from_slice(b"0\r\n");
    trailers.write(FieldSet::NONE, out);
    out.extend_from_slice(b"\r\n");
}
