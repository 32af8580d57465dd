//! Detects which columns of a table hold the key, size, method and status. A wrong guess would
//! silently give wrong results, so detection fails when in doubt.

use larder_http::syntax::number;

use super::cells::{Splitter, whole_number};
use super::lines::{self, Line};

/// A space stands for any run of blanks.
const DELIMITERS: [u8; 5] = [b',', b'\t', b';', b'|', b' '];
/// Column names without case or punctuation, the likeliest first.
const WHOLE_KEYS: &str = "key cachekey url requesturl link objid objectid object";
const PATHS: &str = "uri requesturi csuristem path";
const LAST_RESORTS: &str = "name id";
const SIZES: &str = "size sizebytes sizeinbytes objsize objectsize bytes scbytes bodybytessent bytessent contentlength responsesize";
const METHODS: &str = "method requestmethod httpmethod csmethod verb";
const STATUSES: &str = "status statuscode httpstatus scstatus responsecode responsestatus code";
/// The header is looked for in this many lines, since a title may come before it.
const HEADER_WITHIN: usize = 30;

pub(super) struct Header {
    pub(super) line_number: u64,
    pub(super) text: Vec<u8>,
    /// The number of cells.
    pub(super) width: usize,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum SizeColumn {
    Required,
    Optional,
}

/// What one row of a table without a header looks like.
#[derive(Clone, Copy)]
struct Shape {
    key_column: Option<usize>,
    width: usize,
}

pub(crate) struct Columns {
    pub(super) delimiter: u8,
    pub(super) header: Option<Header>,
    /// One column, or a path with its host and query.
    pub(super) key: Vec<usize>,
    pub(super) size: Option<usize>,
    pub(super) method: Option<usize>,
    pub(super) status: Option<usize>,
}

impl Columns {
    pub(super) fn detect(sample: &[Line]) -> Option<Self> {
        let by_shape =
            || DELIMITERS.into_iter().find_map(|delimiter| Self::by_shape(sample, delimiter));
        let is_json =
            sample.iter().take(2).any(|line| line.text.trim_ascii_start().starts_with(b"{"));
        (!is_json).then(|| Self::by_header(sample, SizeColumn::Required).or_else(by_shape))?
    }

    /// For a file of URLs and sizes that begins with `start`.
    pub(crate) fn of_size_file(start: &[u8]) -> Option<Self> {
        Self::detect(&lines::sample(start))
    }

    /// For a file of URLs that begins with `start`, if it is a table.
    pub(crate) fn of_url_list(start: &[u8]) -> Option<Self> {
        let mut sample = lines::sample(start);
        sample.retain(|line| !line.text.starts_with(b"#"));
        sample.truncate(5);
        Self::by_header(&sample, SizeColumn::Optional).map(|columns| Self {
            size: None,
            method: None,
            status: None,
            ..columns
        })
    }

    fn by_header(sample: &[Line], size_column: SizeColumn) -> Option<Self> {
        let header_at = |at: usize| {
            DELIMITERS
                .into_iter()
                .find_map(|delimiter| Self::named_by(sample.get(at..)?, delimiter, size_column))
        };
        // A title can look like a header. The real header is the last such line before the rows.
        (0..HEADER_WITHIN).find_map(|at| header_at(at).filter(|_| header_at(at + 1).is_none()))
    }

