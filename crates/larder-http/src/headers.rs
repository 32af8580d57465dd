//! A header section, kept as the text that goes on the wire. Order, letter case and repeated lines
//! survive, and sending it is one copy.

use std::fmt;

use crate::syntax::{members, starts_with_ignoring_case, without_parameters};
use crate::{Field, FieldSet};

#[derive(Clone, Default, PartialEq, Eq)]
pub struct Headers {
    /// `Name: value\r\n` for each line.
    text: Vec<u8>,
    lines: Vec<Line>,
    present: FieldSet,
}

#[derive(Clone, Copy, PartialEq, Eq)]
struct Line {
    start: u32,
    colon: u32,
    end: u32,
    field: Option<Field>,
}

impl Line {
    fn is_in(&self, set: FieldSet) -> bool {
        self.field.is_some_and(|field| set.contains(field))
    }
}

/// One header line.
#[derive(Clone, Copy)]
pub struct Header<'a> {
    pub field: Option<Field>,
    pub name: &'a [u8],
    pub value: &'a [u8],
}

impl Header<'_> {
    pub fn is_in(&self, set: FieldSet) -> bool {
        self.field.is_some_and(|field| set.contains(field))
    }
}

impl Headers {
    pub fn with_capacity(bytes: usize, lines: usize) -> Self {
        let text = Vec::with_capacity(bytes);
        let lines = Vec::with_capacity(lines);
        Self { text, lines, present: FieldSet::NONE }
    }

    /// `head` ends with these lines and a blank one.
    pub(crate) fn parsed(head: &[u8], lines: &[httparse::Header<'_>]) -> Self {
        let mut headers = Self::with_capacity(head.len(), lines.len() + 2);
        if headers.copy_verbatim(head, lines).is_none() {
            headers.retain(|_| false);
            lines
                .iter()
                .for_each(|line| headers.push(line.name.as_bytes(), line.value.trim_ascii()));
        }
        headers
    }

    /// Takes the lines in one copy, if each is formatted as [`Self::push`] would format it. Nearly
    /// all are.
    fn copy_verbatim(&mut self, head: &[u8], lines: &[httparse::Header<'_>]) -> Option<()> {
        let length: usize = lines.iter().map(|line| line.name.len() + line.value.len() + 4).sum();
        let text = head.strip_suffix(b"\r\n")?;
        let text = text.get(text.len().checked_sub(length)?..)?;
        // If the line ends are the only bytes up to CR, no value is folded or needs repair.
        let controls = |part: &[u8]| part.iter().map(|&byte| u8::from(byte <= b'\r')).sum::<u8>();
        let controls: usize = text.chunks(224).map(|part| usize::from(controls(part))).sum();
        (controls == 2 * lines.len()).then_some(())?;
        self.text.extend_from_slice(text);
        let mut start = 0;
        for &httparse::Header { name, value } in lines {
            let colon = start + name.len();
            let end = colon + value.len() + 4;
            let is_in_place = std::ptr::eq(&text[start..colon], name.as_bytes())
                && std::ptr::eq(&text[colon + 2..end - 2], value.trim_ascii())
                && text[colon..colon + 2] == *b": "
                && text[end - 2..end] == *b"\r\n";
            is_in_place.then_some(())?;
            self.index_line(start, colon, end, Field::recognise(name.as_bytes()));
            start = end;
        }
        Some(())
    }

    fn index_line(&mut self, start: usize, colon: usize, end: usize, field: Option<Field>) {
        self.lines.push(Line { start: start as u32, colon: colon as u32, end: end as u32, field });
        self.present = field.map_or(self.present, |field| self.present.with(field));
    }

    pub fn is_empty(&self) -> bool {
        self.lines.is_empty()
    }

    pub fn has(&self, field: Field) -> bool {
        self.present.contains(field)
    }

    pub fn has_any(&self, set: FieldSet) -> bool {
        self.present.overlaps(set)
    }

    pub fn iter(&self) -> impl Iterator<Item = Header<'_>> {
        self.lines.iter().map(|line| self.header(line))
    }

    /// Whether every line is of a field in `set`.
    pub fn has_only(&self, set: FieldSet) -> bool {
        self.lines.iter().all(|line| line.is_in(set))
    }

    /// The lines of the fields in `set`, and of all fields that have no [`Field`].
    pub(crate) fn unknown_or_in(&self, set: FieldSet) -> impl Iterator<Item = Header<'_>> {
        let lines =
            self.lines.iter().filter(move |line| line.field.is_none_or(|it| set.contains(it)));
        lines.map(|line| self.header(line))
    }

