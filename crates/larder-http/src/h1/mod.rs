//! HTTP/1 on the wire (RFC 9112). Clients and origins are read by this one parser, and every
//! message is framed afresh when it is sent on, so no two hops can disagree on where it ends.

mod body;
mod framing;
mod head;

pub use body::{BodyDecoder, Decoded, write_chunk_size, write_last_chunk};
pub use framing::Framing;
pub use head::{
    ParsedHead, begin_list, parse_request, parse_response, write_line, write_status_line,
};

use crate::StatusCode;

pub const MAX_TARGET: usize = 32 * 1024;
pub const MAX_REQUEST_HEAD: usize = 64 * 1024;
pub const MAX_REQUEST_FIELDS: usize = 256;
pub const MAX_RESPONSE_HEAD: usize = 256 * 1024;
pub const MAX_RESPONSE_FIELDS: usize = 1024;

/// Why bytes are not an HTTP/1 message that can be passed on safely.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Malformed {
    #[error("its first line is not HTTP/1, or has a character that must be percent-encoded")]
    FirstLine,
    #[error("it is a TLS handshake, and this port speaks plain HTTP")]
    Tls,
    #[error("its HTTP version is not 1.0 or 1.1")]
    Version,
    #[error("it has an invalid header line")]
    HeaderLine,
    #[error("its target is longer than {MAX_TARGET} bytes")]
    TargetTooLong,
    #[error("its headers are longer than {0} bytes")]
    HeadTooLarge(usize),
    #[error("it has more than {0} header lines")]
    TooManyFields(usize),
    #[error("its length is ambiguous: {0}")]
    Length(&'static str),
    #[error("it uses a transfer coding other than chunked")]
    TransferCoding,
    #[error("its chunked body is invalid: {0}")]
    Chunk(&'static str),
}

impl Malformed {
    /// The reply to a request with this fault.
    pub fn status(&self) -> StatusCode {
        match self {
            Self::Version => StatusCode::HTTP_VERSION_NOT_SUPPORTED,
            Self::TargetTooLong => StatusCode::URI_TOO_LONG,
            Self::HeadTooLarge(_) | Self::TooManyFields(_) => {
                StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE
            }
            Self::TransferCoding => StatusCode::NOT_IMPLEMENTED,
            _ => StatusCode::BAD_REQUEST,
        }
    }
}
