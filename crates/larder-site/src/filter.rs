//! Removing cookies and query parameters by name.

use larder_http::{Field, Headers, Url};
use larder_mirror::query_of;

use crate::NameSet;
use crate::pairs::{self, Pair, decode};

#[derive(Clone, Default)]
pub(crate) struct Filter {
    pub(crate) strip: NameSet,
    /// With a list, even an empty one, all other names are removed.
    pub(crate) keep: Option<NameSet>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Order {
    AsSent,
    ByName,
}

impl Filter {
    pub(crate) fn is_empty(&self) -> bool {
        self.strip.is_empty() && self.keep.is_none()
    }

    pub(crate) fn add(&mut self, other: &Self) {
        self.strip.add(&other.strip);
        if let Some(keep) = &other.keep {
            self.keep.get_or_insert_default().add(keep);
        }
    }

    fn keeps(&self, name: &[u8]) -> bool {
        self.keep.as_ref().is_none_or(|keep| keep.contains(name)) && !self.strip.contains(name)
    }

    pub(crate) fn apply_to_cookies(&self, headers: &mut Headers) {
        if self.keep.as_ref().is_some_and(NameSet::is_empty) {
            return headers.remove(Field::Cookie);
        } else if self.is_empty() || pairs::cookies(headers).all(|it| self.keeps(it.name())) {
            return;
        }
        let kept = pairs::cookies(headers).filter(|it| self.keeps(it.name())).map(|it| it.text);
        let kept = kept.collect::<Vec<_>>().join(&b"; "[..]);
        headers.remove(Field::Cookie);
        if !kept.is_empty() {
            headers.add(Field::Cookie, kept);
        }
    }

    /// `None` if the URL stays as it is.
    pub(crate) fn apply_to_query(&self, url: &Url, order: Order) -> Option<Url> {
        let query = query_of(url).filter(|_| !self.is_empty() || order == Order::ByName)?;
        let is_kept = |parameter: &Pair<'_>| self.keeps(&decode(parameter.name()));
        let is_in_order =
            || order == Order::AsSent || pairs::parameters(query).is_sorted_by_key(rank);
        if !query.is_empty() && pairs::parameters(query).all(|it| is_kept(&it)) && is_in_order() {
            return None;
        }
        let mut kept: Vec<_> = pairs::parameters(query).filter(is_kept).collect();
        if order == Order::ByName {
            kept.sort_by_cached_key(|parameter| rank(*parameter));
        }
        let mut target = url.path().as_bytes().to_vec();
        for (at, parameter) in kept.iter().enumerate() {
            target.push(if at == 0 { b'?' } else { b'&' });
            target.extend_from_slice(parameter.text);
        }
        url.with_target(std::str::from_utf8(&target).ok()?).ok()
    }
}

/// The parameters of one array, such as `a[2]` and `a[1]`, have one rank, since their order counts.
fn rank(parameter: Pair<'_>) -> Vec<u8> {
    decode(parameter.name()).iter().copied().take_while(|&byte| byte != b'[').collect()
}