    /// The value of each line of a field.
    pub fn all(&self, field: Field) -> impl Iterator<Item = &[u8]> {
        let lines = if self.has(field) { &self.lines[..] } else { &[] };
        lines.iter().filter(move |line| line.field == Some(field)).map(|l| self.header(l).value)
    }

    /// The value of a field's first line.
    pub fn get(&self, field: Field) -> Option<&[u8]> {
        self.all(field).next()
    }

    /// The value of a field that has exactly one line.
    pub fn only(&self, field: Field) -> Option<&[u8]> {
        let mut values = self.all(field);
        values.next().filter(|_| values.next().is_none())
    }

    /// The value of each line with this name, whether or not it is a known field.
    pub fn named<'a>(&'a self, name: &[u8]) -> impl Iterator<Item = &'a [u8]> {
        self.iter().filter(move |header| header.name.eq_ignore_ascii_case(name)).map(|h| h.value)
    }

    /// The members of a comma-separated field, across its lines.
    pub fn members(&self, field: Field) -> impl Iterator<Item = &[u8]> {
        self.all(field).flat_map(members)
    }

    pub fn has_member(&self, field: Field, member: &str) -> bool {
        let is_it = |other: &[u8]| other.eq_ignore_ascii_case(member.as_bytes());
        self.has(field) && self.all(field).any(|value| is_it(value) || members(value).any(is_it))
    }

    /// Whether `Content-Type` is this, whatever its parameters.
    #[inline]
    pub fn has_media_type(&self, name: &str) -> bool {
        self.get(Field::ContentType).is_some_and(|value| {
            starts_with_ignoring_case(value.trim_ascii_start(), name)
                && without_parameters(value).len() == name.len()
        })
    }

    /// Whether the message is part of a gRPC call, which needs HTTP/2 and may idle for long.
    pub fn is_grpc(&self) -> bool {
        let rest = self.get(Field::ContentType).and_then(|it| it.strip_prefix(b"application/grpc"));
        matches!(rest, Some([] | [b'+' | b';', ..]))
    }

    /// Adds a line. `name` must be a token. No value can start a new line: CR, LF and NUL become
    /// spaces (RFC 9110 section 5.5).
    pub fn push(&mut self, name: &[u8], value: &[u8]) {
        self.push_line(Header { field: Field::recognise(name), name, value });
    }

    pub fn add(&mut self, field: Field, value: impl AsRef<[u8]>) {
        let name = field.name().as_bytes();
        let value = value.as_ref();
        self.push_line(Header { field: Some(field), name, value });
    }

    pub fn push_line(&mut self, header: Header<'_>) {
        let start = self.text.len();
        self.text.extend_from_slice(header.name);
        let colon = self.text.len();
        self.text.extend_from_slice(b": ");
        self.text.extend_from_slice(header.value);
        if header.value.iter().fold(u8::MAX, |least, &byte| least.min(byte)) <= b'\r' {
            let value = self.text[colon..].iter_mut();
            value.filter(|byte| matches!(byte, b'\r' | b'\n' | 0)).for_each(|byte| *byte = b' ');
        }
        self.text.extend_from_slice(b"\r\n");
        self.index_line(start, colon, self.text.len(), header.field);
    }

    /// Replaces every line of a field with one.
    pub fn set(&mut self, field: Field, value: impl AsRef<[u8]>) {
        self.remove(field);
        self.add(field, value);
    }

    /// Adds a member to a list, leaving one line, since some programs read only the first.
    pub fn append_member(&mut self, field: Field, member: impl AsRef<[u8]>) {
        if !self.has(field) {
            return self.add(field, member);
        }
        let mut values: Vec<&[u8]> = self.all(field).filter(|value| !value.is_empty()).collect();
        values.push(member.as_ref());
        let joined = values.join(&b", "[..]);
        self.set(field, joined);
    }

    pub fn remove(&mut self, field: Field) {
        if !self.has(field) {
            return;
        }
        // One line is the usual case, and each hit under a preset removes one.
        let mut positions = self.lines.iter().enumerate().filter(|(_, it)| it.field == Some(field));
        let (Some((at, &Line { start, end, .. })), None) = (positions.next(), positions.next())
        else {
            return self.remove_all(FieldSet::NONE.with(field));
        };
        self.lines.remove(at);
        self.text.drain(start as usize..end as usize);
        for later in &mut self.lines[at..] {
            later.start -= end - start;
            later.colon -= end - start;
            later.end -= end - start;
        }
        self.present = self.present.without(field);
    }

    pub fn remove_all(&mut self, set: FieldSet) {
        if self.has_any(set) {
            self.retain_lines(|_, line| !line.is_in(set));
        }
    }

    pub fn retain(&mut self, mut keep: impl FnMut(Header<'_>) -> bool) {
        self.retain_lines(|headers, line| keep(headers.header(line)));
    }

    fn retain_lines(&mut self, mut keep: impl FnMut(&Self, &Line) -> bool) {
        let mut kept = 0;
        let mut start = 0;
        self.present = FieldSet::NONE;
        for index in 0..self.lines.len() {
            let line = self.lines[index];
            if !keep(self, &line) {
                continue;
            }
            let shift = line.start - start;
            if shift > 0 {
                self.text.copy_within(line.start as usize..line.end as usize, start as usize);
            }
            self.lines[kept] =
                Line { start, colon: line.colon - shift, end: line.end - shift, ..line };
            kept += 1;
            start = line.end - shift;
            self.present = line.field.map_or(self.present, |field| self.present.with(field));
        }
        self.lines.truncate(kept);
        self.text.truncate(start as usize);
    }

    /// Drops the fields that belong to one connection, and those that `Connection` names.
    pub fn remove_hop_by_hop(&mut self) {
        if !self.all(Field::Connection).all(is_usual_option) {
            let named: Vec<_> = self
                .members(Field::Connection)
                .filter(|it| !is_usual_option(it))
                .map(Vec::from)
                .collect();
            self.retain(|header| !named.iter().any(|name| name.eq_ignore_ascii_case(header.name)));
        }
        self.remove_all(FieldSet::HOP_BY_HOP);
    }

    /// Appends the wire form of every line but those in `except`.
    pub fn write(&self, except: FieldSet, out: &mut Vec<u8>) {
        let lines = if self.has_any(except) { &self.lines[..] } else { &[] };
        let mut start = 0;
        for left_out in lines.iter().filter(|line| line.is_in(except)) {
            out.extend_from_slice(&self.text[start..left_out.start as usize]);
            start = left_out.end as usize;
        }
        out.extend_from_slice(&self.text[start..]);
    }

    /// Appends the members of a list, each with a comma after it, for one more to follow.
    pub fn write_members(&self, field: Field, out: &mut Vec<u8>) {
        for earlier in self.all(field).filter(|value| !value.is_empty()) {
            out.extend_from_slice(earlier);
            out.extend_from_slice(b", ");
        }
    }

    pub fn shrink_to_fit(&mut self) {
        self.text.shrink_to_fit();
        self.lines.shrink_to_fit();
    }

    /// The memory behind this value.
    pub fn heap_bytes(&self) -> usize {
        self.text.capacity() + self.lines.capacity() * size_of::<Line>()
    }

    fn header(&self, line: &Line) -> Header<'_> {
        Header {
            field: line.field,
            name: &self.text[line.start as usize..line.colon as usize],
            value: &self.text[line.colon as usize + 2..line.end as usize - 2],
        }
    }
}

fn is_usual_option(option: &[u8]) -> bool {
    option.eq_ignore_ascii_case(b"keep-alive") || option.eq_ignore_ascii_case(b"close")
}

impl<N: AsRef<[u8]>, V: AsRef<[u8]>> FromIterator<(N, V)> for Headers {
    fn from_iter<I: IntoIterator<Item = (N, V)>>(pairs: I) -> Self {
        let mut headers = Self::default();
        pairs.into_iter().for_each(|(name, value)| headers.push(name.as_ref(), value.as_ref()));
        headers
    }
}

impl fmt::Debug for Headers {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\"{}\"", self.text.escape_ascii())
    }
}
