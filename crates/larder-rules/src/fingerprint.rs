use aws_lc_rs::digest::{Context, SHA256};
use larder_http::Header;

/// A hash that clients cannot make collide. It stands for a secret in tables and on disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Fingerprint(pub [u8; 16]);

impl Fingerprint {
    pub fn of(parts: &[&[u8]]) -> Self {
        let mut context = Context::new(&SHA256);
        for part in parts {
            context.update(&(part.len() as u64).to_le_bytes());
            context.update(part);
        }
        Self(context.finish().as_ref().first_chunk().copied().unwrap_or_default())
    }

    /// The fingerprint of credentials in headers and in query `parameters`, or `None` if there are none.
    /// The headers' order and the letter case of their names do not count, since HTTP/2 changes both.
    pub fn of_credentials<'a>(
        headers: impl Iterator<Item = Header<'a>>,
        parameters: &[&str],
    ) -> Option<Self> {
        let mut headers: Vec<_> =
            headers.map(|it| (it.name.to_ascii_lowercase(), it.value)).collect();
        if headers.is_empty() && parameters.is_empty() {
            return None;
        }
        headers.sort_by(|one, other| one.0.cmp(&other.0));
        let lines = headers.iter().flat_map(|(name, value)| [&name[..], value]);
        let parameters = parameters.iter().flat_map(|pair| [&b"?"[..], pair.as_bytes()]);
        Some(Self::of(&lines.chain(parameters).collect::<Vec<_>>()))
    }
}
