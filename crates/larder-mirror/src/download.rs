//! Downloads whose URLs come from a template in a configuration file of the upstream's.

use larder_http::Url;

use crate::Digest;

/// How to read and rewrite a kind's configuration file. An error says what is wrong with the file.
pub struct DownloadConfig {
    /// Where the file is, below the upstream's URL.
    pub path: &'static str,
    /// Gives the same file, with downloads going to the mirror.
    pub rewrite: fn(config: &[u8], mirror_url: &str) -> Result<String, String>,
    /// Gives the upstream's template for the URLs of downloads.
    pub template: fn(config: &[u8]) -> Result<String, String>,
    pub(crate) download_url: fn(&Download, template: &str) -> Result<Url, String>,
}

/// A package that a client asks for by the mirror's own template.
#[derive(Clone)]
pub struct Download {
    pub config: &'static DownloadConfig,
    pub(crate) name: String,
    pub(crate) version: String,
    /// The digest that the client expects.
    pub checksum: Digest,
}

impl Download {
    /// Where the package is, by the upstream's template.
    pub fn url(&self, template: &str) -> Result<Url, String> {
        (self.config.download_url)(self, template)
    }
}
