//! From the disk's flags to an open tier.

use std::io::ErrorKind;
use std::sync::Arc;

use larder_policy::Config;
use larder_store::disk::{Disk, Folder, SMALLEST_SIZE, system_clock};

use super::flags::Flags;
use crate::problem::{Problem, tell};

const DEFAULT_SIZE: u64 = 10 << 30;

pub(super) fn config(flags: &Flags) -> Result<Config, Problem> {
    let cache = &flags.cache;
    let disk = &flags.disk;
    let size = disk.disk_size.unwrap_or(DEFAULT_SIZE);
    let given = [("disk-size", disk.disk_size), ("disk-entries", disk.disk_entries)];
    if let Some((name, _)) = given.iter().find(|(_, value)| value.is_some() && disk.disk.is_none())
    {
        return Err(Problem::Usage(format!("--{name} is for the disk tier: add --disk DIR")));
    } else if size < SMALLEST_SIZE {
        return Err(Problem::Usage(
            "--disk-size must be at least 1MiB; write a unit, as in 10GiB".into(),
        ));
    }
    let entries = disk.disk_entries.unwrap_or((size / 4096).clamp(2_000_000, 1 << 30));
    Ok(Config::new(cache.policy, size)
        .max_entries(entries)
        .seed(cache.seed)
        .transfer_rate(cache.transfer_rate))
}

pub(super) fn open(flags: &Flags, config: Config) -> Result<Option<Arc<Disk>>, Problem> {
    let Some(path) = &flags.disk.disk else { return Ok(None) };
    // No object is dead while larder is offline.
    let clock = (!flags.cache.offline).then(system_clock);
    match Folder::open(path).and_then(|folder| Disk::open(folder, config, clock)) {
        Ok(disk) => Ok(Some(disk)),
        Err(error)
            if matches!(error.kind(), ErrorKind::ReadOnlyFilesystem | ErrorKind::StorageFull) =>
        {
            let path = path.display();
            tell(&format!(
                "warning: cannot use the disk at {path}: {error}. Running on memory alone"
            ));
            Ok(None)
        }
        Err(error) => {
            Err(Problem::Failure(format!("cannot use --disk {}: {error}", path.display())))
        }
    }
}
