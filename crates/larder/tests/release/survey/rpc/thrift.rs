//! Thrift, in its binary protocol.

use std::io::Write;
use std::net::TcpStream;

use super::{ABSENT_PAGE, Decode, counted, on_one_line};
use crate::survey::{Facts, site};

const STOP: u8 = 0;
const BOOL: u8 = 2;
const DOUBLE: u8 = 4;
const I32: u8 = 8;
const I64: u8 = 10;
const STRING: u8 = 11;
const STRUCT: u8 = 12;
const LIST: u8 = 15;
const CALL: [u8; 4] = [0x80, 1, 0, 1];

/// A fact for each field and call, since Thrift lets a struct gain fields.
pub(super) fn definitions(code: &str) -> Facts {
    let mut facts = Facts::new();
    for (title, members) in code.split('}').filter_map(|block| block.split_once('{')) {
        let members =
            members.lines().map(|line| on_one_line(line.trim_end().trim_end_matches(',')));
        let fact = |member| format!("larder.thrift: {}: {member}", on_one_line(title));
        facts.extend(members.filter(|member| !member.is_empty()).map(fact));
    }
    facts
}

pub(super) fn calls(server: &mut TcpStream) -> Facts {
    let string = |id, text| [vec![STRING, 0, id], counted(text)].concat();
    let one_header = [
        vec![LIST, 0, 2, STRUCT, 0, 0, 0, 1],
        string(1, "Accept"),
        string(2, "text/plain"),
        vec![STOP],
    ];
    let mut facts = Facts::new();
    for (name, case, arguments) in [
        ("fetchWebPage", "a page", string(1, site::PAGE)),
        ("fetchWebPage", "a 404", string(1, ABSENT_PAGE)),
        ("fetch", "a page", [string(1, site::PAGE), one_header.concat()].concat()),
        ("getCounters", "", Vec::new()),
    ] {
        let sequence_number = [0; 4];
        let call = [&CALL[..], &counted(name), &sequence_number, &arguments, &[STOP]].concat();
        server.write_all(&call).unwrap();
        let label = format!("thrift {name}({case})");
        facts.insert(format!("{label} gives a message of type {:#x}", server.number(4)));
        assert_eq!(server.counted(), name.as_bytes());
        assert_eq!(server.bytes(4), sequence_number);
        read_value(server, STRUCT, &format!("{label} $"), &mut facts);
    }
    facts
}

/// Notes the type at each path of field ids, and the values that do not change from run to run.
fn read_value(server: &mut TcpStream, kind: u8, path: &str, facts: &mut Facts) {
    let description = match kind {
        BOOL => format!("bool {}", server.number(1)),
        I32 => format!("i32 {}", server.number(4)),
        I64 | DOUBLE => {
            server.bytes(8);
            if kind == I64 { "i64" } else { "double" }.into()
        }
        STRING => match String::from_utf8_lossy(&server.counted()).as_ref() {
            text @ (site::BODY | site::PAGE | "hit") => format!("string {text}"),
            _ => "string".into(),
        },
        LIST => {
            let item_kind = server.bytes(1)[0];
            for _ in 0..server.number(4) {
                read_value(server, item_kind, &format!("{path}[]"), facts);
            }
            "list".into()
        }
        STRUCT => {
            while let field_kind @ 1.. = server.bytes(1)[0] {
                let id = server.number(2);
                read_value(server, field_kind, &format!("{path}.{id}"), facts);
            }
            "struct".into()
        }
        _ => panic!("{path} has the Thrift type {kind}, which this survey cannot read yet"),
    };
    facts.insert(format!("{path}: {description}"));
}
