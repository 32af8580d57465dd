use bytes::Bytes;
use larder_http::Headers;

/// A part of a body that is being streamed, in either direction.
#[derive(Clone)]
pub enum Piece {
    Data(Bytes),
    /// The body is complete; these are its trailers.
    End(Headers),
}
