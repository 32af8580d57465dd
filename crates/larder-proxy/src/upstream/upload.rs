//! A request's body on its way upstream.

use std::collections::VecDeque;
use std::io::IoSlice;
use std::time::Duration;

use bytes::Bytes;
use larder_http::h1::{Framing, write_chunk_size, write_last_chunk};
use tokio::sync::mpsc;

use crate::base::Piece;
use crate::plan::Request;
use crate::wire::Writer;

pub(crate) enum Upload {
    /// All of the body is in hand, and so it can be sent again.
    Whole(Bytes),
    Stream(Stream),
}

pub(crate) struct Stream {
    pub(super) framing: Framing,
    /// Pieces that were read ahead, or that an origin refused. They go before the rest.
    rewound: VecDeque<Piece>,
    /// If this closes before [`Piece::End`], the client has failed.
    pieces: mpsc::Receiver<Piece>,
}

/// A connection's writer, given back once a request has been sent on it.
pub(super) struct Sent {
    pub(super) writer: Writer,
    pub(super) is_whole: bool,
}

/// Whether a request can be sent again after the origin may have seen it (RFC 9110 section 9.2.2).
pub(crate) fn is_repeatable(request: &Request, upload: Option<&Upload>) -> bool {
    larder_rules::is_idempotent(&request.method) && !matches!(upload, Some(Upload::Stream(_)))
}

impl Upload {
    pub(super) fn whole(&self) -> Option<&[u8]> {
        match self {
            Self::Whole(body) => Some(body),
            Self::Stream(_) => None,
        }
    }

    /// A copy, if all of the body is in hand.
    pub(crate) fn copy(&self) -> Option<Self> {
        if let Self::Whole(body) = self { Some(Self::Whole(body.clone())) } else { None }
    }

    pub(super) fn framing(&self) -> Framing {
        match self {
            Self::Whole(body) => Framing::Length(body.len() as u64),
            Self::Stream(stream) => stream.framing,
        }
    }
}

impl Stream {
    pub(crate) fn new(framing: Framing, pieces: mpsc::Receiver<Piece>) -> Self {
        Self { framing, rewound: VecDeque::new(), pieces }
    }

    pub(super) async fn next(&mut self) -> Option<Piece> {
        match self.rewound.pop_front() {
            None => self.pieces.recv().await,
            piece => piece,
        }
    }

    /// Makes these the next pieces.
    pub(crate) fn rewind(&mut self, taken: Vec<Piece>) {
        taken.into_iter().rev().for_each(|piece| self.rewound.push_front(piece));
    }

    /// This runs as a task of its own, since an origin may answer while it reads.
    pub(super) async fn send(mut self, mut writer: Writer, limit: Duration) -> Sent {
        let chunked = self.framing == Framing::Chunked;
        while let Some(piece) = self.next().await {
            let mut before = Vec::new();
            let (data, after) = match &piece {
                Piece::Data(data) if chunked => {
                    write_chunk_size(data.len(), &mut before);
                    (&data[..], &b"\r\n"[..])
                }
                Piece::Data(data) => (&data[..], &[][..]),
                Piece::End(trailers) if chunked => {
                    write_last_chunk(trailers, &mut before);
                    Default::default()
                }
                Piece::End(_) => Default::default(),
            };
            if writer.send(&mut [&before, data, after].map(IoSlice::new), limit).await.is_err() {
                break;
            } else if matches!(piece, Piece::End(_)) {
                return Sent { writer, is_whole: true };
            }
        }
        Sent { writer, is_whole: false }
    }
}
