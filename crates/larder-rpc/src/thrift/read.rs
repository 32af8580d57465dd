//! Decoding Thrift's binary and compact protocols.

use super::value::{
    BINARY_VERSION, COMPACT_MARK, COMPACT_VERSION, Encoding, Field, MessageHeader, Style, Type,
    Value,
};
use crate::DecodeError;
use crate::cursor::Cursor;

const MAX_DEPTH: usize = 32;
/// Enough for the most headers that a reply may have. It bounds the memory for a message, and the
/// cost of parsing a message again as more of it arrives.
const MAX_VALUES: usize = 4096;
const LONGEST_NAME: usize = 256;

/// Tells how the message at the start of `input` is written.
pub(super) fn detect(input: &[u8]) -> Result<Style, DecodeError> {
    let (encoding, is_framed) = match *input {
        [0x80, ..] => (Encoding::Binary, false),
        [COMPACT_MARK, ..] => (Encoding::Compact, false),
        [0x81..=0xff, ..] => return Err(DecodeError::Invalid("it is not Thrift")),
        // The first four bytes are a length: of a frame, or of an old message's name.
        [_, _, _, _, 0x80, ..] => (Encoding::Binary, true),
        [_, _, _, _, COMPACT_MARK, ..] => (Encoding::Compact, true),
        [_, _, _, _, 0, ..] => (Encoding::OldBinary, true),
        [0, 0, _, _, _, ..] => (Encoding::OldBinary, false),
        [_, _, _, _, _, ..] => return Err(DecodeError::Invalid("it is not Thrift")),
        [a, b, c, d] if u32::from_be_bytes([a, b, c, d]) as usize > crate::LARGEST_CALL => {
            return Err(DecodeError::Incomplete(u32::from_be_bytes([a, b, c, d]) as usize));
        }
        _ => return Err(DecodeError::Incomplete(input.len() + 1)),
    };
    Ok(Style { encoding, is_framed })
}

pub(super) struct Input<'a> {
    pub(super) cursor: Cursor<'a>,
    encoding: Encoding,
    values_left: usize,
}

impl<'a> Input<'a> {
    pub(super) fn new(bytes: &'a [u8], encoding: Encoding) -> Self {
        Self { cursor: Cursor::new(bytes), encoding, values_left: MAX_VALUES }
    }

    fn is_compact(&self) -> bool {
        self.encoding == Encoding::Compact
    }

