//! All the site rules of one configuration, and which of them match a request.

use std::cell::OnceCell;
use std::sync::Arc;
use std::time::Duration;

use larder_http::Url;
use smallvec::SmallVec;

use crate::conditions::Subject;
use crate::path::PathForms;
use crate::{Conditions, Effects, NameSet, Preset, RequestView, SiteSettings, Variables};

#[derive(Clone)]
pub struct SiteRule {
    /// A preset's rule is named `PRESET/RULE`.
    pub name: Arc<str>,
    pub(crate) conditions: Conditions,
    pub(crate) effects: Effects,
    /// The names of the earlier rules that this one lifts.
    pub(crate) skip: Vec<String>,
    /// The rule is only for routes that have this preset.
    pub(crate) preset: Option<Preset>,
    /// The operator did not write the rule as a site rule, so warnings leave it out.
    pub(crate) is_implied: bool,
    /// What the parser took for likely mistakes. Each text follows the rule's name in a sentence.
    pub(crate) warnings: Vec<String>,
}

impl SiteRule {
    /// A rule for the flags that a first-match rule sets.
    pub fn of_settings(name: Arc<str>, conditions: Conditions, settings: SiteSettings) -> Self {
        Self::implied(name, conditions, Effects::of_settings(settings))
    }

    fn implied(name: Arc<str>, conditions: Conditions, effects: Effects) -> Self {
        Self {
            name,
            conditions,
            effects,
            skip: Vec::new(),
            preset: None,
            is_implied: true,
            warnings: Vec::new(),
        }
    }

    /// If the rule edits or keys a header for only some clients of a URL, any other client could send that
    /// header itself, and so choose the reply that the rest share. This gives a nameless rule that keys the
    /// header for them all, and that tells caches downstream what the rule's conditions read. `edits` are the
    /// rule's own effects, or those of a rule that it skips.
    fn key_guard(&self, edits: &Effects) -> Option<Self> {
        let Effects { request_headers, key_headers, unkeyed_headers, .. } = edits;
        let edited = request_headers.iter().flat_map(|edit| edit.names());
        let names = edited.chain(key_headers.iter());
        let contested_headers: NameSet =
            names.filter(|it| !unkeyed_headers.contains(it.as_bytes())).collect();
        let changes_reply = !contested_headers.is_empty() || edits.rewrites();
        let conditions = self.conditions.on_url_alone()?;
        let effects =
            Effects { contested_headers, inputs: self.conditions.inputs(), ..Effects::default() };
        (changes_reply && !self.effects.bypasses())
            .then(|| Self { preset: self.preset, ..Self::implied("".into(), conditions, effects) })
    }
}

/// The positions of the rules that match a request, in order.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Matched(SmallVec<[u32; 12]>);

impl Matched {
    /// A quick hash, for a table that is too small for collisions to do harm.
    pub fn hash_with(&self, seed: u64) -> u64 {
        let mix = |hash: u64, at: u32| {
            (hash.rotate_left(26) ^ u64::from(at)).wrapping_mul(0x9e37_79b9_7f4a_7c15)
        };
        self.0.iter().copied().fold(seed, mix).rotate_left(26)
    }

    pub fn add(&mut self, other: &Self) {
        self.0.extend_from_slice(&other.0);
        self.0.sort_unstable();
        self.0.dedup();
    }
}

struct Entry {
    rule: SiteRule,
    /// The positions of the rules in `rule.skip`.
    skipped: Vec<u32>,
}

#[derive(Default)]
pub struct RuleSet {
    entries: Vec<Entry>,
    /// The positions of the rules that have a `purge`.
    purges: Vec<u32>,
    has_skips: bool,
}

impl RuleSet {
    /// The operator's `rules` go on top of those of the `presets` that routes have.
    pub fn new(presets: impl IntoIterator<Item = Preset>, rules: &[SiteRule]) -> Self {
        let presets: Vec<_> = presets.into_iter().collect();
        let of_presets = Preset::all().filter(|it| presets.contains(it)).flat_map(|it| it.rules());
        let mut set = Self::default();
        for rule in of_presets.chain(rules) {
            let skipped = set.skipped_by(rule).into_iter().map(|at| &set.rule(at).effects);
            let edits = skipped.chain([&rule.effects]);
            let guards: Vec<_> = edits.filter_map(|edits| rule.key_guard(edits)).collect();
            set.push(rule.clone());
            guards.into_iter().for_each(|guard| set.push(guard));
        }
        set
    }

    fn skipped_by(&self, rule: &SiteRule) -> Vec<u32> {
        let position = |name: &String| self.entries.iter().rposition(|it| *it.rule.name == **name);
        rule.skip.iter().filter_map(position).map(|at| at as u32).collect()
    }

