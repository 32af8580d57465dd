//! A kind's table, compiled into the actions for each of its rows.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use larder_http::Url;
use larder_rules::FOREVER;

use crate::description::{Content, Row};
use crate::pattern::LoosePath;
use crate::{Actions, Kind, Login, PathPattern, ResourceType};

/// The actions that a kind gives a URL, before any written rule is merged over them.
pub struct Preset {
    /// Unique among all kinds' presets, and less than [`Preset::count`].
    pub(crate) id: usize,
    pub actions: Actions,
}

pub(crate) struct CompiledRow {
    paths: Vec<PathPattern>,
    /// For a client that names the registry's host itself.
    pub(crate) for_host: Preset,
    pub(crate) for_mirror: Preset,
}

impl Preset {
    const PER_ROW: usize = 2;

    pub(crate) fn count() -> usize {
        Kind::all().map(|kind| kind.table.len()).sum::<usize>() * Self::PER_ROW
    }
}

impl Kind {
    fn rows(self) -> &'static [CompiledRow] {
        static ROWS: [OnceLock<Vec<CompiledRow>>; Kind::COUNT] = [const { OnceLock::new() }; _];
        ROWS[self.index()].get_or_init(|| {
            let earlier_rows: usize = Self::all().take(self.index()).map(|it| it.table.len()).sum();
            let ids = (earlier_rows * Preset::PER_ROW..).step_by(Preset::PER_ROW);
            self.table.iter().zip(ids).map(|(row, id)| self.compile(row, id)).collect()
        })
    }

    fn compile(self, row: &Row, first_id: usize) -> CompiledRow {
        let actions = self.actions_for(row);
        // A mirror's client has only larder's token, so larder must log in for API calls too.
        let gets_tokens = self.login == Login::BearerToken;
        CompiledRow {
            paths: row.paths.iter().filter_map(|path| path.parse().ok()).collect(),
            for_host: Preset { id: first_id, actions: actions.clone() },
            for_mirror: Preset { id: first_id + 1, actions: Actions { gets_tokens, ..actions } },
        }
    }

    fn actions_for(self, row: &Row) -> Actions {
        let list = |names: &[&str]| Some(names.iter().map(|&it| it.into()).collect::<Arc<[_]>>());
        let named = Actions { name: format!("{self} {}", row.name).into(), ..Actions::default() };
        let cached = Actions {
            follow_redirects: Some(true),
            verify_digest: Some(matches!(row.content, Content::Hashed)),
            gets_tokens: self.login == Login::BearerToken,
            ..named.clone()
        };
        match row.content {
            Content::Api => Actions { bypass: Some(true), ..named },
            Content::File | Content::Hashed => Actions {
                resource_type: Some(ResourceType::File),
                ttl: Some(FOREVER),
                vary: list(&[]),
                ignore_query: list(self.ignored_file_query),
                ..cached
            },
            Content::Index { vary } => Actions {
                resource_type: Some(ResourceType::Index),
                ttl: Some(Duration::ZERO),
                vary: list(vary),
                ignore_query: list(&[]),
                ..cached
            },
        }
    }

    pub(crate) fn row(self, path: &LoosePath<'_>) -> Option<&'static CompiledRow> {
        self.rows().iter().find(|row| path.matches_any(&row.paths))
    }

    /// The preset for a mirror's URL that is known to be a package's, whatever its path.
    pub fn package_preset(self) -> Option<&'static Preset> {
        self.rows().first().map(|row| &row.for_mirror)
    }

    /// Whether an upstream of this kind may send larder to this URL on another host. Publishers write
    /// parts of an index, so the URL must at least look like a package's.
    pub(crate) fn may_link_to(self, url: &Url) -> bool {
        (self.has_links() || self.download_config.is_some())
            && self.rows().first().is_some_and(|row| LoosePath::of(url).matches_any(&row.paths))
    }
}

impl ResourceType {
    /// The type in the preset that has this name, or that a rule of this name was merged over.
    pub fn by_rule_name(name: &str) -> Option<Self> {
        let preset_name = name.rsplit(", over ").next()?;
        let mut presets = Kind::all().flat_map(Kind::rows).map(|row| &row.for_host.actions);
        presets.find(|actions| *actions.name == *preset_name)?.resource_type
    }
}
