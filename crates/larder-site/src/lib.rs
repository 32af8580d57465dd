//! The language in which a site is described: rules that stack, and the presets that are written in
//! it. Nothing here does I/O. `docs/site-rules.md` is the language's manual.
//!
//! [`parse`] reads [`SiteRule`]s, and a [`RuleSet`] finds those that match a request. Their
//! [`Effects`] add up to all that the proxy is to do with that request.
//!
//! This crate is internal to larder, and may change in any release.

mod conditions;
mod effects;
pub mod esi;
mod filter;
mod header_edit;
mod inputs;
mod key;
mod lint;
mod local_reply;
mod named_test;
mod names;
mod overlap;
mod pairs;
pub mod parse;
mod path;
mod preset;
mod purge;
mod redirect_loop;
mod reply_rules;
mod request;
mod role;
mod rule_set;
mod settings;
mod template;
pub mod values;

pub use conditions::Conditions;
pub use effects::Effects;
pub use key::KeyParts;
pub use lint::{Deployment, ServedSite, warnings};
pub use local_reply::{Body, LocalReply};
pub use names::NameSet;
pub use preset::Preset;
pub use purge::PurgeRequest;
pub use reply_rules::{ArrivalRule, DeliveryRule, Sharing};
pub use request::RequestView;
pub use rule_set::{Matched, RuleSet, SiteRule};
pub use settings::{EsiMode, Lifetimes, SiteSettings};
pub use template::{ReplyVariables, Variables};
