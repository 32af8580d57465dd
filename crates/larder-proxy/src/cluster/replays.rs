//! Nonces, which make a signature good only once. No clock has a part in them.
//!
//! A sender numbers its requests to each member, and the member keeps a sliding window of the numbers
//! that it has seen, as IPsec does. Senders come and go, so a member must forget some. For that, it
//! announces a rising count, its epoch, which senders put in each nonce. On forgetting a sender, it
//! refuses that sender's last epoch, and all before it, from any sender that it does not know.

use std::collections::HashMap;
use std::fmt;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;

const MOST_SENDERS: usize = 1024;
/// Requests on different connections overtake each other. A request may fall behind by 64 times this many numbers.
const WINDOW_WORDS: u64 = 1024;

#[derive(Clone, Copy)]
pub(super) struct Nonce {
    sender: u64,
    epoch: u64,
    sequence: u64,
}

impl Nonce {
    pub(super) fn read<'a>(words: &mut impl Iterator<Item = &'a str>) -> Option<Self> {
        let mut number = || words.next()?.parse().ok();
        Some(Self { sender: number()?, epoch: number()?, sequence: number()? })
    }
}

impl fmt::Display for Nonce {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {} {}", self.sender, self.epoch, self.sequence)
    }
}

/// Makes the nonces for requests to one member.
pub(super) struct Nonces {
    sender: u64,
    /// The member's latest epoch, or 0 if it announces none.
    epoch: AtomicU64,
    sequence: AtomicU64,
}

impl Nonces {
    /// `None` if the system has no randomness to give.
    pub(super) fn new() -> Option<Self> {
        let mut sender = [0; 8];
        aws_lc_rs::rand::fill(&mut sender).ok()?;
        Some(Self { sender: u64::from_le_bytes(sender), epoch: 0.into(), sequence: 0.into() })
    }

    pub(super) fn note_epoch(&self, epoch: u64) {
        self.epoch.fetch_max(epoch, Relaxed);
    }

    /// `None` if the member knows only the legacy signature.
    pub(super) fn next(&self) -> Option<Nonce> {
        let epoch = Some(self.epoch.load(Relaxed)).filter(|&epoch| epoch > 0)?;
        Some(Nonce { sender: self.sender, epoch, sequence: self.sequence.fetch_add(1, Relaxed) })
    }
}

/// An anti-replay window for each sender. This cannot be a `TtlMap`: forgetting a sender must also
/// raise `forgotten_epoch`, or its old nonces would be accepted again.
#[derive(Default)]
pub(super) struct SpentNonces(Mutex<Senders>);

#[derive(Default)]
struct Senders {
    windows: HashMap<u64, Window>,
    /// The latest epoch of any sender that has been forgotten.
    forgotten_epoch: u64,
}

struct Window {
    /// A ring, with a bit for each sequence number.
    seen: Vec<u64>,
    /// The highest sequence number, divided by 64.
    newest_word: u64,
    latest_epoch: u64,
    /// Nonces up to this epoch may have been spent before the window was made.
    forgotten_epoch: u64,
}

impl SpentNonces {
    /// False if the nonce has been spent, or is too old to tell.
    pub(super) fn spend(&self, nonce: Nonce) -> bool {
        let senders = &mut *self.0.lock();
        if !senders.windows.contains_key(&nonce.sender) {
            if nonce.epoch <= senders.forgotten_epoch {
                return false;
            } else if senders.windows.len() >= MOST_SENDERS {
                senders.forget_idlest();
            }
        }
        let window = senders.windows.entry(nonce.sender).or_insert_with(|| Window {
            seen: vec![0; WINDOW_WORDS as usize],
            newest_word: 0,
            latest_epoch: 0,
            forgotten_epoch: senders.forgotten_epoch,
        });
        window.spend(nonce)
    }
}

impl Senders {
    fn forget_idlest(&mut self) {
        let idlest = self.windows.iter().min_by_key(|(_, window)| window.latest_epoch);
        if let Some((&sender, window)) = idlest {
            self.forgotten_epoch = self.forgotten_epoch.max(window.latest_epoch);
            self.windows.remove(&sender);
        }
    }
}

impl Window {
    fn spend(&mut self, nonce: Nonce) -> bool {
        let word = nonce.sequence / 64;
        let bit = 1 << (nonce.sequence % 64);
        if nonce.epoch <= self.forgotten_epoch || word + WINDOW_WORDS <= self.newest_word {
            return false;
        }
        for reused in (self.newest_word + 1..=word).take(WINDOW_WORDS as usize) {
            self.seen[(reused % WINDOW_WORDS) as usize] = 0;
        }
        self.newest_word = self.newest_word.max(word);
        self.latest_epoch = self.latest_epoch.max(nonce.epoch);
        let seen = &mut self.seen[(word % WINDOW_WORDS) as usize];
        let is_new = *seen & bit == 0;
        *seen |= bit;
        is_new
    }
}

#[cfg(test)]
mod tests {
    use super::{MOST_SENDERS, Nonce, SpentNonces, WINDOW_WORDS};

    #[test]
    fn each_number_is_good_once_in_any_order_within_the_window() {
        let spent = SpentNonces::default();
        let spend = |sequence| spent.spend(Nonce { sender: 1, epoch: 1, sequence });
        let lap = 64 * WINDOW_WORDS;
        for sequence in [5, 3, 700, 4, lap + 5, 701, 3 * lap + 700, u64::MAX] {
            assert!(spend(sequence) && !spend(sequence), "{sequence}");
        }
        assert!(!spend(5) && !spend(6));
    }

    #[test]
    fn forgotten_sender_may_go_on_but_its_old_nonces_stay_refused() {
        let spent = SpentNonces::default();
        let old = Nonce { sender: 0, epoch: 1, sequence: 0 };
        assert!(spent.spend(old));
        for sender in 1..=MOST_SENDERS as u64 {
            assert!(spent.spend(Nonce { sender, epoch: 2, sequence: 0 }));
        }
        assert_eq!(spent.0.lock().windows.len(), MOST_SENDERS);
        assert!(!spent.spend(old));
        assert!(spent.spend(Nonce { epoch: 3, sequence: 1, ..old }));
        assert!(!spent.spend(old));
    }
}
