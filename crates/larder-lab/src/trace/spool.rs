//! A trace's requests, as object numbers. Past a megabyte they go to a temporary file, so that
//! memory does not grow with the trace, and standard input can be replayed many times.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::sync::{Mutex, PoisonError};

const BLOCK: usize = 256 * 1024;

#[derive(Default)]
pub(crate) struct Spool {
    /// Holds whole blocks of `BLOCK` numbers. The numbers after the last whole block are in `tail`.
    file: Option<Mutex<File>>,
    blocks: u64,
    tail: Vec<u32>,
}

impl Spool {
    pub(super) fn extend(&mut self, numbers: impl Iterator<Item = u32>) -> io::Result<()> {
        self.tail.extend(numbers);
        while self.tail.len() >= BLOCK {
            self.write_block().map_err(|error| {
                io::Error::other(format!("cannot write a temporary file (see TMPDIR): {error}"))
            })?;
        }
        Ok(())
    }

    fn write_block(&mut self) -> io::Result<()> {
        let mut file = self.file.take().map_or_else(|| tempfile::tempfile().map(Mutex::new), Ok)?;
        let bytes: Vec<_> = self.tail.drain(..BLOCK).map(u32::to_ne_bytes).collect();
        file.get_mut().unwrap_or_else(PoisonError::into_inner).write_all(bytes.as_flattened())?;
        self.file = Some(file);
        self.blocks += 1;
        Ok(())
    }

    /// Calls `visit` with every request, a block at a time. Many threads may call this at once.
    pub(crate) fn for_each_block(&self, mut visit: impl FnMut(&[u32])) -> io::Result<()> {
        let mut bytes = Vec::new();
        let mut numbers = Vec::new();
        for (block, file) in (0..self.blocks).zip(self.file.iter().cycle()) {
            bytes.resize(BLOCK, [0; 4]);
            let mut file = file.lock().unwrap_or_else(PoisonError::into_inner);
            file.seek(SeekFrom::Start(block * 4 * BLOCK as u64))?;
            file.read_exact(bytes.as_flattened_mut())?;
            drop(file);
            numbers.clear();
            numbers.extend(bytes.iter().copied().map(u32::from_ne_bytes));
            visit(&numbers);
        }
        visit(&self.tail);
        Ok(())
    }
}
