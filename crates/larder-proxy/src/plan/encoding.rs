//! A plan on its way to another member of a cluster, as JSON in base64.
//!
//! The member that the client asked decides what the client may reach, and how its URL is fetched and kept.
//! So other members need no flags or rules of their own. They work out the rest of the plan again, by the
//! same code.

use std::borrow::Cow;
use std::sync::Arc;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD as BASE64, Engine};
use larder_mirror::{Actions, Digest, ResourceType};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::resolve::Choices;
use super::{Arrival, ClientInfo, Hop, Message, Plan, Planner, Request, RoutePlan, Routing};
use crate::base::Failure;

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct Encoded {
    #[serde(flatten)]
    route: RoutePlan,
    #[serde(rename = "treatment")]
    actions: Option<Arc<Actions>>,
    /// The digest that the client claimed. One in the URL need not be repeated.
    digest: Option<String>,
    #[serde(rename = "is_own_upstream")]
    is_named_server: bool,
    /// False if the sender is of the first release. Then `resource_type` is worked out from the rule's name.
    #[serde(rename = "states_nature")]
    has_resource_type: bool,
}

/// A plan from another member, with this member's own options merged in.
pub(crate) struct ReceivedPlan {
    /// As it came, to be sent on to a root.
    pub(super) text: String,
    pub(super) route: Arc<RoutePlan>,
    routing: Routing,
    actions: Option<Arc<Actions>>,
    claimed_digest: Option<Digest>,
    /// The sender is of a later release, and has set something that this one does not know. That setting could
    /// change the reply, so the request is not cached here.
    pub(super) has_unknown_settings: bool,
}

/// What another member says about a request that it passes on.
pub(crate) struct FromMember {
    pub(crate) hop: Hop,
    pub(crate) client: ClientInfo,
    pub(crate) plan: Arc<ReceivedPlan>,
}

impl Plan {
    pub(crate) fn encode(&self) -> Cow<'_, str> {
        // Every field is named, so that a new one cannot be left out by mistake. The receiver works out
        // `bypass` for itself, `hop` goes in the signed header, and only the cache's requests are passed on.
        // Site rules have left all that the receiver needs in `route` and `rule`.
        let Self {
            route,
            routing,
            rule,
            directives,
            may_slice,
            received,
            bypass: _,
            hop: _,
            handler: _,
            site: _,
        } = self;
        if let Some(received) = received {
            return Cow::Borrowed(&received.text);
        }
        let mut route = RoutePlan { no_slice: !may_slice, ..RoutePlan::clone(route) };
        route.options.offline = directives.overrides.offline;
        let claiming = rule.as_ref().filter(|rule| rule.actions.verify_digest != Some(true));
        Cow::Owned(encode(&Encoded {
            route,
            actions: rule.as_ref().map(|rule| Arc::clone(&rule.actions)),
            digest: claiming.and_then(|rule| Some(rule.digest.as_ref()?.to_string())),
            is_named_server: *routing == Routing::NamedServer,
            has_resource_type: true,
        }))
    }
}

impl RoutePlan {
    /// The encoded plan of a request that has nothing more, such as a tunnel.
    pub(super) fn encode(&self) -> String {
        encode(&Encoded { route: self.clone(), has_resource_type: true, ..Encoded::default() })
    }
}

/// Plain data cannot fail to serialize. If it did, the receiver would refuse the empty text.
fn encode(plan: &Encoded) -> String {
    BASE64.encode(serde_json::to_vec(plan).unwrap_or_default())
}

impl Planner {
    /// `None` if the text is no plan.
    pub(crate) fn decode(&self, text: &str) -> Option<ReceivedPlan> {
        let sent: Value = serde_json::from_slice(&BASE64.decode(text).ok()?).ok()?;
        let encoded = Encoded::deserialize(&sent).ok()?;
        let has_unknown_settings = has_unknown_fields(&sent, &serde_json::to_value(&encoded).ok()?);
        let Encoded { mut route, mut actions, digest, is_named_server, has_resource_type } =
            encoded;
        if let Some(actions) = actions.as_mut().filter(|_| !has_resource_type) {
            Arc::make_mut(actions).resource_type = ResourceType::by_rule_name(&actions.name);
        }
        let mut own = self.settings.options.clone();
        if !route.origins.is_empty() {
            route.scope = route.scope_of_origins();
            // A route has its own value, and this route is the sender's.
            own.ignore_no_cache = false;
        }
        route.options = route.options.merged_with(&own);
        self.note_staleness(&route.options);
        Some(ReceivedPlan {
            text: text.into(),
            route: Arc::new(route),
            routing: if is_named_server { Routing::NamedServer } else { Routing::Usual },
            actions,
            claimed_digest: digest.and_then(|hex| hex.parse().ok()),
            has_unknown_settings,
        })
    }

    /// Plans a request that another member has admitted, and passes on.
    pub(crate) fn resolve_received(
        &self,
        message: Message,
        arrival: Arrival,
        received: Arc<ReceivedPlan>,
    ) -> Result<Request, Failure> {
        let choices = Choices {
            routing: received.routing,
            actions: received.actions.clone(),
            claimed_digest: received.claimed_digest.clone(),
            ..Choices::on(Arc::clone(&received.route))
        };
        self.complete(message, arrival, Choices { received: Some(received), ..choices })
    }
}

/// Whether `sent` sets a field, at any depth, that `known` lacks. A field that is null, false or empty is not set.
fn has_unknown_fields(sent: &Value, known: &Value) -> bool {
    if let (Value::Array(sent), Value::Array(known)) = (sent, known) {
        return sent.iter().zip(known).any(|(sent, known)| has_unknown_fields(sent, known));
    }
    sent.as_object().into_iter().flatten().any(|(name, value)| match known.get(name) {
        Some(known) => has_unknown_fields(value, known),
        None => is_set(value),
    })
}

fn is_set(value: &Value) -> bool {
    match value {
        Value::Null | Value::Bool(false) => false,
        Value::Array(items) => !items.is_empty(),
        Value::Object(fields) => fields.values().any(is_set),
        _ => true,
    }
}

/// Serializes a list by its items' `Display` and `FromStr`.
pub(super) mod as_strings {
    use std::fmt::Display;
    use std::str::FromStr;

    use serde::de::Error;
    use serde::{Deserialize, Deserializer, Serializer};

    pub(crate) fn serialize<T: Display, S: Serializer>(
        list: &[T],
        to: S,
    ) -> Result<S::Ok, S::Error> {
        to.collect_seq(list.iter().map(ToString::to_string))
    }

    pub(crate) fn deserialize<'de, T: FromStr<Err: Display>, D: Deserializer<'de>>(
        from: D,
    ) -> Result<Vec<T>, D::Error> {
        let texts = Vec::<String>::deserialize(from)?;
        texts.iter().map(|text| text.parse().map_err(D::Error::custom)).collect()
    }
}
