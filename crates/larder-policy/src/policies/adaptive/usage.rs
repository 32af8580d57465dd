//! All that the policy knows of one object's requests: when the last one came, and how many came before it.

use crate::history::Ghost;

/// Time is counted in ticks. A request for an unknown object takes one, and any other request this many. So a scan
/// of objects that nobody asks for twice does little to age the popular ones.
pub(super) const TICKS_PER_REPEAT: u64 = 2;
/// Objects whose heats are within a factor of about 1.6 are of one class. Class 0 has had one request.
pub(super) const CLASSES: usize = 12;
/// The hottest class begins at about 100, so more heat than this would tell nothing.
const MAX_HEAT: f32 = 200.0;
const NOTE_STEPS_PER_DOUBLING: f32 = 16.0;
/// In a ghost's note, beside the heat.
const WAS_REJECTED: u8 = 0x80;

/// Packed, because padding would add 8 bytes to each entry of the cache.
#[derive(Clone, Copy, Default)]
#[repr(C, packed(4))]
pub(super) struct Usage {
    /// The time of the object's last request.
    pub(super) last: u64,
    /// The object's requests up to the last, with earlier ones counting for less. It is 1 after one request,
    /// and more than 1 after any later one.
    heat: f32,
}

/// What is remembered of an object that is not in the cache.
pub(super) struct Remembered {
    pub(super) usage: Usage,
    /// The policy evicted or refused the object. Otherwise it was purged, or died, or was admitted and has not been
    /// stored, and no policy could have had a hit on it.
    pub(super) was_rejected: bool,
}

impl Usage {
    pub(super) fn first(now: u64) -> Self {
        Self { last: now, heat: 1.0 }
    }

    /// The usage after one more request. `half_life` is in ticks.
    pub(super) fn after_request(self, now: u64, half_life: f32) -> Self {
        let faded = self.heat * (-(self.age(now) as f32) / half_life).exp2();
        Self { last: now, heat: (faded + 1.0001).min(MAX_HEAT) }
    }

    /// The usage after more requests at unknown times, with its age beginning `now`.
    pub(super) fn with_more_requests(self, count: u8, now: u64) -> Self {
        Self { last: now, heat: (self.heat + f32::from(count)).min(MAX_HEAT) }
    }

    /// The ticks since the object's last request.
    pub(super) fn age(self, now: u64) -> u64 {
        now.saturating_sub(self.last)
    }

    /// Whether the object has had only one request.
    pub(super) fn is_first(self) -> bool {
        self.heat <= 1.0
    }

    pub(super) fn class(self) -> usize {
        // Half the exponent of the cube is 1.5 times the logarithm, and takes no call to `log2`.
        let exponent = (self.heat.powi(3).to_bits() >> 23).saturating_sub(127) as usize;
        (usize::from(!self.is_first()) + exponent / 2).min(CLASSES - 1)
    }
}

/// The heat in the middle of a class. One request counts half, since most objects get no second.
pub(super) fn typical_heat(class: usize) -> f32 {
    if class == 0 { 0.5 } else { ((class as f32 - 0.5) / 1.5).exp2() }
}

impl Remembered {
    pub(super) fn to_ghost(&self) -> Ghost {
        let Usage { last, heat } = self.usage;
        let steps = match heat > 1.0 {
            true => ((heat.log2() * NOTE_STEPS_PER_DOUBLING + 0.5) as u8).max(1),
            false => 0,
        };
        Ghost { stamp: last as u32, note: steps | if self.was_rejected { WAS_REJECTED } else { 0 } }
    }

    pub(super) fn from_ghost(Ghost { stamp, note }: Ghost, now: u64) -> Self {
        let last = now.saturating_sub((now as u32).wrapping_sub(stamp).into());
        let heat = (f32::from(note & !WAS_REJECTED) / NOTE_STEPS_PER_DOUBLING).exp2();
        Self { usage: Usage { last, heat }, was_rejected: note & WAS_REJECTED != 0 }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ghost_keeps_time_and_class_when_the_stamp_wraps() {
        let start = u64::from(u32::MAX) - 100;
        let mut usage = Usage::first(start);
        for now in start + 1..start + 300 {
            let was_rejected = now % 2 == 0;
            let back =
                Remembered::from_ghost(Remembered { usage, was_rejected }.to_ghost(), now + 1000);
            assert_eq!((back.usage.last, back.was_rejected), (usage.last, was_rejected));
            assert!((back.usage.heat / usage.heat - 1.0).abs() < 0.03);
            assert_eq!(back.usage.class() == 0, now == start + 1);
            usage = usage.after_request(now, 1e6);
        }
        assert_eq!(usage.class(), CLASSES - 1);
    }
}
