//! Where each mirror is on larder's own address, and which mirror a request is for.

use std::sync::Arc;

use larder_http::Url;

use crate::description::ClientSetup;
use crate::namespace::{is_served_at, named_registry};
use crate::{Mirror, MirrorRequest, Rules};

/// The prefix by which a request reached its mirror. `ROOT` is the kind's `root`.
#[derive(Clone, Copy)]
pub(crate) enum Mount {
    /// `/NAME`, for a kind that has no root.
    Name,
    /// `/NAME/ROOT`, for clients that can be given a path.
    NameThenRoot,
    /// `/ROOT/NAME`, for clients that can be given only a host.
    RootThenName,
    /// `/ROOT`, for the default mirror, or the mirror that `ns` names.
    Root,
}

impl Mount {
    pub(crate) fn prefix(self, mirror: &Mirror) -> String {
        let name = &mirror.name;
        let root = mirror.kind.root.unwrap_or_default();
        match self {
            Self::Name => format!("/{name}"),
            Self::NameThenRoot => format!("/{name}{root}"),
            Self::RootThenName => format!("{root}/{name}"),
            Self::Root => root.into(),
        }
    }
}

/// What follows `prefix` in a path and query, if the prefix ends where a segment does.
pub(crate) fn strip_segments<'a>(target: &'a str, prefix: &str) -> Option<&'a str> {
    let rest = target.strip_prefix(prefix)?;
    matches!(rest.as_bytes(), [] | [b'/' | b'?', ..]).then_some(rest)
}

fn strip_name<'a>(target: &'a str, mirror: &Mirror) -> Option<&'a str> {
    strip_segments(target.strip_prefix('/')?, &mirror.name)
}

impl Mirror {
    /// A path that leads to this mirror, whatever other mirrors there are.
    pub fn path(&self) -> String {
        let mount = match self.kind.root {
            None => Mount::Name,
            Some(_) if self.is_named => Mount::RootThenName,
            Some(_) => Mount::Root,
        };
        mount.prefix(self) + "/"
    }
}

impl Rules {
    /// What a URL on larder's own address asks of a mirror. An error is the client's fault.
    pub fn mirror_request(&self, url: &Url) -> Option<Result<MirrorRequest, String>> {
        let by_name = self.mirrors.iter().find_map(|mirror| self.request_by_name(mirror, url));
        by_name.or_else(|| self.request_at_root(url))
    }

    /// The same, for a URL that no mirror's prefix and no route matches. The mirror must be the only one of
    /// its kind, or the client's token could go to the wrong upstream.
    pub fn stray_mirror_request(&self, url: &Url) -> Option<Result<MirrorRequest, String>> {
        let mut takers = self.mirrors.iter().filter(|it| (it.kind.is_stray_path)(url.path()));
        let mirror = takers.next().filter(|_| takers.next().is_none())?;
        Some(MirrorRequest::new(mirror, url, Mount::Name, url.path_and_query()))
    }

    fn request_by_name(
        &self,
        mirror: &Arc<Mirror>,
        url: &Url,
    ) -> Option<Result<MirrorRequest, String>> {
        let target = url.path_and_query();
        let request = |mount, rest| MirrorRequest::new(mirror, url, mount, rest);
        let after_name = strip_name(target, mirror);
        let Some(root) = mirror.kind.root else {
            return Some(request(Mount::Name, after_name?));
        };
        if let Some(rest) = after_name.and_then(|rest| strip_segments(rest, root)) {
            return Some(request(Mount::NameThenRoot, rest));
        }
        let rest = strip_name(target.strip_prefix(root)?, mirror).filter(|_| mirror.is_named)?;
        // The name of another registry's image may begin with this mirror's name.
        let wanted = named_registry(url).and_then(|name| self.mirror_of_registry(root, &name));
        wanted.is_none_or(|it| Arc::ptr_eq(it, mirror)).then(|| request(Mount::RootThenName, rest))
    }

    fn request_at_root(&self, url: &Url) -> Option<Result<MirrorRequest, String>> {
        let (root, rest) = self.mirrors.iter().find_map(|mirror| {
            let root = mirror.kind.root?;
            Some((root, strip_segments(url.path_and_query(), root)?))
        })?;
        let default = self.default_mirror(root)?;
        let Some(name) = named_registry(url) else {
            return Some(MirrorRequest::new(default, url, Mount::Root, rest));
        };
        // Another registry may have someone else's image under the same name, so the default mirror is no
        // fallback, unless its upstream is a bare address, which could be any registry.
        let upstream = &default.upstream;
        let is_nameless = || upstream.authority().ip().is_some() || upstream.host() == "localhost";
        let mirror = self.mirror_of_registry(root, &name);
        Some(match mirror.or_else(|| is_nameless().then_some(default)) {
            Some(mirror) => MirrorRequest::new(mirror, url, Mount::Root, rest),
            None => Err(format!(
                "there is no mirror for the registry {name}; add one with that name or host"
            )),
        })
    }

    fn mirrors_under(&self, root: &'static str) -> impl Iterator<Item = &Arc<Mirror>> {
        self.mirrors.iter().filter(move |mirror| mirror.kind.root == Some(root))
    }

    /// The mirror that is at `root` itself: the first unnamed mirror, or else the first.
    fn default_mirror(&self, root: &'static str) -> Option<&Arc<Mirror>> {
        self.mirrors_under(root).min_by_key(|mirror| mirror.is_named)
    }

    fn mirror_of_registry(&self, root: &'static str, name: &str) -> Option<&Arc<Mirror>> {
        let mut mirrors = self.default_mirror(root).into_iter().chain(self.mirrors_under(root));
        mirrors.find(|mirror| mirror.name == name || is_served_at(name, &mirror.upstream))
    }

    fn is_at_root(&self, mirror: &Mirror) -> bool {
        let default = mirror.kind.root.and_then(|root| self.default_mirror(root));
        default.is_some_and(|default| default.name == mirror.name)
    }

    /// The shortest path that leads to a mirror.
    pub fn shortest_path(&self, mirror: &Mirror) -> String {
        if self.is_at_root(mirror) { Mount::Root.prefix(mirror) + "/" } else { mirror.path() }
    }

    /// The command or setting that points a client at a mirror. `site` is larder's scheme, host and port.
    pub fn client_line(&self, mirror: &Mirror, site: &str) -> String {
        let (scheme, address) = site.split_once("://").unwrap_or_default();
        (mirror.kind.client_line)(&ClientSetup {
            mirror,
            site,
            address,
            is_plain_http: scheme == "http",
            is_at_root: self.is_at_root(mirror),
        })
    }
}
