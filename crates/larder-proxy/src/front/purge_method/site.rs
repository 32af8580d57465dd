//! The site that a purge request was sent to, and the URLs under which its pages are stored.

use larder_http::{Scheme, Url};

use super::as_prefix;
use crate::base::Pattern;
use crate::front::connection_info::ConnectionInfo;
use crate::proxy::Proxy;

pub(super) struct Site<'a> {
    proxy: &'a Proxy,
    url: &'a Url,
    listening_port: Option<u16>,
}

impl<'a> Site<'a> {
    pub(super) fn new(proxy: &'a Proxy, info: &ConnectionInfo, url: &'a Url) -> Self {
        Self { proxy, url, listening_port: info.local.map(|local| local.port()) }
    }

    /// The URLs under which visitors' requests for `target` are stored, or if it ends in `*` their prefixes.
    pub(super) fn stored_urls(&self, target: &str) -> Vec<Url> {
        let prefix = as_prefix(target);
        let locate = |url: Url| match prefix {
            Some(_) => self.proxy.locate_prefix(&url),
            None => self.proxy.locate(&url).into_iter().map(|located| located.url).collect(),
        };
        let spellings = self.spellings(prefix.unwrap_or(target));
        let mut urls: Vec<_> = spellings.into_iter().flat_map(locate).collect();
        urls.sort_by(|one, other| one.as_str().cmp(other.as_str()));
        urls.dedup();
        urls
    }

    /// Plugins speak plain HTTP to the cache, although visitors came by HTTPS. They put the cache's port in
    /// `Host` although visitors use none, or leave out the port that visitors use.
    fn spellings(&self, target: &str) -> Vec<Url> {
        let Self { proxy, url, .. } = self;
        if proxy.is_forward() {
            return url.with_target(target).into_iter().collect();
        }
        let mut authorities = vec![url.host_and_port().to_owned(), url.host().into()];
        authorities.extend(self.listening_port.map(|port| format!("{}:{port}", url.host())));
        let under_both = |authority: &String| {
            [Scheme::Http, Scheme::Https].map(|scheme| Url::new(scheme, authority, target).ok())
        };
        authorities.iter().flat_map(under_both).flatten().collect()
    }

    /// Matches the site's host on any port, and the host that a rule rewrites it to.
    pub(super) fn host(&self) -> Result<Pattern, String> {
        let urls = self.stored_urls("/");
        Pattern::one_of(urls.iter().chain([self.url]).map(Url::host))
    }
}
