//! What is drawn for a round before it starts.

use std::fmt;

use fastrand::Rng;

use crate::behaviours::{BEHAVIOURS, Class};
use crate::larders::{can_run_sites, has_flag};
use crate::resource::Resource;
use crate::site_behaviours::SITE_BEHAVIOURS;

/// This many rounds have every mode, and each placement with and without a disk.
pub(crate) const COVERING_ROUNDS: u64 = MODES.len() as u64;

const MODES: [Mode; 9] = [
    Mode::Forward,
    Mode::Mirror,
    Mode::ReverseWithRules,
    Mode::MirrorHost,
    Mode::Reverse,
    Mode::MirrorAndProxy,
    Mode::ForwardWithRules,
    Mode::CompressedSite,
    Mode::Site,
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Mode {
    Forward,
    ForwardWithRules,
    Reverse,
    ReverseWithRules,
    Mirror,
    MirrorHost,
    /// `--mirror`, `--mirror-host` and `--proxy-auth` together.
    MirrorAndProxy,
    /// A reverse proxy with site rules and `--esi`.
    Site,
    /// The same with `--compress` throughout. In every other mode, reloads turn that on and off.
    CompressedSite,
}

impl Mode {
    pub(crate) fn has_rules(self) -> bool {
        matches!(self, Self::ForwardWithRules | Self::ReverseWithRules)
    }

    pub(crate) fn has_site_rules(self) -> bool {
        matches!(self, Self::Site | Self::CompressedSite)
    }

    pub(crate) fn is_reverse(self) -> bool {
        matches!(self, Self::Reverse | Self::ReverseWithRules) || self.has_site_rules()
    }

    /// A forward proxy speaks HTTP/1 alone.
    pub(crate) fn is_forward(self) -> bool {
        !self.is_reverse() && self != Self::Mirror
    }

    pub(crate) fn has_mirrors(self) -> bool {
        matches!(self, Self::Mirror | Self::MirrorAndProxy)
    }

    pub(crate) fn has_mirror_hosts(self) -> bool {
        matches!(self, Self::MirrorHost | Self::MirrorAndProxy)
    }
}

/// Of the mirrors on every host but the container registry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Pypi,
    Npm,
    Apt,
    Cargo,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Placement {
    Hash,
    Tables,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Cluster {
    pub(crate) placement: Placement,
    pub(crate) has_root: bool,
}

pub(crate) struct Setup {
    pub(crate) seed: u64,
    pub(crate) round: u64,
    pub(crate) mode: Mode,
    pub(crate) kind: Kind,
    pub(crate) cluster: Option<Cluster>,
    pub(crate) has_disk: bool,
    /// Too little for the round's objects.
    pub(crate) has_small_memory: bool,
    pub(crate) has_parent: bool,
    /// Whether `--mirror-private` is given.
    pub(crate) names_private_mirrors: bool,
    /// Whether flags give a site its default lifetime and grace, so that rules must turn them off.
    pub(crate) has_lifetime_flags: bool,
    pub(crate) resources: Vec<Resource>,
}

impl Setup {
    pub(crate) fn draw(seed: u64, round: u64, placements: &[Option<Placement>]) -> Self {
        let random = &mut Rng::with_seed(seed.rotate_left(32) ^ round);
        let mode = match MODES[round as usize % MODES.len()] {
            mode if mode.has_site_rules() && !can_run_sites() => Mode::Reverse,
            mode => mode,
        };
        // The number of modes is odd, so each mode meets every pair of these within four laps.
        let placement = placements[round as usize % placements.len()];
        let has_disk = round % 4 >= 2;
        let kinds: &[Kind] = match mode {
            // Only these have links.
            Mode::MirrorAndProxy => &[Kind::Pypi, Kind::Npm],
            _ => &[Kind::Pypi, Kind::Npm, Kind::Apt, Kind::Cargo],
        };
        let mut setup = Self {
            seed,
            round,
            mode,
            kind: *random.choice(kinds).unwrap(),
            cluster: placement
                .map(|placement| Cluster { placement, has_root: random.u8(..3) == 0 }),
            has_disk,
            has_small_memory: random.u8(..3) == 0,
            has_parent: random.u8(..3) == 0,
            names_private_mirrors: random.bool() && has_flag("--mirror-private"),
            has_lifetime_flags: mode.has_site_rules() && random.bool(),
            resources: Vec::new(),
        };
        for behaviour in BEHAVIOURS {
            // A site has rows of its own, so it takes only some of these to keep its round short.
            if setup.reaches(behaviour.class) && (!mode.has_site_rules() || random.u8(..4) == 0) {
                setup.resources.push(Resource::draw(behaviour, &setup, random));
            }
        }
        if mode.has_site_rules() {
            for behaviour in SITE_BEHAVIOURS {
                setup.resources.push(Resource::draw(behaviour, &setup, random));
            }
        }
        setup
    }

    /// A source of randomness for one actor of this round.
    pub(crate) fn random(&self, actor: u64) -> Rng {
        Rng::with_seed(self.seed.rotate_left(32) ^ self.round ^ (actor + 1).rotate_left(56))
    }

    fn reaches(&self, class: Class) -> bool {
        let has_registries = self.mode.has_mirrors() || self.mode.has_mirror_hosts();
        match class {
            Class::Page => !has_registries,
            Class::Index | Class::Package | Class::ImageTag => has_registries,
            Class::LinkedPackage => self.mode.has_mirror_hosts() || self.has_links(),
            Class::UnlistedPackage => self.mode == Mode::MirrorAndProxy,
        }
    }

    pub(crate) fn has_links(&self) -> bool {
        self.mode.has_mirrors() && matches!(self.kind, Kind::Pypi | Kind::Npm)
    }

    pub(crate) fn has_esi(&self) -> bool {
        self.mode.is_reverse() && can_run_sites()
    }

    pub(crate) fn has_root(&self) -> bool {
        self.cluster.is_some_and(|cluster| cluster.has_root)
    }
}

impl fmt::Display for Setup {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "MODEL_SEED={} MODEL_ROUND={}: {:?}", self.seed, self.round, self.mode)?;
        if !self.reaches(Class::Page) {
            write!(f, " of {:?}", self.kind)?;
        }
        if let Some(cluster) = self.cluster {
            write!(f, ", cluster under {:?}", cluster.placement)?;
        }
        let features = [
            (self.has_root(), "a root"),
            (self.has_disk, "a disk"),
            (self.has_small_memory, "small memory"),
            (self.has_parent, "a parent"),
            (self.has_lifetime_flags, "lifetimes by flag"),
            (self.names_private_mirrors && self.mode.has_mirrors(), "--mirror-private"),
        ];
        features.iter().filter(|(is_on, _)| *is_on).try_for_each(|(_, name)| write!(f, ", {name}"))
    }
}
