//! Learns from the traffic when objects are requested again, and so what keeping an object is worth.
//!
//! For each class of heat, the model counts the requests, and the ages at which those objects were next
//! requested. That gives the chance of a next request at each age. An object's *hit density* is then the hits
//! that it is expected to bring for each unit of time that it is kept, if it is kept for the best length of time.
//! Hit density is the measure of LHD (Beckmann and others, NSDI 2018). Unlike LHD, this model learns from
//! evicted objects too, so what it learns does not depend on what was kept.

use super::usage::{CLASSES, TICKS_PER_REPEAT, Usage, typical_heat};

/// Two bins for each doubling of age, up to 2^32 ticks.
const AGES: usize = 64;
/// Old counts fade by half over this many cachefuls of misses. So the worse the cache does, the sooner it forgets.
const MEMORY: f32 = 4.0;
/// A small cache remembers at least this many misses, or it would learn only noise.
const SHORTEST_MEMORY: f32 = 500.0;
/// The model is worked out again after this many misses, or in a large cache after a sixteenth of a cacheful.
const REFIT_EVERY: usize = 64;
/// The first guess at a bin's chance weighs as much as this many objects that have reached that bin.
const GUESS_WEIGHT: f32 = 30.0;
/// In an empty cache even the most popular objects are newcomers. So until it is first full, a newcomer's second
/// request counts only this much.
const COLD_START_WEIGHT: f32 = 0.25;

fn bin(age: u64) -> usize {
    let doubled = age.clamp(1, u32::MAX.into()) * 2;
    let exponent = doubled.ilog2() - 1;
    2 * exponent as usize + (doubled >> exponent & 1) as usize
}

/// The youngest age in a bin.
fn start_of(bin: usize) -> f32 {
    ((2 + bin as u64 % 2) << (bin / 2)) as f32 / 2.0
}

/// The size of the cache, in the model's terms.
#[derive(Clone, Copy)]
pub(super) struct Scale {
    pub(super) now: u64,
    pub(super) entries: usize,
}

struct Class {
    requests: f32,
    /// The next requests, by the age at which they came.
    reuses: [f32; AGES],
    density: [f32; AGES],
    /// For an object that has just been requested, and is kept to the end of each bin: the chance of a hit, and
    /// the expected time until the hit or that end.
    hit_chance: [f32; AGES],
    time_kept: [f32; AGES],
}

pub(super) struct Model {
    classes: Box<[Class; CLASSES]>,
    /// Recent ticks and misses, which fade like the other counts.
    ticks: f32,
    misses: f32,
    /// Since the counts last faded.
    new_misses: usize,
    faded_at: u64,
    is_fitted: bool,
    /// The first fit comes when the cache is first full.
    has_been_fitted: bool,
}

impl Default for Model {
    fn default() -> Self {
        let zeros = [0.0; AGES];
        let class = || Class {
            requests: 0.0,
            reuses: zeros,
            density: zeros,
            hit_chance: zeros,
            time_kept: zeros,
        };
        let classes = Box::new(std::array::from_fn(|_| class()));
        Self {
            classes,
            ticks: 1.0,
            misses: 1.0,
            new_misses: 0,
            faded_at: 0,
            is_fitted: false,
            has_been_fitted: false,
        }
    }
}

impl Model {
    /// Counts a request, after which the object has this usage.
    pub(super) fn count_request(&mut self, usage: Usage) {
        self.classes[usage.class()].requests += 1.0;
    }

    /// Takes back a [`Self::count_request`].
    pub(super) fn uncount_request(&mut self, usage: Usage) {
        let requests = &mut self.classes[usage.class()].requests;
        *requests = (*requests - 1.0).max(0.0);
    }

    /// Counts that an object with this usage has been requested again.
    pub(super) fn count_reuse(&mut self, usage: Usage, now: u64) {
        self.classes[usage.class()].reuses[bin(usage.age(now))] += 1.0;
    }

    pub(super) fn count_miss(&mut self, Scale { now, entries }: Scale) {
        self.new_misses += 1;
        if self.new_misses < REFIT_EVERY.max(entries / 16) {
            return;
        }
        let new_misses = std::mem::take(&mut self.new_misses) as f32;
        let new_ticks = (now - std::mem::replace(&mut self.faded_at, now)) as f32;
        let kept = (-new_misses / (MEMORY * entries as f32).max(SHORTEST_MEMORY)).exp2();
        self.misses = (self.misses + new_misses) * kept;
        self.ticks = (self.ticks + new_ticks) * kept;
        // Arithmetic on the tiniest numbers is slow, so counts that have faded away become 0.
        let fade = |count: &mut f32| *count = if *count < 1e-6 { 0.0 } else { *count * kept };
        for class in self.classes.iter_mut() {
            fade(&mut class.requests);
            class.reuses.iter_mut().for_each(fade);
        }
        self.is_fitted = false;
    }

    /// The ticks that it takes to miss a cacheful of objects.
    pub(super) fn turnover(&self, entries: usize) -> f32 {
        entries.max(1) as f32 * self.ticks / self.misses
    }

    /// Whether the densities are out of date, so that [`Self::fit`] should be called.
    pub(super) fn needs_fit(&self) -> bool {
        !self.is_fitted
    }

