//! Reads traces that have one request on each line, and detects their format.

use std::io::{self, BufRead};

use super::{Collector, Columns, Rows, Skip, logs};

/// A longer line is cut, and so is unreadable.
const LONGEST_LINE: usize = 1 << 20;
const SAMPLE_LINES: usize = 500;

/// Calls `visit` with each line that is not blank, and its number. Lines end in LF, CRLF or CR.
pub(crate) fn each_line(
    mut input: impl BufRead,
    mut visit: impl FnMut(u64, &[u8]) -> io::Result<()>,
) -> io::Result<()> {
    let mut number = 0;
    let mut partial = Vec::new();
    let mut after_cr = false;
    let mut finish = |line: &[u8]| {
        number += 1;
        // Files that were joined have a byte order mark in the middle, and DOS ends a file with
        // Ctrl-Z.
        let line = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(line);
        let line = &line[line.iter().take_while(|&&byte| matches!(byte, 0 | 0x1a)).count()..];
        if line.trim_ascii().is_empty() { Ok(()) } else { visit(number, line) }
    };
    loop {
        let buffer = input.fill_buf()?;
        let mut start = 0;
        if buffer.is_empty() {
            return finish(&partial);
        }
        for end in memchr::memchr2_iter(b'\n', b'\r', buffer) {
            let line = &buffer[std::mem::replace(&mut start, end + 1)..end];
            let is_lf_of_crlf =
                after_cr && line.is_empty() && partial.is_empty() && buffer[end] == b'\n';
            after_cr = buffer[end] == b'\r';
            if !partial.is_empty() {
                partial.extend_from_slice(line);
                finish(&std::mem::take(&mut partial))?;
            } else if !is_lf_of_crlf {
                finish(line)?;
            }
        }
        let rest = &buffer[start..];
        let length = buffer.len();
        partial
            .extend_from_slice(&rest[..rest.len().min(LONGEST_LINE.saturating_sub(partial.len()))]);
        input.consume(length);
    }
}

pub(super) struct Line {
    pub(super) number: u64,
    pub(super) text: Vec<u8>,
}

/// The first lines of a file, for detecting its format.
pub(super) fn sample(start: &[u8]) -> Vec<Line> {
    let mut lines = Vec::new();
    let _ = each_line(start, |number, line| {
        lines.extend((lines.len() < SAMPLE_LINES).then(|| Line { number, text: line.to_vec() }));
        Ok(())
    });
    lines
}

pub(super) fn read(
    input: impl BufRead,
    start: &[u8],
    collector: &mut Collector,
) -> io::Result<String> {
    let sample = sample(start);
    let mut key = Vec::new();
    let mut score = |parse: logs::Parser| {
        sample.iter().filter(|line| parse(&line.text, &mut key) != Err(Skip::Unreadable)).count()
    };
    let best = logs::FORMATS
        .into_iter()
        .map(|format| (score(format.parse), format))
        .max_by_key(|&(score, _)| score);
    let best = best.filter(|&(score, _)| score > 0);
    match (best, Columns::detect(&sample)) {
        (Some((score, logs::Format { name, parse })), table)
            if table.is_none() || 2 * score >= sample.len() =>
        {
            each_line(input, |number, line| collector.add(number, parse(line, &mut key)))?;
            Ok(name.into())
        }
        (_, Some(columns)) => {
            let name = columns.describe();
            Rows::new(columns).read(input, |number, parsed| collector.add(number, parsed))?;
            Ok(name)
        }
        _ => {
            let first =
                sample.first().map(|line| String::from_utf8_lossy(&line.text)).unwrap_or_default();
            Err(io::Error::other(format!(
                "its format is unknown. It is not a Common, Combined or Squid log, nor JSON lines \
                 with method, url, status and bytes, and no row names both \
                 a key column (key, url, id) and a size column (size, bytes). It begins: {:.100}",
                first.escape_debug().to_string()
            )))
        }
    }
}
