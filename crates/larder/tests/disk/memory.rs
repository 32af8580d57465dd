//! Resident memory against `--memory`.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::thread::scope;

use larder_scenarios::*;

use crate::rig::*;
use crate::running::Serving;
use crate::site::{LASTING, Page, Site};

// A quarter of a real case: a limit of 128 MiB, 500,000 tiny objects, and one of 2 GB.
const MEMORY: usize = 32 * MIB;
const TINY_OBJECTS: usize = 125_000;
const HUGE: usize = 512 * MIB;
/// The most that a release build's code has been seen to keep resident.
const RELEASE_CODE: usize = 13 * MIB;

#[test]
#[ignore = "takes most of a minute without optimisation"]
fn resident_memory_stays_within_its_margin_for_tiny_huge_and_slowly_read_objects() {
    let (site, origin, disk) = (Site::new(), Origin::scripted(), Disk::new());
    // The advice has a budget of its own.
    let flags = format!("{} --memory {MEMORY} --threads 2 --no-advice", disk.flag());
    let larder = Serving::with(&flags);
    let mut memory = Memory::of(&larder);
    scope(|threads| {
        for first in 0..4 {
            let (mut connection, site) = (larder.connect(), &site);
            threads.spawn(move || {
                for page in (first..TINY_OBJECTS).step_by(4).map(|number| Page::sized(number, 20)) {
                    let request = Client::head_of("GET", &site.origin.url(&page.path), "");
                    connection.send(request).finish().is(200, page.body(0));
                }
            });
        }
    });
    memory.is_within_margin("tiny objects");

    let (piece, length) = (noise(MIB), format!("Content-Length: {HUGE}"));
    let client = ask(&larder, &origin.url("/huge"));
    let mut call = origin.call();
    scope(|threads| {
        threads.spawn(|| {
            call.send(head(200, &format!("{LASTING}\nETag: \"1\"\n{length}")));
            (0..HUGE / MIB).for_each(|_| _ = call.send(&piece));
        });
        receive(client, &piece, HUGE);
    });
    drop(call);
    let last_byte = format!("{IF_CACHED}\nRange: bytes=-1");
    eventually(|| larder.get(&origin.url("/huge"), &last_byte).status() == 206);
    let head_of_hit = receive(ask(&larder, &origin.url("/huge")), &piece, HUGE);
    assert!(head_of_hit.contains("larder; hit"), "{head_of_hit}");
    memory.is_within_margin("a huge object");

    let client = ask(&larder, &origin.url("/private"));
    let mut call = origin.call();
    call.send(head(200, &format!("Cache-Control: no-store\n{length}")));
    // Only the sockets' buffers can take what the client has not read.
    let sent = call.send_until_stalled(&piece, HUGE);
    assert!(sent < HUGE / 4, "a client that reads nothing let {sent} bytes be fetched");
    receive(client, &piece, sent);
    memory.is_within_margin("a slow reader");
}

fn ask(larder: &Serving, url: &str) -> TcpStream {
    let mut socket = TcpStream::connect(larder.address).unwrap();
    socket.set_read_timeout(Some(std::time::Duration::from_secs(20))).unwrap();
    socket.write_all(&Client::head_of("GET", url, "")).unwrap();
    socket
}

/// Checks a body that repeats `piece`, without keeping it as the harness would. Gives the head.
fn receive(socket: TcpStream, piece: &[u8], length: usize) -> String {
    let (mut reader, mut head) = (BufReader::new(socket), String::new());
    while !head.ends_with("\r\n\r\n") {
        assert!(reader.read_line(&mut head).unwrap() > 0, "{head}");
    }
    let mut received = vec![0; piece.len()];
    for number in 0..length / piece.len() {
        reader.read_exact(&mut received).unwrap();
        assert!(received == piece, "piece {number} is wrong after {head}");
    }
    head
}

/// The memory of a larder, with its code counted as a release build's would be. The bound is for such a
/// build, and unoptimised code takes about 30 MiB.
struct Memory<'a> {
    larder: &'a Serving,
    /// The most code that has been seen resident. The kernel may drop some of it after a peak.
    code: usize,
}

impl<'a> Memory<'a> {
    fn of(larder: &'a Serving) -> Self {
        Self { larder, code: status_bytes(larder, "RssFile:") }
    }

    #[track_caller]
    fn is_within_margin(&mut self, after: &str) {
        self.code = self.code.max(status_bytes(self.larder, "RssFile:"));
        let peak = status_bytes(self.larder, "VmHWM:") - self.code.saturating_sub(RELEASE_CODE);
        // The disk's index is not charged to `--memory`.
        let most = MEMORY * 115 / 100 + 32 * MIB + 150 * figure(self.larder, "entries");
        println!("after {after}, the peak is {} MiB of {} allowed", peak / MIB, most / MIB);
        assert!(peak < most);
    }
}

fn status_bytes(larder: &Serving, name: &str) -> usize {
    let status = std::fs::read_to_string(format!("/proc/{}/status", larder.id())).unwrap();
    let kib = status.split_once(name).unwrap().1.split_whitespace().next().unwrap();
    kib.parse::<usize>().unwrap() * KIB
}
