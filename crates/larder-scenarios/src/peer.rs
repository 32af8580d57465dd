use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::time::{Duration, Instant};

use crate::Message;

/// Only a test that is failing waits this long.
pub const PATIENCE: Duration = Duration::from_secs(20);

/// Waits for something that happens in the background.
#[track_caller]
pub fn eventually(mut condition: impl FnMut() -> bool) {
    let began = Instant::now();
    while !condition() {
        assert!(began.elapsed() < PATIENCE, "it never happened");
        std::thread::sleep(Duration::from_millis(2));
    }
}

pub(crate) trait Stream: Read + Write + Send {}
impl<T: Read + Write + Send> Stream for T {}

/// A test's end of a connection to larder, as a client or as an origin.
pub struct Peer {
    stream: BufReader<Box<dyn Stream>>,
    pub(crate) socket: TcpStream,
    /// The message that is being received.
    current: Option<Message>,
    /// The unread bytes of the current chunk.
    in_chunk: usize,
}

impl From<TcpStream> for Peer {
    fn from(socket: TcpStream) -> Self {
        Self::new(socket, |socket| Box::new(socket))
    }
}

impl Peer {
    pub(crate) fn new(socket: TcpStream, wrap: impl FnOnce(TcpStream) -> Box<dyn Stream>) -> Self {
        socket.set_nodelay(true).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        socket.set_write_timeout(Some(PATIENCE)).unwrap();
        let stream = BufReader::new(wrap(socket.try_clone().unwrap()));
        Self { stream, socket, current: None, in_chunk: 0 }
    }

    /// Ignores errors. A test finds out by reading whether the other side has closed.
    pub fn send(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self {
        let _ = self.try_send(bytes.as_ref());
        self
    }

    pub fn try_send(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.stream.get_mut().write_all(bytes)?;
        self.stream.get_mut().flush()
    }

    /// Sends `piece` over and over, until a write stalls or `most` bytes are sent. Returns the
    /// bytes sent.
    pub fn send_until_stalled(&mut self, piece: &[u8], most: usize) -> usize {
        self.socket.set_write_timeout(Some(Duration::from_millis(300))).unwrap();
        let sent = (0..most / piece.len()).take_while(|_| self.try_send(piece).is_ok()).count();
        sent * piece.len()
    }

    pub fn stop_sending(&mut self) -> &mut Self {
        self.socket.shutdown(Shutdown::Write).unwrap();
        self
    }

    /// Closes with a reset, as a program that is killed does.
    pub fn abort(self) {
        socket2::SockRef::from(&self.socket).set_linger(Some(Duration::ZERO)).unwrap();
    }

    /// Receives the next head, interim or final.
    #[track_caller]
    pub fn head(&mut self) -> Message {
        self.try_head().expect("no head came")
    }

    /// Gives `None` if the connection ends first.
    pub fn try_head(&mut self) -> Option<Message> {
        let raw_line = self.raw_line()?;
        let line = String::from_utf8_lossy(&raw_line).into_owned();
        let message = Message { line, raw_line, headers: self.fields()?, ..Message::default() };
        self.current = Some(message.clone());
        Some(message)
    }

    /// Receives the head of a message that has no body whatever its headers say, such as a reply to
    /// HEAD.
    #[track_caller]
    pub fn bare_head(&mut self) -> Message {
        let message = self.head();
        self.current = None;
        Message { is_whole: true, ..message }
    }

    /// Receives exactly these bytes of the current body, or of a tunnel.
    #[track_caller]
    pub fn expect(&mut self, wanted: impl AsRef<[u8]>) -> &mut Self {
        let mut message = self.current.take();
        let mut tunnel = Message::default();
        let into = message.as_mut().unwrap_or(&mut tunnel);
        let before = into.body.len();
        let wanted = wanted.as_ref();
        let result = self.read_body(into, wanted.len());
        assert!(into.body[before..] == *wanted, "{result:?} after {into:?}");
        self.current = message;
        self
    }

    /// Receives this much more of the current body, which must be longer. Gives the message so far.
    #[track_caller]
    pub fn receive(&mut self, length: usize) -> &Message {
        let mut message = self.current.take().expect("no head came");
        let result = self.read_body(&mut message, length);
        assert!(!result.as_ref().is_err_and(is_timeout), "it hangs: {message:?}");
        self.current.insert(message)
    }

    /// Receives the rest of the current message, or all of the next.
    #[track_caller]
    pub fn finish(&mut self) -> Message {
        if self.current.is_none() {
            self.head();
        }
        let mut message = self.current.take().unwrap();
        let is_reply = message.line.starts_with("HTTP/");
        let length = match message.header("Content-Length") {
            _ if is_reply && matches!(message.status(), ..200 | 204 | 304) => Some(0),
            Some(length) => Some(length.parse::<usize>().unwrap() - message.body.len()),
            None => (!is_reply && !is_chunked(&message)).then_some(0),
        };
        let result = self.read_body(&mut message, length.unwrap_or(usize::MAX));
        assert!(!result.as_ref().is_err_and(is_timeout), "it hangs: {message:?}");
        message.is_whole = result.is_ok_and(|read| length.is_none_or(|length| read == length));
        message
    }

    /// Asserts that the other side closes without another byte.
    #[track_caller]
    pub fn expect_closed(&mut self) {
        let mut rest = Vec::new();
        let result = self.stream.read_to_end(&mut rest);
        assert!(
            rest.is_empty() && !result.is_err_and(|e| is_timeout(&e)),
            "still open: {}",
            rest.escape_ascii()
        );
    }

    /// Reads `most` bytes, or to the body's end.
    fn read_body(&mut self, message: &mut Message, most: usize) -> io::Result<usize> {
        if !is_chunked(message) {
            return self.stream.by_ref().take(most as u64).read_to_end(&mut message.body);
        }
        let mut read = 0;
        let cut = || io::Error::from(ErrorKind::UnexpectedEof);
        while read < most {
            if self.in_chunk == 0 {
                self.stream.fill_buf()?;
                self.in_chunk = usize::from_str_radix(&self.line().ok_or_else(cut)?, 16).unwrap();
            }
            if self.in_chunk == 0 {
                message.trailers = self.fields().ok_or_else(cut)?;
                break;
            }
            let wanted = self.in_chunk.min(most - read);
            if self.stream.by_ref().take(wanted as u64).read_to_end(&mut message.body)? < wanted {
                return Err(cut());
            }
            read += wanted;
            self.in_chunk -= wanted;
            if self.in_chunk == 0 {
                assert_eq!(self.line().ok_or_else(cut)?, "");
            }
        }
        Ok(read)
    }

    fn fields(&mut self) -> Option<Vec<(String, String)>> {
        let mut fields = Vec::new();
        loop {
            let line = self.line()?;
            match line.split_once(": ") {
                Some((name, value)) => fields.push((name.into(), value.into())),
                None if line.is_empty() => return Some(fields),
                None => panic!("not a header: {line:?}"),
            }
        }
    }

    fn line(&mut self) -> Option<String> {
        Some(String::from_utf8_lossy(&self.raw_line()?).into_owned())
    }

    fn raw_line(&mut self) -> Option<Vec<u8>> {
        let mut line = Vec::new();
        self.stream.read_until(b'\n', &mut line).ok()?;
        line.strip_suffix(b"\r\n").map(Vec::from)
    }
}

fn is_chunked(message: &Message) -> bool {
    message.header("Transfer-Encoding").is_some()
}

fn is_timeout(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::TimedOut)
}
