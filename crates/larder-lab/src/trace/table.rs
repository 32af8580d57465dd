//! Reads the rows of a CSV, TSV or other delimited table.

use std::io::{self, BufRead};

use super::cells::{Splitter, whole_number};
use super::columns::{Columns, status_code};
use super::lines::Line;
use super::{Parsed, Skip, each_line, logged_request};

/// A quoted cell may span this many lines. A quote that never closes must not swallow the file.
const LONGEST_ROW: u64 = 16;

pub(crate) struct Rows {
    columns: Columns,
    splitter: Splitter,
    /// For a key that is in several columns.
    joined_key: Vec<u8>,
}

impl Rows {
    pub(crate) fn new(columns: Columns) -> Self {
        Self { splitter: Splitter::new(columns.delimiter), columns, joined_key: Vec::new() }
    }

    pub(crate) fn read(
        mut self,
        input: impl BufRead,
        mut visit: impl FnMut(u64, Parsed<'_>) -> io::Result<()>,
    ) -> io::Result<()> {
        // The lines read so far of a row that has an unclosed quote.
        let mut open: Vec<Line> = Vec::new();
        each_line(input, |number, line| {
            // If this line is a valid row by itself, the unclosed quote before it was a mistake.
            let is_row = |rows: &mut Self| {
                rows.splitter.split(line).is_ok() && matches!(rows.parse(number, line), Some(Ok(_)))
            };
            if open
                .first()
                .is_some_and(|first| number - first.number > LONGEST_ROW || is_row(&mut self))
            {
                open.drain(..).try_for_each(|line| visit(line.number, Err(Skip::Unreadable)))?;
            }
            if open.is_empty() && self.splitter.split(line).is_ok() {
                return self.parse(number, line).map_or(Ok(()), |parsed| visit(number, parsed));
            }
            open.push(Line { number, text: line.to_vec() });
            let first = open[0].number;
            let row = open.iter().map(|line| &line.text[..]).collect::<Vec<_>>().join(&b' ');
            if self.splitter.split(&row).is_err() {
                return Ok(());
            }
            open.clear();
            self.parse(first, &row).map_or(Ok(()), |parsed| visit(first, parsed))
        })?;
        open.into_iter().try_for_each(|line| visit(line.number, Err(Skip::Unreadable)))
    }

    /// Parses the row that was just split. `None` for a title, a header, a comment, a total or
    /// empty cells.
    #[inline]
    fn parse<'a>(&'a mut self, number: u64, row: &'a [u8]) -> Option<Parsed<'a>> {
        let Self {
            columns: Columns { header, key, size, method, status, .. },
            splitter,
            joined_key,
        } = self;
        let splitter = &*splitter;
        let header_line = header.as_ref().map_or(0, |header| header.line_number);
        let header_text = header.as_ref().map_or(&[][..], |header| &header.text);
        let width = header.as_ref().map_or(usize::MAX, |header| header.width);
        let cell = |column| splitter.cell(row, column);
        let key = match key[..] {
            [only] => cell(only),
            _ => {
                joined_key.clear();
                joined_key.extend(
                    key.iter().flat_map(|&part| cell(part).unwrap_or_default().iter().chain(b" ")),
                );
                Some(joined_key.trim_ascii())
            }
        };
        let is_total = |cell: &[u8]| {
            [&b"total"[..], b"totals", b"grand total"]
                .iter()
                .any(|word| word.eq_ignore_ascii_case(cell))
        };
        if number <= header_line || cell(0).is_some_and(is_total) {
            return None;
        }
        let size =
            size.map_or(Ok(1), |column| cell(column).map_or(Err(Skip::Unreadable), whole_number));
        let method = method.map_or(&b"GET"[..], |column| cell(column).unwrap_or_default());
        let status = status
            .map_or(&b"200"[..], |column| cell(column).and_then(status_code).unwrap_or_default());
        let parsed = match key {
            _ if (width..splitter.width())
                .any(|extra| cell(extra).is_some_and(|cell| !cell.is_empty())) =>
            {
                Err(Skip::ExtraCells)
            }
            Some(key) => logged_request(method, status, key, size),
            None => Err(Skip::Unreadable),
        };
        let is_filler = || {
            row.starts_with(b"#") || row == header_text || splitter.cells(row).all(<[u8]>::is_empty)
        };
        (parsed.is_ok_and(|request| !request.key.is_empty()) || !is_filler()).then_some(parsed)
    }
}
