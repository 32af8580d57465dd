use std::future::poll_fn;
use std::ops::ControlFlow;

use bytes::Bytes;
use h2::client::ResponseFuture;
use h2::server::SendResponse;
use h2::{Reason, RecvStream, SendStream};

use super::{EndStream, to_fields, to_map, wait};
use crate::Message;

/// A test's end of one stream, as a client or as an origin. Dropping this early cancels the stream.
#[derive(Default)]
pub struct Http2Stream {
    /// What has been received of the other side's message.
    pub message: Message,
    /// The code that cut that message short.
    pub reset: Option<Reason>,
    pub(super) reply: Option<ResponseFuture>,
    pub(super) respond: Option<SendResponse<Bytes>>,
    pub(super) sending: Option<SendStream<Bytes>>,
    pub(super) receiving: Option<RecvStream>,
}

fn response(status: u16, headers: &str) -> http::Response<()> {
    let mut response = http::Response::builder().status(status).body(()).unwrap();
    *response.headers_mut() = to_map(headers);
    response
}

fn message<T>(response: &http::Response<T>) -> Message {
    let line = format!("HTTP/2 {}", response.status().as_u16());
    Message { line, headers: to_fields(response.headers()), ..Message::default() }
}

impl Http2Stream {
    /// Sends an origin's head, interim or final.
    pub fn respond(&mut self, status: u16, headers: &str) -> &mut Self {
        let respond = self.respond.as_mut().unwrap();
        let head = response(status, headers);
        match status {
            ..200 => respond.send_informational(head).unwrap(),
            _ => self.sending = respond.send_response(head, false).ok(),
        }
        self
    }

    /// Sends a whole reply. With no body, its head ends the stream.
    pub fn answer(&mut self, status: u16, headers: &str, body: impl AsRef<[u8]>) {
        let respond = self.respond.as_mut().unwrap();
        let body = body.as_ref();
        self.sending = respond.send_response(response(status, headers), body.is_empty()).ok();
        if !body.is_empty() {
            self.queue(body, EndStream::Yes);
        }
    }

    /// Queues all of `data`, and ignores errors. A test finds out by reading whether the other side
    /// has gone.
    pub fn send(&mut self, data: impl AsRef<[u8]>) -> &mut Self {
        self.queue(data.as_ref(), EndStream::No)
    }

    pub fn end(&mut self, trailers: &str) -> &mut Self {
        if trailers.is_empty() {
            return self.queue(&[], EndStream::Yes);
        }
        let _ = self.sending.as_mut().unwrap().send_trailers(to_map(trailers));
        self
    }

    fn queue(&mut self, data: &[u8], end: EndStream) -> &mut Self {
        if let Some(sending) = &mut self.sending {
            let _ = sending.send_data(Bytes::copy_from_slice(data), end == EndStream::Yes);
        }
        self
    }

    pub fn cancel(&mut self, code: Reason) {
        match &mut self.sending {
            Some(sending) => sending.send_reset(code),
            None => self.respond.as_mut().unwrap().send_reset(code),
        }
    }

    /// Waits for the other side to reset the stream.
    #[track_caller]
    pub fn cancelled(&mut self) -> Reason {
        let reset = poll_fn(|cx| match &mut self.sending {
            Some(sending) => sending.poll_reset(cx),
            None => self.respond.as_mut().unwrap().poll_reset(cx),
        });
        wait(reset).unwrap()
    }

    #[track_caller]
    pub fn interim(&mut self) -> Message {
        let reply = self.reply.as_mut().unwrap();
        message(&wait(poll_fn(|cx| reply.poll_informational(cx))).expect("no 1xx came").unwrap())
    }

    /// Receives the final head, unless the stream is reset first.
    #[track_caller]
    pub fn head(&mut self) -> &Message {
        if let Some(reply) = self.reply.take() {
            match wait(reply) {
                Ok(reply) => {
                    self.message = message(&reply);
                    self.receiving = Some(reply.into_body());
                }
                Err(error) => self.reset = error.reason(),
            }
        }
        &self.message
    }

    /// Whether the last frame that was received has ended the message.
    pub fn has_ended(&self) -> bool {
        self.receiving.as_ref().is_none_or(RecvStream::is_end_stream)
    }

    /// Receives exactly these bytes of the body.
    #[track_caller]
    pub fn expect(&mut self, wanted: impl AsRef<[u8]>) -> &mut Self {
        let before = self.head().body.len();
        let wanted = wanted.as_ref();
        while self.message.body.len() < before + wanted.len() && self.receive().is_continue() {}
        assert!(
            self.message.body[before..] == *wanted,
            "{:?} after {:?}",
            self.reset,
            self.message
        );
        self
    }

    /// Receives the rest of the message.
    #[track_caller]
    pub fn finish(&mut self) -> Message {
        self.head();
        while self.receive().is_continue() {}
        self.message.clone()
    }

    /// Receives the next piece of the body. Breaks at the message's end.
    #[track_caller]
    fn receive(&mut self) -> ControlFlow<()> {
        let Some(body) = &mut self.receiving else { return ControlFlow::Break(()) };
        let ending = match wait(body.data()) {
            Some(Ok(data)) => {
                self.message.body.extend_from_slice(&data);
                body.flow_control().release_capacity(data.len()).unwrap();
                return ControlFlow::Continue(());
            }
            Some(Err(error)) => Err(error),
            None => wait(body.trailers()),
        };
        self.message.is_whole = ending.is_ok();
        match ending {
            Ok(trailers) => self.message.trailers = to_fields(&trailers.unwrap_or_default()),
            Err(error) => self.reset = error.reason(),
        }
        self.receiving = None;
        ControlFlow::Break(())
    }
}