    pub(super) fn fit(&mut self, Scale { now, entries }: Scale) {
        if !std::mem::replace(&mut self.has_been_fitted, true) {
            self.classes[0].discount_reuses(COLD_START_WEIGHT);
        }
        let turnover = self.turnover(entries);
        // The first guess is that an object is requested at a rate in proportion to its heat, which falls with age.
        let guess_for_heat_1: [f32; AGES] = std::array::from_fn(|bin| {
            let middle = (start_of(bin) + start_of(bin + 1)) / 2.0;
            let rate = 0.4
                / (middle + 2.0 * (entries as u64 * TICKS_PER_REPEAT) as f32)
                / (1.0 + middle / (4.0 * turnover));
            rate * (start_of(bin + 1) - start_of(bin))
        });
        for (index, class) in self.classes.iter_mut().enumerate() {
            let heat = typical_heat(index);
            class.fit(now as f32, &guess_for_heat_1.map(|guess| (guess * heat).min(0.5)));
        }
        self.is_fitted = true;
    }

    /// Expected hits for each tick that an object with this usage is kept.
    pub(super) fn density(&self, usage: Usage, now: u64) -> f32 {
        self.classes[usage.class()].density[bin(usage.age(now))]
    }

    /// The same for an object that has just missed. If it brings no hit, the room that was made for it also stands
    /// empty for `refill_time` after it has gone. That is what makes a large object of unknown worth a bad bet.
    pub(super) fn density_of_newcomer(&self, usage: Usage, refill_time: f32) -> f32 {
        let Class { hit_chance, time_kept, .. } = &self.classes[usage.class()];
        let density = |(hit, time): (&f32, &f32)| hit / (time + refill_time * (1.0 - hit).max(0.0));
        // The bits of positive floats are in the same order as the floats, and their maximum vectorizes.
        let best =
            hit_chance.iter().zip(time_kept).map(|pair| density(pair).to_bits() as i32).max();
        f32::from_bits(best.unwrap_or(0) as u32)
    }
}

/// Hits, and the time spent waiting for them, over one bin or several in a row.
#[derive(Clone, Copy, Default)]
struct Stretch {
    hits: f64,
    time: f64,
}

impl Class {
    /// Gives each request that was followed by another only this weight.
    fn discount_reuses(&mut self, weight: f32) {
        let dropped = (1.0 - weight) * self.reuses.iter().sum::<f32>();
        self.requests = (self.requests - dropped).max(0.0);
        self.reuses.iter_mut().for_each(|count| *count *= weight);
    }

    /// `guess` has, for each bin, the chance of a request there for an object that has had none before it.
    fn fit(&mut self, now: f32, guess: &[f32; AGES]) {
        let mut bins = [Stretch::default(); AGES];
        let mut waiting = self.requests.max(self.reuses.iter().sum());
        let mut share_left = 1.0;
        let mut total = Stretch::default();
        for (bin, stretch) in bins.iter_mut().enumerate() {
            // In a young cache, many objects were requested too lately to have reached this bin.
            let old_enough = (1.0 - start_of(bin) / now).max(0.0);
            let reuses = self.reuses[bin];
            let reached = (waiting * old_enough).max(reuses);
            let chance =
                ((reuses + GUESS_WEIGHT * guess[bin]) / (reached + GUESS_WEIGHT)).min(0.99);
            let hits = share_left * f64::from(chance);
            let width = f64::from(start_of(bin + 1) - start_of(bin));
            *stretch = Stretch { hits, time: (share_left - hits / 2.0) * width };
            share_left -= hits;
            waiting = (waiting - reuses).max(0.0);
            total = total.followed_by(*stretch);
            self.hit_chance[bin] = total.hits as f32;
            self.time_kept[bin] = total.time as f32;
        }
        // The best time to keep an object from a bin on takes in each later stretch that is at least as dense.
        let mut later = [Stretch::default(); AGES];
        let mut count = 0;
        for (bin, mut best) in bins.into_iter().enumerate().rev() {
            while count > 0
                && later[count - 1].hits * best.time >= best.hits * later[count - 1].time
            {
                count -= 1;
                best = best.followed_by(later[count]);
            }
            later[count] = best;
            count += 1;
            self.density[bin] = (best.hits / best.time) as f32;
        }
    }
}

impl Stretch {
    fn followed_by(self, next: Self) -> Self {
        Self { hits: self.hits + next.hits, time: self.time + next.time }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_age_is_in_the_bin_that_starts_at_or_before_it() {
        for age in (1..5000).chain([1 << 20, 3 << 20, u64::from(u32::MAX) - 1000]) {
            let bin = bin(age);
            assert!((start_of(bin)..start_of(bin + 1)).contains(&(age as f32)), "{age}");
        }
        assert_eq!([bin(0), bin(u64::MAX)], [0, AGES - 1]);
    }

    #[test]
    fn object_of_a_loop_is_worth_more_as_its_turn_nears_and_little_once_that_has_passed() {
        let mut model = Model { has_been_fitted: true, ..Model::default() };
        let usage = Usage::first(0);
        for count in 0..10_000 {
            model.count_request(usage);
            if count % 10 != 0 {
                model.count_reuse(usage, 400);
            }
        }
        model.fit(Scale { now: 100_000, entries: 400 });
        let [young, due, late] = [10, 380, 600].map(|age| model.density(usage, age));
        assert!((1.0 / 550.0..1.0 / 400.0).contains(&young), "{young}");
        assert!(due > 2.0 * young && late < young / 100.0, "{young} {due} {late}");
    }
}
