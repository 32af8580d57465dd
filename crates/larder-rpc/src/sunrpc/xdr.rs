//! XDR's variable-length values (RFC 4506 sections 4.10 to 4.13).

use crate::cursor::Cursor;
use crate::payload::MessageBody;
use crate::{DecodeError, Header, Outgoing};

fn padding(length: usize) -> &'static [u8] {
    &[0; 3][..length.wrapping_neg() % 4]
}

impl<'a> Cursor<'a> {
    pub(super) fn opaque(&mut self) -> Result<&'a [u8], DecodeError> {
        let length = self.word()? as usize;
        let bytes = self.take(length)?;
        self.take(padding(length).len()).map(|_| bytes)
    }

    pub(super) fn string(&mut self) -> Result<String, DecodeError> {
        self.opaque().map(crate::call::text)
    }

    /// The list grows as its members are read, not by its claimed length.
    pub(super) fn headers(&mut self) -> Result<Vec<Header>, DecodeError> {
        (0..self.word()?).map(|_| Ok(Header::lossy(self.opaque()?, self.opaque()?))).collect()
    }
}

impl<B: MessageBody> Outgoing<B> {
    pub(super) fn words(&mut self, words: &[u32]) {
        words.iter().for_each(|word| self.text.extend_from_slice(&word.to_be_bytes()));
    }

    pub(super) fn opaque(&mut self, bytes: impl AsRef<[u8]>) {
        let bytes = bytes.as_ref();
        self.words(&[bytes.len() as u32]);
        self.text.extend_from_slice(bytes);
        self.text.extend_from_slice(padding(bytes.len()));
    }

    pub(super) fn opaque_body(&mut self, body: B) {
        let length = body.length();
        self.words(&[length as u32]);
        self.append_body(body);
        self.text.extend_from_slice(padding(length));
    }

    pub(super) fn headers(&mut self, headers: &[Header]) {
        self.words(&[headers.len() as u32]);
        headers
            .iter()
            .flat_map(|header| [&header.name, &header.value])
            .for_each(|text| self.opaque(text));
    }
}