    fn push(&mut self, rule: SiteRule) {
        let skipped = self.skipped_by(&rule);
        self.has_skips |= !skipped.is_empty();
        if rule.effects.purge.is_some() {
            self.purges.push(self.entries.len() as u32);
        }
        self.entries.push(Entry { rule, skipped });
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// `preset` is that of the request's route.
    pub fn matching(&self, request: RequestView<'_>, preset: Option<Preset>) -> Matched {
        let paths = PathForms::of(request.url);
        let cookies = &OnceCell::new();
        let subject = Subject { request, path: &paths.normal, query: paths.query, cookies };
        let mut matched = self.matching_one_path(&subject, preset);
        for path in &paths.others {
            let mut guards = self.matching_one_path(&Subject { path, ..subject }, preset);
            guards.0.retain(|at| self.rule(*at).effects.is_guard());
            matched.add(&guards);
        }
        matched
    }

    fn matching_one_path(&self, subject: &Subject<'_, '_>, preset: Option<Preset>) -> Matched {
        let mut matched = SmallVec::new();
        for (at, Entry { rule, .. }) in self.entries.iter().enumerate() {
            if (rule.preset.is_none() || rule.preset == preset) && rule.conditions.hold_for(subject)
            {
                matched.push(at as u32);
            }
        }
        if self.has_skips {
            // From the last rule back, so that a rule which is skipped skips nothing itself.
            for at in matched.clone().into_iter().rev() {
                if matched.contains(&at) {
                    matched.retain(|other| !self.entries[at as usize].skipped.contains(other));
                }
            }
        }
        Matched(matched)
    }

    /// A quick test that rules out most requests as purges.
    pub fn may_be_purge(&self, request: RequestView<'_>) -> bool {
        !self.purges.is_empty() && {
            let PathForms { normal: path, query, .. } = &PathForms::of(request.url);
            let subject = Subject { request, path, query: *query, cookies: &OnceCell::new() };
            self.purges.iter().any(|&at| self.rule(at).conditions.hold_for(&subject))
        }
    }

    fn rule(&self, at: u32) -> &SiteRule {
        &self.entries[at as usize].rule
    }

    /// What the matched rules do together. The `route`'s settings go over the preset's, and under the others.
    pub fn effects(&self, matched: &Matched, route: SiteSettings) -> Effects {
        let rules = || matched.0.iter().map(|&at| self.rule(at));
        let mut effects = Effects::default();
        rules().filter(|it| it.preset.is_some()).for_each(|it| effects.add(&it.effects));
        effects.settings = route.over(effects.settings);
        rules().filter(|it| it.preset.is_none()).for_each(|it| effects.add(&it.effects));
        effects
    }

    pub fn names(&self, matched: &Matched) -> Vec<Arc<str>> {
        let names = matched.0.iter().map(|&at| &self.rule(at).name);
        names.filter(|name| !name.is_empty()).cloned().collect()
    }

    /// Whether any rule denies or bypasses.
    pub fn has_guards(&self) -> bool {
        self.entries.iter().any(|entry| entry.rule.effects.is_guard())
    }

    /// Each URL to which a rule would rewrite the request's, for some client.
    pub fn possible_rewrites(&self, request: RequestView<'_>) -> Vec<Url> {
        let PathForms { normal: path, query, .. } = &PathForms::of(request.url);
        let subject = Subject { request, path, query: *query, cookies: &OnceCell::new() };
        let rules = self.entries.iter().map(|entry| &entry.rule).filter(|it| it.effects.rewrites());
        let may_match = |rule: &&SiteRule| {
            rule.conditions.on_url_alone().as_ref().unwrap_or(&rule.conditions).hold_for(&subject)
        };
        let rewrite = |rule: &SiteRule| rule.effects.rewrite(&Variables::of(request))?.ok();
        rules.filter(may_match).filter_map(rewrite).collect()
    }

    /// The starts of the paths to which rules may rewrite a path that begins with `prefix`.
    pub fn rewrites_under(&self, prefix: &str) -> impl Iterator<Item = String> {
        self.entries.iter().filter_map(move |Entry { rule, .. }| {
            let target = rule.effects.rewrite_path.as_ref()?;
            rule.conditions.may_hold_under(prefix).then(|| target.literal_start())
        })
    }

    pub fn has_tag_headers(&self) -> bool {
        self.entries.iter().any(|entry| !entry.rule.effects.tag_headers.is_empty())
    }

    /// For how long after its expiry some rule lets a reply be served.
    pub fn longest_staleness(&self) -> Duration {
        let lifetimes = self.entries.iter().flat_map(|Entry { rule, .. }| {
            let by_reply = rule.effects.on_arrival.iter().map(|it| &it.lifetimes);
            by_reply.chain([&rule.effects.settings.lifetimes])
        });
        lifetimes.map(|it| it.longest_staleness()).max().unwrap_or_default()
    }
}
