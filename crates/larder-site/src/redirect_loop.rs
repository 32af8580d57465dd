//! Finds redirects that never end, by following them from a few URLs that a rule is likely to match.

use std::net::IpAddr;

use larder_http::{Headers, HostPattern, Method, Scheme, Url};

use crate::conditions::Test;
use crate::local_reply::Answer;
use crate::{Deployment, RequestView, RuleSet, SiteRule, SiteSettings, Variables};

/// Browsers give up after this many.
const MOST_REDIRECTS: usize = 20;
/// Each redirect is matched against every rule, so a longer list is not tried.
const MOST_RULES: usize = 500;
const MOST_SAMPLES_OF_A_CONDITION: usize = 4;
const SOME_HOST: &str = "any.example";
const SOME_CLIENT: [u8; 4] = [203, 0, 113, 1];

pub(crate) struct RedirectLoops<'a> {
    rules: &'a [SiteRule],
    set: RuleSet,
    /// The hosts that the configuration names. Any other may be another server's.
    own_hosts: Vec<&'a HostPattern>,
}

impl<'a> RedirectLoops<'a> {
    pub(crate) fn new(rules: &'a [SiteRule], deployment: &'a Deployment) -> Self {
        let rules = if rules.len() <= MOST_RULES { rules } else { &[] };
        let of_routes = deployment.sites.iter().filter_map(|site| site.host.as_ref());
        let own_hosts = of_routes.chain(rules.iter().flat_map(hosts_of)).collect();
        Self { rules, set: RuleSet::new([], rules), own_hosts }
    }

    /// A URL from which the rule redirects a client without end.
    pub(crate) fn start_of_loop(&self, rule: &SiteRule) -> Option<Url> {
        if !matches!(rule.effects.answer, Some(Answer::Redirect { .. })) {
            return None;
        }
        // A load balancer's header, or a cookie that the redirect sets, may end the loop.
        let may_end = rule.conditions.excluded.iter().any(|test| match test {
            Test::Header(_) => true,
            Test::Cookie(_) => !rule.effects.on_delivery.is_empty(),
            _ => false,
        });
        let samples = sample_urls(rule).into_iter().filter(|_| !may_end);
        let with_targets = samples.flat_map(|url| [self.target(rule, &url), Some(url)]);
        with_targets.flatten().find(|url| self.loops_through(rule, url.clone()))
    }

    fn loops_through(&self, rule: &SiteRule, mut url: Url) -> bool {
        let mut uses = 0;
        for _ in 0..MOST_REDIRECTS {
            let Some(next) = self.answering_rule(&url).and_then(|answering| {
                uses += usize::from(answering.name == rule.name);
                self.target(answering, &url)
            }) else {
                return false;
            };
            url = next;
        }
        uses > 1
    }

    fn answering_rule(&self, url: &Url) -> Option<&SiteRule> {
        let matched = self.set.matching(plain_get(url, &Headers::default()), None);
        if self.set.effects(&matched, SiteSettings::default()).denies() {
            return None;
        }
        let names = self.set.names(&matched);
        self.rules.iter().rfind(|rule| rule.answers() && names.contains(&rule.name))
    }

    /// Where the rule would send a client, if that is to this larder again.
    fn target(&self, rule: &SiteRule, url: &Url) -> Option<Url> {
        let headers = Headers::default();
        let link = rule.effects.local_reply(&Variables::of(plain_get(url, &headers)))?.location?;
        let target = match link.starts_with('/') {
            true => Url::new(url.scheme(), url.host_and_port(), &link).ok()?,
            false => link.parse::<Url>().ok()?,
        };
        let is_own = self.own_hosts.iter().any(|host| host.matches(target.host_and_port()));
        (is_own || target.host_and_port() == url.host_and_port()).then_some(target)
    }
}

fn plain_get<'a>(url: &'a Url, headers: &'a Headers) -> RequestView<'a> {
    let client = IpAddr::from(SOME_CLIENT);
    RequestView { method: &Method::GET, url, headers, client, is_fragment: false }
}

fn hosts_of(rule: &SiteRule) -> impl Iterator<Item = &HostPattern> {
    rule.conditions.required.iter().flat_map(|test| match test {
        Test::Host(hosts) => &hosts[..],
        _ => &[],
    })
}

fn sample_urls(rule: &SiteRule) -> Vec<Url> {
    let named = hosts_of(rule).map(|host| host.to_string().replace('*', "www"));
    let mut hosts: Vec<_> = named.take(MOST_SAMPLES_OF_A_CONDITION).collect();
    if hosts.is_empty() {
        hosts.push(SOME_HOST.into());
    }
    let paths = rule.conditions.required.iter().flat_map(|test| match test {
        Test::Path(globs) => {
            globs.iter().map(|glob| glob.text.replace("**", "a").replace('*', "a")).collect()
        }
        Test::PathRegex(regexes) => regexes.iter().map(|it| sample_path(it.as_str())).collect(),
        _ => Vec::new(),
    });
    let mut urls = Vec::new();
    for path in paths.take(MOST_SAMPLES_OF_A_CONDITION).chain(["/a".into()]) {
        let path = format!("/{}", path.trim_start_matches('/'));
        for scheme in [Scheme::Http, Scheme::Https] {
            urls.extend(hosts.iter().filter_map(|host| Url::new(scheme, host, &path).ok()));
        }
    }
    urls
}

/// The expression's literal start, and a character that `.`, `\w` and `\d` all match.
fn sample_path(regex: &str) -> String {
    let start = regex.trim_start_matches('^').split(['(', '[', '\\', '.', '$']).next();
    format!("{}1", start.unwrap_or_default())
}
