//! One URL of a round: its behaviour, what was drawn for it, and its stamped bodies.

use std::fmt;

use fastrand::Rng;

use crate::answer::{Answer, Role};
use crate::behaviours::{Behaviour, Class, Selector, Validator};
use crate::codings::CODINGS;
use crate::credentials::{Carrier, USERS};
use crate::includes::Fragment;
use crate::setup::{Kind, Setup};
use crate::site_rule::SiteRule;

const STAMP_START: &[u8] = b"(stamp ";
const SMALL: usize = 2000;
/// Past 128 KiB, a body on disk has a file of its own. This one has two slices.
const MEDIUM: usize = 300_000;
/// Past 1 MiB, a body on disk is not kept in memory too.
const LARGE: usize = 1_100_000;

pub(crate) struct Resource {
    /// Its place in the round's list.
    pub(crate) id: usize,
    pub(crate) behaviour: &'static Behaviour,
    pub(crate) path: String,
    pub(crate) usual_carrier: Carrier,
    pub(crate) validator: Validator,
    pub(crate) rule: Option<Rule>,
    pub(crate) site_rule: Option<SiteRule>,
    /// The origin sends this coding to each request that accepts it.
    pub(crate) origin_coding: Option<&'static str>,
    pub(crate) fragments: Vec<Fragment>,
    pub(crate) size: usize,
    lengths_differ_by_user: bool,
    kind: Kind,
}

/// A `[[rule]]` for one page.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Rule {
    pub(crate) ttl_seconds: Option<u32>,
    pub(crate) other_keys: &'static str,
}

const IGNORE_QUERY: &str = "ignore-query = ['utm_*']";
const STRIP_COOKIES: &str = "strip-cookies = ['log*']";
const FOLLOW_REDIRECTS: &str = "follow-redirects = true";

impl Rule {
    fn draw(behaviour: &Behaviour, random: &mut Rng) -> Self {
        let choices = [
            "",
            "recheck = '10m'",
            FOLLOW_REDIRECTS,
            IGNORE_QUERY,
            STRIP_COOKIES,
            "vary = ['Accept-Language', 'Accept-Encoding']",
        ];
        let other_keys = match behaviour.selector {
            Some(Selector::Query { .. }) => IGNORE_QUERY,
            _ => random.choice(choices).unwrap(),
        };
        let ttl_seconds = random.choice([None, None, Some(0), Some(3600), Some(3600)]).unwrap();
        Self { ttl_seconds, other_keys }
    }

    pub(crate) fn ignores_tracking(self) -> bool {
        self.other_keys == IGNORE_QUERY
    }

    fn strips(self, carrier: Carrier) -> bool {
        carrier == Carrier::Cookie && self.other_keys == STRIP_COOKIES
    }
}

impl Resource {
    pub(crate) fn draw(behaviour: &'static Behaviour, setup: &Setup, random: &mut Rng) -> Self {
        let id = setup.resources.len();
        let validator = *random.choice(behaviour.validators).unwrap();
        let size = match random.u8(..12) {
            _ if matches!(behaviour.class, Class::Index | Class::ImageTag) => SMALL,
            // Only a disk treats these apart.
            0 if setup.has_disk => LARGE,
            1..4 => MEDIUM,
            _ => SMALL,
        };
        let has_coding = behaviour.class == Class::Page && size != LARGE && random.u8(..3) == 0;
        let includes = behaviour.includes.iter();
        let mut resource = Self {
            id,
            behaviour,
            path: path(behaviour.class, setup.kind, &format!("item{id:02}")),
            usual_carrier: *random.choice(behaviour.carriers).unwrap(),
            validator,
            rule: setup.mode.has_rules().then(|| Rule::draw(behaviour, random)),
            site_rule: setup.mode.has_site_rules().then(|| SiteRule::draw(random)),
            origin_coding: match behaviour.is_gzipped {
                true => Some("gzip"),
                false => random.choice(CODINGS).filter(|_| has_coding),
            },
            fragments: includes.map(|&it| Fragment::of(it, &setup.resources)).collect(),
            size,
            lengths_differ_by_user: random.bool(),
            kind: setup.kind,
        };
        // Files with one strong `ETag` and one length are the same file, as far as anyone can tell.
        let is_file = resource.is_package() || size == LARGE;
        resource.lengths_differ_by_user |= is_file && validator == Validator::SharedTag;
        resource
    }

    pub(crate) fn is_package(&self) -> bool {
        use Class::{LinkedPackage, Package, UnlistedPackage};
        matches!(self.behaviour.class, Package | LinkedPackage | UnlistedPackage)
    }

    pub(crate) fn is_template(&self) -> bool {
        !self.fragments.is_empty()
    }

    /// Whether a rule removes credentials that travel this way.
    pub(crate) fn strips(&self, carrier: Carrier) -> bool {
        self.rule.is_some_and(|rule| rule.strips(carrier))
            || self.site_rule.is_some_and(|rule| rule.strips(carrier))
    }

    pub(crate) fn has_grace(&self) -> bool {
        self.site_rule.is_some_and(|rule| rule.has_grace)
    }

    /// Whether larder follows its redirects, and stores the result under its own URL.
    pub(crate) fn is_followed(&self) -> bool {
        self.behaviour.class != Class::Page
            || self.rule.is_some_and(|rule| rule.other_keys == FOLLOW_REDIRECTS)
    }

