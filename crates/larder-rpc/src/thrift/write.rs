//! Encoding Thrift's binary and compact protocols.

use super::value::{
    BINARY_VERSION, COMPACT_MARK, COMPACT_VERSION, Encoding, Field, MessageHeader, Style, Type,
    Value,
};
use crate::Outgoing;
use crate::payload::MessageBody;

/// `body` goes where `contents` has its [`Value::Body`].
pub(super) fn message<B: MessageBody>(
    style: Style,
    header: MessageHeader<'_>,
    contents: &Value<'_>,
    body: Option<B>,
) -> Outgoing<B> {
    let message = if style.is_framed { Outgoing::framed() } else { Outgoing::unframed() };
    let mut output = Output { message, encoding: style.encoding, body };
    output.header(header);
    output.value(contents);
    if style.is_framed {
        output.message.close_frame(0);
    }
    output.message
}

struct Output<B> {
    message: Outgoing<B>,
    encoding: Encoding,
    body: Option<B>,
}

impl<B: MessageBody> Output<B> {
    fn put(&mut self, bytes: &[u8]) {
        self.message.text.extend_from_slice(bytes);
    }

    fn header(&mut self, MessageHeader { name, kind, sequence }: MessageHeader<'_>) {
        match self.encoding {
            Encoding::Compact => {
                self.put(&[COMPACT_MARK, kind << 5 | COMPACT_VERSION]);
                self.varint((sequence as u32).into());
                return self.value(&Value::Bytes(name));
            }
            Encoding::Binary => {
                self.put(&BINARY_VERSION);
                self.put(&[0, kind]);
                self.value(&Value::Bytes(name));
            }
            Encoding::OldBinary => {
                self.value(&Value::Bytes(name));
                self.put(&[kind]);
            }
        }
        self.put(&sequence.to_be_bytes());
    }

    fn value(&mut self, value: &Value<'_>) {
        let is_compact = self.encoding == Encoding::Compact;
        let of_struct = self.encoding.code(Type::Struct);
        match value {
            Value::I32(number) if is_compact => self.zigzag((*number).into()),
            Value::I64(number) if is_compact => self.zigzag(*number),
            Value::Double(number) if is_compact => self.put(&number.to_le_bytes()),
            Value::I32(number) => self.put(&number.to_be_bytes()),
            Value::I64(number) => self.put(&number.to_be_bytes()),
            Value::Double(number) => self.put(&number.to_be_bytes()),
            Value::Bytes(bytes) => {
                self.length(bytes.len());
                self.put(bytes);
            }
            Value::Body(length) => {
                self.length(*length);
                if let Some(body) = self.body.take() {
                    self.message.append_body(body);
                }
            }
            Value::Struct(fields) => self.fields(fields),
            Value::List(members) => {
                if is_compact && members.len() < 15 {
                    self.put(&[(members.len() as u8) << 4 | of_struct]);
                } else {
                    self.put(&[if is_compact { 0xf0 | of_struct } else { of_struct }]);
                    self.length(members.len());
                }
                members.iter().for_each(|member| self.value(member));
            }
            Value::Skipped => {}
        }
    }

    fn fields(&mut self, fields: &[Field<'_>]) {
        let mut previous = 0;
        for Field { id, value } in fields {
            let code = self.encoding.code(match value {
                Value::I32(_) => Type::I32,
                Value::I64(_) => Type::I64,
                Value::Double(_) => Type::Double,
                Value::Bytes(_) | Value::Body(_) => Type::Bytes,
                Value::Struct(_) => Type::Struct,
                Value::List(_) => Type::List,
                Value::Skipped => continue,
            });
            match (self.encoding, id - previous) {
                (Encoding::Compact, step @ 1..=15) => self.put(&[(step as u8) << 4 | code]),
                (Encoding::Compact, _) => {
                    self.put(&[code]);
                    self.zigzag((*id).into());
                }
                _ => {
                    self.put(&[code]);
                    self.put(&id.to_be_bytes());
                }
            }
            previous = *id;
            self.value(value);
        }
        self.put(&[0]);
    }

    fn length(&mut self, length: usize) {
        match self.encoding {
            Encoding::Compact => self.varint(length as u64),
            _ => self.put(&(length as u32).to_be_bytes()),
        }
    }

    fn zigzag(&mut self, number: i64) {
        self.varint((number << 1 ^ number >> 63) as u64);
    }

    fn varint(&mut self, mut number: u64) {
        while number >= 0x80 {
            self.put(&[number as u8 | 0x80]);
            number >>= 7;
        }
        self.put(&[number as u8]);
    }
}