    /// The columns, if the first of `lines` names them.
    fn named_by(lines: &[Line], delimiter: u8, size_column: SizeColumn) -> Option<Self> {
        let (Line { number, text: line }, rows) = lines.split_first()?;
        let mut splitter = Splitter::new(delimiter);
        // A W3C log names its columns in a comment.
        let text = line.strip_prefix(b"#Fields:").or(line.strip_prefix(b"#")).unwrap_or(line);
        splitter.split(text).ok()?;
        if splitter.width() <= 1 || memchr::memmem::find(text, b"://").is_some() {
            return None;
        }
        let plain = |cell: &[u8]| {
            cell.iter()
                .filter(|byte| byte.is_ascii_alphanumeric())
                .map(u8::to_ascii_lowercase)
                .collect()
        };
        let names: Vec<Vec<u8>> = splitter.cells(text).map(plain).collect();
        let find = |known: &str| {
            known
                .split(' ')
                .find_map(|wanted| names.iter().position(|name| name == wanted.as_bytes()))
        };
        let path = find(PATHS).map(|path| {
            [Some(path), find("host cshost hostname"), find("query csuriquery querystring")]
        });
        let key = find(WHOLE_KEYS)
            .map(|key| vec![key])
            .or(path.map(|parts| parts.into_iter().flatten().collect()));
        // If there is a column such as `size_kb`, then `length` is the length of something else.
        let size = find(SIZES)
            .or(find("length").filter(|_| names.iter().all(|name| !name.starts_with(b"size"))));
        let key = key
            .or(find(LAST_RESORTS).map(|key| vec![key]))
            .filter(|_| size.is_some() || size_column == SizeColumn::Optional)?;
        let mut any_row = |test: &dyn Fn(&Splitter, &[u8]) -> bool| {
            rows.iter().any(|row| splitter.split(&row.text).is_ok() && test(&splitter, &row.text))
        };
        // Any sentence splits at spaces, so a header that is split at spaces needs a row of its width.
        if delimiter == b' ' && !any_row(&|cells, _| cells.width() == names.len()) {
            return None;
        }
        // A column called `status` may hold HIT and MISS rather than status codes.
        let status = find(STATUSES).filter(|&column| {
            any_row(&|cells, row| cells.cell(row, column).and_then(status_code).is_some())
        });
        Some(Self {
            delimiter,
            header: Some(Header { line_number: *number, text: line.clone(), width: names.len() }),
            key,
            size,
            method: find(METHODS),
            status,
        })
    }

    /// Without a header: `time key size`, perhaps with more after it, or `key size`.
    fn by_shape(sample: &[Line], delimiter: u8) -> Option<Self> {
        let mut splitter = Splitter::new(delimiter);
        let is_time_of_day = |cell: &[u8]| matches!(cell, [_, _, b':', _, _, b':', ..]);
        // A number with two separators could be an address or a date.
        let is_size = |cell: &[u8]| {
            number(cell).is_some()
                || (whole_number(cell).is_ok()
                    && cell.iter().filter(|byte| !byte.is_ascii_digit()).count() == 1)
        };
        let shape = |Line { text: line, .. }: &Line| {
            let cells: Vec<_> = if splitter.split(line).is_ok() {
                splitter.cells(line).collect()
            } else {
                Vec::new()
            };
            let key = match cells[..] {
                [[b'0'..=b'9', ..], key, size, ..] if is_size(size) && !is_time_of_day(key) => {
                    Some(1)
                }
                [_, size] if is_size(size) => Some(0),
                _ => None,
            };
            Shape { key_column: key, width: cells.len() }
        };
        let shapes: Vec<_> =
            sample.iter().filter(|line| !line.text.starts_with(b"#")).map(shape).collect();
        let &Shape { key_column: key, width } =
            shapes.iter().find(|shape| shape.key_column.is_some())?;
        // If the table has a header with unknown names, its columns may mean something else.
        let has_header = shapes
            .iter()
            .take_while(|shape| shape.key_column.is_none())
            .any(|shape| shape.width == width);
        let key = key.filter(|_| {
            !has_header
                && 2 * shapes.iter().filter(|shape| shape.key_column == key).count() > shapes.len()
        })?;
        Some(Self {
            delimiter,
            header: None,
            key: vec![key],
            size: Some(key + 1),
            method: None,
            status: None,
        })
    }

    pub(super) fn describe(&self) -> String {
        let kind = match self.delimiter {
            b' ' => "text",
            b'\t' => "TSV",
            _ => "CSV",
        };
        let key =
            self.key.iter().map(|column| (column + 1).to_string()).collect::<Vec<_>>().join("+");
        let others = [("size", self.size), ("method", self.method), ("status", self.status)];
        let others = others
            .into_iter()
            .filter_map(|(name, column)| Some(format!(", {name} in {}", column? + 1)));
        format!("{kind} with the key in column {key}{}", others.collect::<String>())
    }
}

/// The three digits in `200`, `200 OK` or `TCP_MISS/200`.
pub(super) fn status_code(cell: &[u8]) -> Option<&[u8]> {
    cell.split(|byte| !byte.is_ascii_digit()).find(|digits| matches!(digits, [b'1'..=b'5', _, _]))
}
