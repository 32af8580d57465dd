//! One request to a mirror: from larder's URL to the upstream's, and from the upstream's URLs back.

use std::sync::Arc;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD as BASE64, Engine};
use larder_http::{Scheme, Url};

use crate::mirror::confined;
use crate::mount::{Mount, strip_segments};
use crate::{Download, Login, Mirror, Preset, ResourceType};

const LINK_PATH: &str = "/_link/";

/// What a client asks of a mirror.
#[derive(Clone)]
pub struct MirrorRequest {
    pub mirror: Arc<Mirror>,
    pub target: Target,
    site: Site,
    mount: Mount,
    /// The kind's optional segment if the client wrote it, or else empty.
    written_segment: &'static str,
}

#[derive(Clone)]
pub enum Target {
    /// A URL below the upstream's.
    Upstream(Url),
    /// A file elsewhere, which may be fetched only if `index` does link to it.
    Linked { index: Url, file: Url },
    /// A package whose URL comes from the upstream's configuration file.
    Download(Download),
    /// larder's own token service.
    Token,
}

/// A file that the mirror passes on as it is, with no login, link or configuration involved.
pub struct PlainFile<'a> {
    /// Below the upstream's URL.
    pub url: &'a Url,
    pub preset: &'static Preset,
}

impl MirrorRequest {
    /// `rest` is what follows the mount's prefix in `url`.
    pub(crate) fn new(
        mirror: &Arc<Mirror>,
        url: &Url,
        mount: Mount,
        rest: &str,
    ) -> Result<Self, String> {
        let segment = mirror.optional_segment();
        let stripped = segment.and_then(|segment| Some((segment, strip_segments(rest, segment)?)));
        let (written_segment, rest) = stripped.unwrap_or(("", rest));
        let target = match rest.strip_prefix(LINK_PATH) {
            Some(link) if mirror.kind.has_links() => {
                parse_link(mirror, link).ok_or("this is no link that the mirror gave out")?
            }
            _ if let Some(special) = (mirror.kind.special_path)(mirror, rest) => special?,
            _ => Target::Upstream(mirror.url_of(rest)?),
        };
        let site = Site::new(url.origin());
        Ok(Self { mirror: Arc::clone(mirror), target, site, mount, written_segment })
    }

    pub fn plain_file(&self) -> Option<PlainFile<'_>> {
        let Target::Upstream(url) = &self.target else { return None };
        let preset = self.mirror.preset(url)?;
        let is_file = preset.actions.resource_type == Some(ResourceType::File);
        (is_file && self.mirror.kind.login != Login::BearerToken)
            .then_some(PlainFile { url, preset })
    }

    /// larder's scheme, host and port, as this client spells them.
    pub fn site(&self) -> &str {
        self.site.as_str()
    }

    /// The URL that stands for the upstream's, as this client spells it, without a final `/`.
    pub fn mirror_url(&self) -> String {
        [self.site(), &self.mount.prefix(&self.mirror), self.written_segment].concat()
    }

    /// larder's URL for a URL below the upstream's.
    pub fn own_url(&self, url: &Url) -> Option<String> {
        let rest = self.mirror.path_to(url)?;
        let base = self.mirror_url();
        // Without the optional segment, a project of the same name would be taken for that segment.
        let path = &base[self.site().len()..];
        let segment = self.mirror.optional_segment().filter(|segment| !path.ends_with(segment));
        Some([&base, segment.unwrap_or_default(), rest].concat())
    }

    /// larder's URL for a file elsewhere. The URL names the index that links to the file, so that any
    /// larder can check the link at any time, with no secret to keep. It ends as the file's own URL does,
    /// since clients read the file's name, and add to it.
    pub fn link_url(&self, index: &Url, file: &Url) -> Option<String> {
        let index = self.mirror.path_to(index).filter(|_| self.mirror.kind.may_link_to(file))?;
        Some(format!(
            "{}{LINK_PATH}{}/{}/{}{}",
            self.mirror_url(),
            BASE64.encode(index),
            file.scheme().name(),
            BASE64.encode(file.host_and_port()),
            file.path_and_query()
        ))
    }
}

/// Reads what follows [`LINK_PATH`] in a URL from [`MirrorRequest::link_url`].
fn parse_link(mirror: &Mirror, link: &str) -> Option<Target> {
    let decode = |text: &str| String::from_utf8(BASE64.decode(text).ok()?).ok();
    let (index, link) = link.split_once('/')?;
    let (scheme, link) = link.split_once('/')?;
    let (host, target) = link.split_at(link.find('/')?);
    let file = Url::new(Scheme::parse(scheme)?, &decode(host)?, target).ok()?;
    let file = confined(file).ok().filter(|file| mirror.kind.may_link_to(file))?;
    Some(Target::Linked { index: mirror.url_of(&decode(index)?).ok()?, file })
}

/// A scheme, host and port. Few replies need them, so the usual lengths are held without an allocation.
#[derive(Clone)]
enum Site {
    Inline { bytes: [u8; Self::INLINE], length: u8 },
    Boxed(Box<str>),
}

impl Site {
    const INLINE: usize = 62;

    fn new(text: &str) -> Self {
        let mut bytes = [0; Self::INLINE];
        let Some(start) = bytes.get_mut(..text.len()) else { return Self::Boxed(text.into()) };
        start.copy_from_slice(text.as_bytes());
        Self::Inline { bytes, length: text.len() as u8 }
    }

    fn as_str(&self) -> &str {
        match self {
            Self::Inline { bytes, length } => {
                str::from_utf8(&bytes[..usize::from(*length)]).unwrap_or_default()
            }
            Self::Boxed(text) => text,
        }
    }
}