    pub(super) fn header(&mut self) -> Result<MessageHeader<'a>, DecodeError> {
        const VERSION: DecodeError = DecodeError::Invalid("its protocol version is unknown");
        Ok(match self.encoding {
            Encoding::Binary => {
                let [high, low, _, kind] = self.cursor.array()?;
                ([high, low] == BINARY_VERSION).then_some(()).ok_or(VERSION)?;
                MessageHeader { kind, name: self.name()?, sequence: self.cursor.word()? as i32 }
            }
            Encoding::OldBinary => MessageHeader {
                name: self.name()?,
                kind: self.cursor.byte()?,
                sequence: self.cursor.word()? as i32,
            },
            Encoding::Compact => {
                let [_, packed] = self.cursor.array()?;
                (packed & 0x1f == COMPACT_VERSION).then_some(()).ok_or(VERSION)?;
                MessageHeader {
                    kind: packed >> 5,
                    sequence: self.varint()? as i32,
                    name: self.name()?,
                }
            }
        })
    }

    fn name(&mut self) -> Result<&'a [u8], DecodeError> {
        match self.length()? {
            length @ ..=LONGEST_NAME => self.cursor.take(length),
            _ => Err(DecodeError::Invalid("its method's name is too long")),
        }
    }

    /// A call's arguments, or a reply's result.
    pub(super) fn contents(&mut self) -> Result<Value<'a>, DecodeError> {
        self.value(Type::Struct, 0)
    }

    fn value(&mut self, kind: Type, depth: usize) -> Result<Value<'a>, DecodeError> {
        self.count_value()?;
        let is_compact = self.is_compact();
        Ok(match kind {
            _ if depth > MAX_DEPTH => return Err(DecodeError::Invalid("it is nested too deeply")),
            Type::I32 if is_compact => Value::I32(self.zigzag()? as i32),
            Type::I64 if is_compact => Value::I64(self.zigzag()?),
            Type::Double if is_compact => Value::Double(f64::from_le_bytes(self.cursor.array()?)),
            Type::I32 => Value::I32(self.cursor.word()? as i32),
            Type::I64 => Value::I64(i64::from_be_bytes(self.cursor.array()?)),
            Type::Double => Value::Double(f64::from_be_bytes(self.cursor.array()?)),
            Type::I16 => self.short().map(|_| Value::Skipped)?,
            Type::Bool | Type::Byte => self.cursor.take(1).map(|_| Value::Skipped)?,
            Type::Uuid => self.cursor.take(16).map(|_| Value::Skipped)?,
            Type::Bytes => Value::Bytes(self.length().and_then(|length| self.cursor.take(length))?),
            Type::Struct => Value::Struct(self.fields(depth + 1)?),
            Type::List | Type::Set => Value::List(self.members(depth + 1)?),
            Type::Map => self.skip_map(depth + 1).map(|()| Value::Skipped)?,
        })
    }

    fn fields(&mut self, depth: usize) -> Result<Vec<Field<'a>>, DecodeError> {
        let mut fields = Vec::new();
        let mut id = 0i16;
        loop {
            let (code, step) = match self.cursor.byte()? {
                0 => return Ok(fields),
                packed if self.is_compact() => (packed & 0x0f, packed >> 4),
                code => (code, 0),
            };
            let kind = self.type_of(code)?;
            id = if step == 0 { self.short()? } else { id.wrapping_add(step.into()) };
            // In the compact protocol, a boolean field's code is its value.
            match kind {
                Type::Bool if self.is_compact() => self.count_value()?,
                _ => fields.push(Field { id, value: self.value(kind, depth)? }),
            }
        }
    }

    fn members(&mut self, depth: usize) -> Result<Vec<Value<'a>>, DecodeError> {
        let (code, count) = match self.cursor.byte()? {
            packed @ ..0xf0 if self.is_compact() => (packed & 0x0f, usize::from(packed >> 4)),
            packed if self.is_compact() => (packed & 0x0f, self.count()?),
            code => (code, self.count()?),
        };
        (0..count).map(|_| self.value(self.type_of(code)?, depth)).collect()
    }

    fn skip_map(&mut self, depth: usize) -> Result<(), DecodeError> {
        let (codes, count) = if self.is_compact() {
            let count = self.count()?;
            let packed = if count == 0 { 0 } else { self.cursor.byte()? };
            ([packed >> 4, packed & 0x0f], count)
        } else {
            (self.cursor.array()?, self.count()?)
        };
        (0..count)
            .flat_map(|_| codes)
            .try_for_each(|code| self.value(self.type_of(code)?, depth).map(drop))
    }

    fn type_of(&self, code: u8) -> Result<Type, DecodeError> {
        self.encoding.type_of(code).ok_or(DecodeError::Invalid("it has an unknown type"))
    }

    fn count_value(&mut self) -> Result<(), DecodeError> {
        self.values_left = self.values_left.checked_sub(1).ok_or(TOO_MANY)?;
        Ok(())
    }

    fn count(&mut self) -> Result<usize, DecodeError> {
        Some(self.length()?).filter(|&count| count <= self.values_left).ok_or(TOO_MANY)
    }

    fn length(&mut self) -> Result<usize, DecodeError> {
        let length = if self.is_compact() { self.varint()? } else { self.cursor.word()?.into() };
        i32::try_from(length)
            .map(|length| length as usize)
            .map_err(|_| DecodeError::Invalid("it has a negative length"))
    }

    fn short(&mut self) -> Result<i16, DecodeError> {
        if self.is_compact() {
            self.zigzag().map(|id| id as i16)
        } else {
            self.cursor.array().map(i16::from_be_bytes)
        }
    }

    fn zigzag(&mut self) -> Result<i64, DecodeError> {
        self.varint().map(|folded| (folded >> 1) as i64 ^ -((folded & 1) as i64))
    }

    fn varint(&mut self) -> Result<u64, DecodeError> {
        let mut number = 0;
        for shift in (0..64).step_by(7) {
            let byte = self.cursor.byte()?;
            number |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Ok(number);
            }
        }
        Err(DecodeError::Invalid("it has a number that does not end"))
    }
}

const TOO_MANY: DecodeError = DecodeError::Invalid("it has too many values");