    pub(crate) fn cache_tag(&self) -> String {
        format!("tag{}", self.id)
    }

    pub(crate) fn stamp(&self, version: u64, answer: &Answer) -> String {
        let role = match answer.role {
            Role::Content => "content",
            Role::Interstitial { .. } => "interstitial",
            Role::Refusal { .. } => "refusal",
            Role::Redirect(_) => "redirect",
        };
        let Answer { variant, owner, .. } = answer;
        format!("(stamp {} v{version} {role} variant={variant} user={owner})", self.path)
    }

    pub(crate) fn media_type(&self, role: Role) -> &'static str {
        match (role, self.behaviour.class, self.kind) {
            (Role::Interstitial { media_type }, ..) => media_type,
            (Role::Content, Class::Index, Kind::Pypi) => "text/html",
            (Role::Content, Class::Index, Kind::Npm) => "application/json",
            (Role::Content, Class::ImageTag, _) => "application/vnd.oci.image.manifest.v1+json",
            (Role::Content, ..) if self.is_package() => "application/octet-stream",
            _ => "text/plain",
        }
    }

    /// The stamp over and over, in the wrapping that such a body has. An index has `links` first,
    /// and a template has its includes last.
    pub(crate) fn body(&self, stamp: &str, answer: &Answer, links: &[String]) -> Vec<u8> {
        let (mut body, end): (Vec<u8>, &str) = match (answer.role, self.behaviour.class, self.kind)
        {
            (Role::Interstitial { .. }, ..) => ("<!DOCTYPE html>\n<html><body>".into(), "</html>"),
            (Role::Refusal { .. } | Role::Redirect(_), ..) => return stamp.into(),
            (_, Class::Index, Kind::Pypi) => {
                let anchors = links.iter().map(|link| format!("<a href=\"{link}\">file</a>"));
                (format!("<!DOCTYPE html><html>{}", anchors.collect::<String>()).into(), "</html>")
            }
            (_, Class::Index, Kind::Npm) => {
                let versions = links.iter().enumerate().map(|(number, link)| {
                    format!(r#""1.0.{number}":{{"dist":{{"tarball":"{link}"}}}}"#)
                });
                let versions = versions.collect::<Vec<_>>().join(",");
                (format!(r#"{{"name":"item","versions":{{{versions}}},"readme":""#).into(), "\"}")
            }
            (_, Class::ImageTag, _) => (r#"{"schemaVersion":2,"note":""#.into(), "\"}"),
            (_, Class::Page | Class::Index, _) => (Vec::new(), ""),
            (.., Kind::Pypi) => (b"PK\x03\x04".into(), ""),
            (.., Kind::Npm | Kind::Cargo) => (b"\x1f\x8b\x08".into(), ""),
            (.., Kind::Apt) => (b"!<arch>\n".into(), ""),
        };
        let rank = USERS.iter().position(|user| *user == answer.owner).map_or(0, |at| at + 1);
        let extra = if self.lengths_differ_by_user { 10 * rank } else { 0 };
        let length = extra + if answer.role == Role::Content { self.size } else { SMALL };
        body.extend_from_slice(&stamp.repeat(length / stamp.len() + 1).as_bytes()[..length]);
        body.extend(self.fragments.iter().flat_map(|it| it.markup().into_bytes()));
        body.extend_from_slice(end.as_bytes());
        body
    }
}

/// The first whole stamp in a body, and where it begins.
pub(crate) fn find_stamp(body: &[u8]) -> Option<(usize, &str)> {
    let start = body.windows(STAMP_START.len()).position(|window| window == STAMP_START)?;
    let length = body[start..].iter().position(|&byte| byte == b')')? + 1;
    Some((start, str::from_utf8(&body[start..start + length]).ok()?))
}

fn path(class: Class, kind: Kind, name: &str) -> String {
    match (class, kind) {
        (Class::Page, _) => format!("/pages/{name}"),
        (Class::ImageTag, _) => format!("/v2/{name}/manifests/latest"),
        (Class::Index, Kind::Pypi) => format!("/simple/{name}/"),
        (Class::Index, Kind::Npm) => format!("/{name}"),
        (Class::Index, Kind::Apt) => format!("/dists/{name}/Release"),
        (Class::Index, Kind::Cargo) => format!("/it/em/{name}"),
        (_, Kind::Pypi) => format!("/packages/{name}-1.0-py3-none-any.whl"),
        (_, Kind::Npm) => format!("/{name}/-/{name}-1.0.0.tgz"),
        (_, Kind::Apt) => format!("/pool/main/{name}_1.0_all.deb"),
        (_, Kind::Cargo) => format!("/crates/{name}-1.0.0.crate"),
    }
}

impl fmt::Display for Resource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { path, size, validator, .. } = self;
        write!(f, "{path}: {}, {size} bytes, validator {validator:?}", self.behaviour.name)?;
        self.origin_coding.map_or(Ok(()), |coding| write!(f, ", in {coding}"))?;
        self.site_rule.map_or(Ok(()), |rule| write!(f, ", {rule:?}"))?;
        self.rule.map_or(Ok(()), |rule| write!(f, ", {rule:?}"))
    }
}
