//! The order of eviction, over a stop and a kill.

use std::fs;

use larder_scenarios::*;

use crate::rig::*;
use crate::running::Serving;
use crate::site::{Page, Site};

const FLAGS: &str = "--disk-entries 40";
const HOT: usize = 8;

fn pages(numbers: std::ops::Range<usize>) -> impl Iterator<Item = Page> {
    numbers.map(|number| Page::sized(number, KIB))
}

/// Fills the disk. The hot pages are the first to be written, and memory serves all their hits.
fn warm(larder: &Serving) {
    pages(0..40).for_each(|page| drop(page.get(larder, "")));
    eventually(|| figure(larder, "entries") == 40);
    (0..5).for_each(|_| pages(0..HOT).for_each(|page| _ = page.get(larder, "").hit()));
}

#[track_caller]
fn expect_hot_pages_to_outlast_new_ones(larder: &Serving) {
    pages(100..120).for_each(|page| drop(page.get(larder, "")));
    eventually(|| figure(larder, "evictions") == 20);
    assert_eq!(pages(0..HOT).filter(|page| page.is_cached(larder)).count(), HOT);
}

#[test]
fn hot_pages_outlast_cold_ones_after_a_stop() {
    let site = Site::new();
    let disk = Disk::new();
    let larder = disk.serve(&site.origin, FLAGS);
    warm(&larder);
    stop(larder);
    expect_hot_pages_to_outlast_new_ones(&disk.serve(&site.origin, FLAGS));
}

#[test]
fn hot_pages_outlast_cold_ones_after_a_kill() {
    let site = Site::new();
    let disk = Disk::new();
    let larder = disk.serve(&site.origin, FLAGS);
    warm(&larder);
    // The hits of a row are its 16th byte, after the page's sum.
    let rows_with_hits = |order: Vec<u8>| {
        order.iter().skip(8 + 15).step_by(20).take(40).filter(|&&hits| hits >= 2).count()
    };
    eventually(|| fs::read(disk.path.join("order")).map_or(0, rows_with_hits) == HOT);
    larder.signal("KILL");
    drop(larder);
    expect_hot_pages_to_outlast_new_ones(&disk.serve(&site.origin, FLAGS));
}
