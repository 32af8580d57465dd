//! Two patterns that the policy detects in the requests.

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Outcome {
    Hit,
    Miss,
}

/// A new working set: the hit ratio has fallen far below what is usual. While that lasts, each
/// repeated miss makes old heat fade faster. A scan has no repeats, and so does no harm.
#[derive(Default)]
pub(super) struct Shift {
    recent: f64,
    usual: f64,
    requests: f64,
}

impl Shift {
    pub(super) fn observe(&mut self, outcome: Outcome, entries: usize) {
        let hit = f64::from(u8::from(outcome == Outcome::Hit));
        let span = (entries as f64 / 4.0).max(128.0);
        self.requests += 1.0;
        self.recent += (hit - self.recent) / span.min(self.requests);
        self.usual += (hit - self.usual) / (32.0 * span).min(self.requests);
    }

    /// How many extra halvings of all heat a cacheful of repeated misses should cause at present.
    pub(super) fn extra_decay(&self) -> f64 {
        const COLLAPSE: f64 = 0.5;
        const MAX_HALVINGS: f64 = 64.0;
        if self.recent < COLLAPSE * self.usual {
            MAX_HALVINGS * (1.0 - self.recent / self.usual)
        } else {
            0.0
        }
    }
}

/// Requests in bursts: a newcomer that did not outrank its victims is requested again at once.
/// Where that is usual, refusing such a newcomer only costs a second miss.
pub(super) struct Bursts {
    /// The last newcomers that did not outrank their victims, until they come back.
    outranked: [Option<u64>; 2],
    outranked_count: f64,
    returns: f64,
}

impl Default for Bursts {
    /// Starts by admitting, as the classic policies do.
    fn default() -> Self {
        Self { outranked: [None; 2], outranked_count: 1.0, returns: 0.9 }
    }
}

impl Bursts {
    pub(super) fn observe(&mut self, key: u64) {
        if let Some(slot) = self.outranked.iter_mut().find(|slot| **slot == Some(key)) {
            *slot = None;
            self.returns += 1.0;
        }
    }

    pub(super) fn record_outranked(&mut self, key: u64) {
        const DECAY: f64 = 1.0 - 1.0 / 32.0;
        self.outranked = [Some(key), self.outranked[0]];
        self.outranked_count = self.outranked_count * DECAY + 1.0;
        self.returns *= DECAY;
    }

    /// The hits to expect from a newcomer that did not outrank its victims: half the mean length of
    /// a burst.
    pub(super) fn expected(&self) -> f64 {
        let chance = (self.returns / self.outranked_count).min(0.99);
        chance / (1.0 - chance) / 2.0
    }
}
