//! Files that are cut, changed or gone. `DAMAGE_ROUNDS` and `DAMAGE_SEED` give other runs.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;

use fastrand::Rng;

use crate::rig::*;
use crate::running::Serving;
use crate::site::{Page, Site};

/// With no memory, every hit has been read from the files.
const FLAGS: &str = "--memory 0";

struct Trial {
    site: Site,
    disk: Disk,
    pages: Vec<Page>,
    random: Rng,
}

impl Trial {
    /// Gives it with a larder that has stored every page.
    fn begin() -> (Self, Serving) {
        let mut random = Rng::with_seed(setting("DAMAGE_SEED", 1));
        let pages = Page::assorted(30, &mut random);
        let trial = Self { site: Site::new(), disk: Disk::new(), pages, random };
        let larder = trial.serve();
        trial.pages.iter().for_each(|page| page.cache(&larder));
        (trial, larder)
    }

    fn serve(&self) -> Serving {
        self.disk.serve(&self.site.origin, FLAGS)
    }

    fn damage(&mut self) {
        // Each kind has its own chance, as bodies outnumber the rest. `format` is left alone: it is
        // what shows that the directory is larder's to repair.
        for (kind, most) in [("index", 1), ("order", 1), ("pack-", 2), ("body-", 4)] {
            let mut files = self.disk.files();
            files.retain(|file| file.file_name().unwrap().to_string_lossy().starts_with(kind));
            self.random.shuffle(&mut files);
            files.truncate(self.random.usize(..=most));
            files.iter().for_each(|file| spoil(file, &mut self.random));
        }
    }

    fn expect_right_replies_and_then_hits(&mut self, larder: &Serving) {
        for page in &self.pages {
            if self.random.bool() {
                page.get(larder, &page.some_range(&mut self.random));
            }
            page.get(larder, "");
        }
        self.pages.iter().for_each(|page| page.cache(larder));
    }
}

fn spoil(path: &Path, random: &mut Rng) {
    // A running larder may have removed it.
    let Ok(file) = File::options().read(true).write(true).open(path) else { return };
    let length = file.metadata().unwrap().len().max(1);
    let (name, at) = (path.file_name().unwrap().display(), random.u64(..length));
    match random.usize(..6) {
        0 => {
            println!("deleting {name}");
            drop(fs::remove_file(path));
        }
        1 => {
            println!("cutting {name} from {length} bytes to {at}");
            file.set_len(at).unwrap();
        }
        2 => {
            println!("zeroing the block of {name} around byte {at}");
            let start = at - at % 4096;
            file.write_all_at(&vec![0; 4096.min(length - start) as usize], start).unwrap();
        }
        // What describes a file is mostly at its start, where few random places fall.
        3 => flip(&file, path, at % 256, random),
        _ => (0..random.usize(1..20)).for_each(|_| flip(&file, path, random.u64(..length), random)),
    }
}

fn flip(file: &File, path: &Path, at: u64, random: &mut Rng) {
    println!("flipping a bit of {} in byte {at}", path.file_name().unwrap().display());
    let mut byte = [0];
    if file.read_exact_at(&mut byte, at).is_ok() {
        file.write_all_at(&[byte[0] ^ (1 << random.u8(..8))], at).unwrap();
    }
}

#[test]
fn files_damaged_while_larder_is_stopped_are_fetched_again() {
    let (mut trial, mut larder) = Trial::begin();
    for round in 0..setting("DAMAGE_ROUNDS", 8) {
        println!("round {round}");
        stop(larder);
        trial.damage();
        larder = trial.serve();
        trial.expect_right_replies_and_then_hits(&larder);
    }
    // The repairs must be on disk too.
    stop(larder);
    let larder = trial.serve();
    trial.pages.iter().for_each(|page| assert!(page.is_cached(&larder), "{page:?}"));
}

#[test]
fn files_damaged_while_larder_runs_are_fetched_again() {
    let (mut trial, larder) = Trial::begin();
    for round in 0..setting("DAMAGE_ROUNDS", 8) {
        println!("round {round}");
        trial.damage();
        trial.expect_right_replies_and_then_hits(&larder);
    }
    stop(larder);
    trial.expect_right_replies_and_then_hits(&trial.serve());
}

#[test]
fn flipped_bit_is_counted_and_costs_only_its_own_object() {
    for length in [10 * KIB, MIB] {
        let (site, disk) = (Site::new(), Disk::new());
        let pages = [0, 1, 2].map(|number| Page::sized(number, length));
        let larder = disk.serve(&site.origin, FLAGS);
        pages.iter().for_each(|page| page.cache(&larder));
        stop(larder);

        let sample = &pages[1].body(0)[length - 100..][..16];
        for path in disk.files() {
            if let Some(at) = fs::read(&path).unwrap().windows(16).position(|bytes| bytes == sample)
            {
                let file = File::options().write(true).open(path).unwrap();
                file.write_all_at(&[sample[0] ^ 1], at as u64).unwrap();
            }
        }
        let larder = disk.serve(&site.origin, FLAGS);
        pages[1].get(&larder, "");
        larder_scenarios::eventually(|| figure(&larder, "damaged") > 0);
        pages[0].get(&larder, "").hit();
        pages[2].get(&larder, "").hit();
        pages[1].cache(&larder);
    }
}
