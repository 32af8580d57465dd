//! The two interface definitions, and the replies to their calls.
//!
//! Calls are written and read here byte by byte, so that larder's own client cannot change along
//! with its server and hide a break.

mod sunrpc;
mod thrift;

use std::io::Read;
use std::net::TcpStream;

use larder_scenarios::PATIENCE;

use super::{Facts, Subject, site};

const ABSENT_PAGE: &str = "http://site.test/absent";

pub(super) fn survey(subject: &Subject) -> Facts {
    let site = site::start();
    let flags = format!("--parent {} --thrift 127.0.0.1:0 --sunrpc 127.0.0.1:0", site.url(""));
    let larder = subject.binary.serve(&flags);
    larder.get(site::PAGE, "").is(200, site::BODY);
    let mut facts = thrift::definitions(&without_comments(&subject.read("idl/larder.thrift")));
    facts.extend(sunrpc::definitions(&without_comments(&subject.read("idl/larder.x"))));
    facts.extend(thrift::calls(&mut connect(&larder.via("thrift"))));
    facts.extend(sunrpc::calls(&mut connect(&larder.via("sunrpc"))));
    facts
}

fn without_comments(definition: &str) -> String {
    let parts = definition.split("/*");
    parts.map(|part| part.split_once("*/").map_or(part, |(_, code)| code)).collect()
}

fn on_one_line(code: &str) -> String {
    code.split_whitespace().collect::<Vec<_>>().join(" ")
}

fn connect(url: &str) -> TcpStream {
    let socket = TcpStream::connect(url.split_once("://").unwrap().1).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket
}

/// Both protocols are big-endian, and put a length of 32 bits before bytes.
trait Decode: Read {
    fn bytes(&mut self, length: usize) -> Vec<u8> {
        let mut bytes = vec![0; length];
        self.read_exact(&mut bytes).expect("the reply ends early");
        bytes
    }

    fn number(&mut self, width: usize) -> u64 {
        self.bytes(width).into_iter().fold(0, |number, byte| number << 8 | u64::from(byte))
    }

    fn counted(&mut self) -> Vec<u8> {
        let length = self.number(4);
        self.bytes(length as usize)
    }
}

impl<T: Read> Decode for T {}

fn counted(text: &str) -> Vec<u8> {
    [&(text.len() as u32).to_be_bytes(), text.as_bytes()].concat()
}
