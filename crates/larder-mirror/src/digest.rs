//! Content that is addressed by its hash.

use std::fmt::{self, Write};
use std::str::FromStr;

use aws_lc_rs::digest::{Algorithm, Context, SHA1_FOR_LEGACY_USE_ONLY, SHA256, SHA512};
use larder_http::Url;

/// A SHA-1, SHA-256 or SHA-512, told apart by its length.
#[derive(Clone, Debug)]
pub struct Digest {
    hex: String,
    algorithm: &'static Algorithm,
}

impl Digest {
    /// The digest that ends the URL's path, as in `/sha256:HEX` or `/HEX`.
    pub fn in_url(url: &Url) -> Option<Self> {
        let name = url.path().rsplit(['/', ':']).next()?.to_ascii_lowercase();
        name.rsplit("%3a").next()?.parse().ok()
    }

    pub fn verifier(&self) -> Verifier {
        Verifier { context: Context::new(self.algorithm), wanted: self.hex.clone() }
    }
}

impl FromStr for Digest {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        let algorithm = match text.len() {
            _ if !text.bytes().all(|byte| byte.is_ascii_hexdigit()) => return Err(()),
            40 => &SHA1_FOR_LEGACY_USE_ONLY,
            64 => &SHA256,
            128 => &SHA512,
            _ => return Err(()),
        };
        Ok(Self { hex: text.to_ascii_lowercase(), algorithm })
    }
}

impl fmt::Display for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.hex)
    }
}

/// Checks a body against a digest, as the body streams by.
pub struct Verifier {
    context: Context,
    wanted: String,
}

impl Verifier {
    pub fn update(&mut self, bytes: &[u8]) {
        self.context.update(bytes);
    }

    pub fn finish(self) -> Result<(), String> {
        let mut actual = String::new();
        for byte in self.context.finish().as_ref() {
            _ = write!(actual, "{byte:02x}");
        }
        match actual == self.wanted {
            true => Ok(()),
            false => Err(format!("its digest is {actual}, and not {}", self.wanted)),
        }
    }
}
