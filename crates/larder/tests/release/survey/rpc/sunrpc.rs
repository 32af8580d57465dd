//! Sun RPC over TCP (RFC 5531).

use std::io::Write;
use std::net::TcpStream;

use super::{ABSENT_PAGE, Decode, counted, on_one_line};
use crate::survey::{Facts, site};

const PROGRAM: u32 = 0x204C_4452;
const FETCH_WEB_PAGE: u32 = 1;
const FETCH: u32 = 2;
const GET_COUNTERS: u32 = 3;
const LAST_FRAGMENT: u32 = 1 << 31;

/// A fact for each whole type, since XDR lets none gain a field, and one for each procedure.
pub(super) fn definitions(code: &str) -> Facts {
    let (types, program) = code.split_once("program ").unwrap();
    let statements = types.split_inclusive("};").chain(program.split(['{', ';']));
    let statements = statements.map(on_one_line).filter(|statement| !statement.is_empty());
    statements.map(|statement| format!("larder.x: {statement}")).collect()
}

pub(super) fn calls(server: &mut TcpStream) -> Facts {
    let mut facts = Facts::new();
    for (case, url) in [("a page", site::PAGE), ("a 404", ABSENT_PAGE)] {
        let result = &mut &call(server, FETCH_WEB_PAGE, &opaque(url))[..];
        let (status, text) = (result.number(4), string(result));
        let body = if status == 0 { &text } else { "a message" };
        facts.insert(format!("sunrpc FETCH_WEB_PAGE({case}): {status}, {body}, {}", rest(result)));
    }

    let request = [opaque(site::PAGE), words(&[1]), opaque("Accept"), opaque("text/plain")];
    let result = &mut &call(server, FETCH, &request.concat())[..];
    let statuses = [result.number(4), result.number(4)];
    for _ in 0..result.number(4) {
        let header = [string(result), string(result)].join(": ").to_lowercase();
        if header.starts_with("cache-control") {
            facts.insert(format!("sunrpc FETCH(a page): {header}"));
        }
    }
    let [body, url, outcome, _cache_status] = [(); 4].map(|()| string(result));
    facts.insert(format!(
        "sunrpc FETCH(a page): {statuses:?}, {body}, {url}, {outcome}, {}",
        rest(result)
    ));

    let result = &mut &call(server, GET_COUNTERS, &[])[..];
    let status = result.number(4);
    let [requests, hits, hit_ratio, byte_hit_ratio, evictions] = [(); 5].map(|()| result.number(8));
    let is_ratio = |bits| (0.01..1.0).contains(&f64::from_bits(bits));
    let are_plausible =
        (1..requests).contains(&hits) && is_ratio(hit_ratio) && is_ratio(byte_hit_ratio);
    facts.insert(format!(
        "sunrpc GET_COUNTERS(): {status}, {} figures, {evictions} evictions, {}",
        if are_plausible { "plausible" } else { "wrong" },
        rest(result)
    ));
    facts
}

/// Gives the procedure's result.
fn call(server: &mut TcpStream, procedure: u32, arguments: &[u8]) -> Vec<u8> {
    let message = [&words(&[7, 0, 2, PROGRAM, 1, procedure, 0, 0, 0, 0]), arguments].concat();
    server.write_all(&[words(&[LAST_FRAGMENT | message.len() as u32]), message].concat()).unwrap();
    let mut reply = Vec::new();
    loop {
        let mark = server.number(4) as u32;
        reply.extend(server.bytes((mark & !LAST_FRAGMENT) as usize));
        if mark & LAST_FRAGMENT != 0 {
            let accepted = words(&[7, 1, 0, 0, 0, 0]);
            return reply.strip_prefix(&accepted[..]).expect("the call was refused").to_vec();
        }
    }
}

fn words(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_be_bytes()).collect()
}

fn opaque(text: &str) -> Vec<u8> {
    let mut bytes = counted(text);
    bytes.resize(bytes.len().next_multiple_of(4), 0);
    bytes
}

fn string(result: &mut &[u8]) -> String {
    let bytes = result.counted();
    result.bytes(bytes.len().next_multiple_of(4) - bytes.len());
    String::from_utf8(bytes).unwrap()
}

fn rest(result: &[u8]) -> String {
    format!("{} bytes left over", result.len())
}
