//! The rules that come with larder, for applications that it knows.

use std::fmt;
use std::str::FromStr;
use std::sync::OnceLock;

use toml::de::DeTable;

use crate::{SiteRule, parse, values};

/// Each preset's text is its own file, and then the rules on tracking that all presets share.
macro_rules! presets {
    ($($name:literal)*) => {
        [$((
            $name,
            concat!(
                include_str!(concat!("../presets/", $name, ".toml")),
                "\n",
                include_str!("../presets/tracking.toml"),
            ),
        )),*]
    };
}

const PRESETS: [(&str, &str); 8] =
    presets!("wordpress" "mediawiki" "django" "nextjs" "symfony" "drupal" "magento" "shopware");

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Preset(u8);

#[derive(Default)]
struct Parsed {
    keep_host: bool,
    rules: Vec<SiteRule>,
}

impl Preset {
    pub fn all() -> impl Iterator<Item = Self> {
        (0..PRESETS.len() as u8).map(Self)
    }

    /// The names of all presets, with commas between them.
    pub fn names() -> String {
        Self::all().map(Self::name).collect::<Vec<_>>().join(", ")
    }

    pub fn name(self) -> &'static str {
        PRESETS[usize::from(self.0)].0
    }

    /// The preset as a configuration file.
    pub fn text(self) -> &'static str {
        PRESETS[usize::from(self.0)].1
    }

    /// Whether the application needs the client's `Host`.
    pub fn keeps_host(self) -> bool {
        self.parsed().keep_host
    }

    pub fn rules(self) -> &'static [SiteRule] {
        &self.parsed().rules
    }

    fn parsed(self) -> &'static Parsed {
        static PARSED: [OnceLock<Parsed>; PRESETS.len()] = [const { OnceLock::new() }; _];
        // A test checks that every preset parses.
        PARSED[usize::from(self.0)].get_or_init(|| self.parse().unwrap_or_default())
    }

    fn parse(self) -> Option<Parsed> {
        let top = DeTable::parse(self.text()).ok()?.into_inner();
        let mut rules = parse::site_rules(&top, &parse::no_files).ok()?;
        for rule in &mut rules {
            rule.name = format!("{self}/{}", rule.name).into();
            rule.skip.iter_mut().for_each(|name| *name = format!("{self}/{name}"));
            rule.preset = Some(self);
        }
        let keep_host = top.get("keep-host").and_then(|it| it.get_ref().as_bool()) == Some(true);
        Some(Parsed { keep_host, rules })
    }
}

impl fmt::Display for Preset {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl FromStr for Preset {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim().to_ascii_lowercase();
        Self::all().find(|preset| preset.name() == text).ok_or_else(|| {
            let hint = values::suggestion(&text, Self::all().map(Self::name));
            format!("{hint}the presets are {}", Self::names())
        })
    }
}
