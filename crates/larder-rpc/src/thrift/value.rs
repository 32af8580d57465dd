//! Thrift's data model, as far as larder's messages use it.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Encoding {
    Binary,
    /// The binary protocol from before it had a version, which some libraries still default to.
    OldBinary,
    Compact,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Style {
    pub encoding: Encoding,
    pub is_framed: bool,
}

pub(super) const BINARY_VERSION: [u8; 2] = [0x80, 0x01];
pub(super) const COMPACT_MARK: u8 = 0x82;
pub(super) const COMPACT_VERSION: u8 = 1;

pub(super) const CALL: u8 = 1;
pub(super) const REPLY: u8 = 2;
pub(super) const EXCEPTION: u8 = 3;
pub(super) const ONEWAY: u8 = 4;

#[derive(Clone, Copy)]
pub(super) struct MessageHeader<'a> {
    pub(super) name: &'a [u8],
    pub(super) kind: u8,
    pub(super) sequence: i32,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Type {
    Bool,
    Byte,
    I16,
    I32,
    I64,
    Double,
    Bytes,
    Struct,
    Map,
    Set,
    List,
    Uuid,
}

/// Each type, with its code in the binary and in the compact protocol.
const CODES: [(Type, u8, u8); 13] = [
    (Type::Bytes, 11, 8),
    (Type::Struct, 12, 12),
    (Type::I32, 8, 5),
    (Type::List, 15, 9),
    (Type::I64, 10, 6),
    (Type::Double, 4, 7),
    (Type::Bool, 2, 1),
    (Type::Bool, 2, 2),
    (Type::Byte, 3, 3),
    (Type::I16, 6, 4),
    (Type::Map, 13, 11),
    (Type::Set, 14, 10),
    (Type::Uuid, 16, 13),
];

impl Encoding {
    fn codes(self) -> impl Iterator<Item = (Type, u8)> {
        CODES.into_iter().map(move |(kind, binary, compact)| {
            (kind, if self == Self::Compact { compact } else { binary })
        })
    }

    pub(super) fn code(self, wanted: Type) -> u8 {
        self.codes().find(|&(kind, _)| kind == wanted).map_or(0, |(_, code)| code)
    }

    pub(super) fn type_of(self, wanted: u8) -> Option<Type> {
        self.codes().find(|&(_, code)| code == wanted).map(|(kind, _)| kind)
    }
}

pub(super) struct Field<'a> {
    pub(super) id: i16,
    pub(super) value: Value<'a>,
}

pub(super) enum Value<'a> {
    I32(i32),
    I64(i64),
    Double(f64),
    Bytes(&'a [u8]),
    Struct(Vec<Field<'a>>),
    /// The writer supports only lists of structs.
    List(Vec<Value<'a>>),
    /// Only written: the place of the message's body, which has this length.
    Body(usize),
    /// Only read: a type that no message of ours has.
    Skipped,
}

/// A field that is missing, or of another type, reads as empty. That is how Thrift lets an
/// interface grow.
impl<'a> Value<'a> {
    pub(super) fn field(&self, wanted: i16) -> Option<&Self> {
        let Self::Struct(fields) = self else { return None };
        fields.iter().rfind(|field| field.id == wanted).map(|field| &field.value)
    }

    pub(super) fn bytes(&self, id: i16) -> &'a [u8] {
        if let Some(Self::Bytes(bytes)) = self.field(id) { bytes } else { &[] }
    }

    pub(super) fn list(&self, id: i16) -> &[Self] {
        if let Some(Self::List(members)) = self.field(id) { members } else { &[] }
    }

    pub(super) fn double(&self, id: i16) -> f64 {
        if let Some(Self::Double(number)) = self.field(id) { *number } else { 0.0 }
    }

    pub(super) fn integer(&self, id: i16) -> i64 {
        match self.field(id) {
            Some(Self::I32(number)) => (*number).into(),
            Some(Self::I64(number)) => *number,
            _ => 0,
        }
    }
}
