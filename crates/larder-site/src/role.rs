//! What one rule does with a request, so that `explain` and warnings can name the rule.

use crate::SiteRule;

impl SiteRule {
    pub fn denies(&self) -> bool {
        self.effects.denies()
    }

    pub fn bypasses(&self) -> bool {
        self.effects.bypasses()
    }

    /// Whether the rule has a `redirect` or a `reply`.
    pub fn answers(&self) -> bool {
        self.effects.answer.is_some()
    }

    pub fn has_condition_on_reply(&self) -> bool {
        self.effects.on_arrival.iter().any(|rule| !rule.conditions.is_empty())
            || self.effects.on_delivery.iter().any(|rule| !rule.conditions.is_empty())
    }
}
