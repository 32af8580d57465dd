//! Splits a row into cells, and parses numbers in the forms that programs and spreadsheets write.

use std::ops::Range;

use csv_core::{ReadRecordResult, ReaderBuilder};
use larder_http::syntax::number;

use super::Skip;

/// The row ends inside a quoted cell.
pub(super) struct UnclosedQuote;

/// Finds a row's cells. Only a row with a quote in it is copied.
pub(super) struct Splitter {
    delimiter: u8,
    ranges: Vec<Range<usize>>,
    quoted: csv_core::Reader,
    unquoted: Option<Vec<u8>>,
}

impl Splitter {
    pub(super) fn new(delimiter: u8) -> Self {
        Self {
            delimiter,
            ranges: Vec::new(),
            quoted: ReaderBuilder::new().delimiter(delimiter).build(),
            unquoted: None,
        }
    }

    pub(super) fn width(&self) -> usize {
        self.ranges.len()
    }

    #[inline]
    pub(super) fn split(&mut self, row: &[u8]) -> Result<(), UnclosedQuote> {
        let delimiter = self.delimiter;
        let mut start = 0;
        self.ranges.clear();
        self.unquoted = None;
        for (at, &byte) in row.iter().enumerate() {
            if byte == delimiter || (delimiter == b' ' && byte == b'\t') {
                self.ranges.extend((delimiter != b' ' || at > start).then_some(start..at));
                start = at + 1;
            } else if byte == b'"' && delimiter != b' ' {
                return self.split_quoted(row);
            }
        }
        self.ranges.extend((delimiter != b' ' || row.len() > start).then_some(start..row.len()));
        Ok(())
    }

    fn split_quoted(&mut self, row: &[u8]) -> Result<(), UnclosedQuote> {
        let mut text = vec![0; row.len() + 1];
        let mut ends = vec![0; row.len() + 2];
        self.quoted.reset();
        let (result, _, _, cells) =
            self.quoted.read_record(&[row, b"\n"].concat(), &mut text, &mut ends);
        self.ranges = (0..cells)
            .map(|cell| cell.checked_sub(1).map_or(0, |before| ends[before])..ends[cell])
            .collect();
        self.unquoted = Some(text);
        if result == ReadRecordResult::Record { Ok(()) } else { Err(UnclosedQuote) }
    }

    #[inline]
    pub(super) fn cell<'a>(&'a self, row: &'a [u8], column: usize) -> Option<&'a [u8]> {
        self.unquoted.as_deref().unwrap_or(row).get(self.ranges.get(column)?.clone()).map(trim)
    }

    pub(super) fn cells<'a>(&'a self, row: &'a [u8]) -> impl Iterator<Item = &'a [u8]> {
        (0..).map_while(move |column| self.cell(row, column))
    }
}

/// Removes spaces and no-break spaces. Also removes quotes, which the CSV reader leaves on a cell
/// that begins with a space.
#[inline]
fn trim(cell: &[u8]) -> &[u8] {
    match cell.trim_ascii() {
        [0xc2, 0xa0, rest @ ..] | [rest @ .., 0xc2, 0xa0] => rest.trim_ascii(),
        cell => larder_http::syntax::unquote(cell),
    }
}

/// A size has no fraction, so `1,234`, `1.234` and `1234.0` all mean 1234.
#[inline]
pub(super) fn whole_number(cell: &[u8]) -> Result<u64, Skip> {
    number(cell).map_or_else(|| formatted_number(cell), Ok)
}

fn formatted_number(cell: &[u8]) -> Result<u64, Skip> {
    let text = String::from_utf8_lossy(cell);
    let text = text.trim_start_matches(['\'', '+', '=']).trim_matches('"');
    if matches!(text, "" | "-" | "-1") {
        return Err(Skip::NoSize);
    }
    let is_separator = |c: char| {
        matches!(c, ',' | '.' | ' ' | '\'' | '_' | '\u{a0}' | '\u{202f}' | '\u{2019}' | '\u{fffd}')
    };
    let padded = text
        .rsplit_once(['.', ','])
        .filter(|(_, zeros)| zeros.len() != 3 && zeros.bytes().all(|digit| digit == b'0'));
    let groups: Vec<_> = padded.map_or(text, |(whole, _)| whole).split(is_separator).collect();
    let is_grouped = groups.iter().skip(1).all(|group| group.len() == 3)
        && (groups.len() == 1 || groups[0].len() <= 3);
    let grouped = number(groups.concat().as_bytes()).filter(|_| is_grouped);
    let scientific = || {
        text.replace(',', ".")
            .parse::<f64>()
            .ok()
            .filter(|n| n.fract() == 0.0 && *n >= 0.0)
            .map(|n| n as u64)
    };
    let with_unit = || text.ends_with(['B', 'b']).then(|| crate::units::size(text).ok()).flatten();
    grouped.or_else(scientific).or_else(with_unit).ok_or(Skip::BadSize)
}
