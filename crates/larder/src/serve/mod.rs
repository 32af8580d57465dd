//! `larder serve`.

mod cluster;
mod disk;
mod flags;
mod https;
mod listeners;
mod messages;
mod reload;
mod route_keys;
mod rule_keys;
mod rule_warnings;
mod setup;
mod signals;
mod site_keys;
mod tables;

use std::ffi::OsString;
use std::io::{self, Write};
use std::num::NonZero;
use std::path::Path;
use std::sync::Arc;

use clap::ArgMatches;
use larder_proxy::{AccessLog, LogFormat, Proxy};
use larder_store::Store;
use tokio::runtime::{Builder, Runtime};

pub(crate) use flags::{Flags, PlacementName};
use flags::{LogFlags, LogFormatName};
use listeners::Listeners;
use reload::Running;
use setup::Setup;
pub(crate) use signals::{SignalAction, Signals};

use crate::problem::{Problem, tell};

/// `given` is the command line, which is merged with the configuration file again at each reload.
pub(crate) fn run(flags: &Flags, given: &ArgMatches) -> Result<(), Problem> {
    crate::allocator::configure();
    let is_check = flags.check;
    let Setup { flags, settings, cache, disk } = setup::make(given)?;
    if is_check {
        rule_warnings::tell_of(&settings);
        flags.log.access_log.as_deref().map_or(Ok(()), check_log)?;
        return crate::problem::print("the configuration is valid\n");
    }
    let log = open_log(&flags.log)?;
    let proxy = Proxy::new(settings, Store::with_disk(cache, disk::open(&flags, disk)?), log);
    proxy.store.set_release_pages_hook(crate::allocator::release_empty_pages);
    let runtime = runtime(flags.threads).map_err(|error| cannot("start threads", &error))?;
    let logs_to_stdout = flags.log.access_log.as_deref() == Some(Path::new("-"));
    runtime.block_on(serve(&proxy, flags, given))?;
    // Do not wait for a DNS lookup that hangs.
    runtime.shutdown_background();
    if let Some(disk) = proxy.store.configured_disk() {
        disk.close();
    }

    if let Some(log) = &proxy.current().log {
        log.flush();
    }
    let summary = messages::summary(&proxy.totals());
    if logs_to_stdout {
        tell(&summary);
    } else {
        let _ = writeln!(io::stdout(), "{summary}");
    }
    Ok(())
}

/// The proxy that `larder serve` would run with these flags, with no listener and no disk.
pub(crate) fn idle_proxy(arguments: Vec<OsString>) -> Result<Arc<Proxy>, Problem> {
    let given = tables::command::<Flags>().try_get_matches_from(arguments);
    let given = given.map_err(|error| Problem::Usage(error.to_string()))?;
    let Setup { settings, cache, flags, .. } = setup::make(&given)?;
    rule_warnings::tell_of(&settings);
    // With a disk, `--memory 0` does not turn the cache off.
    let is_disk_alone = flags.disk.disk.is_some() && flags.cache.memory == 0;
    let cache = if is_disk_alone { larder_policy::Config::new(cache.policy(), 1) } else { cache };
    Ok(Proxy::new(settings, Store::new(cache), None))
}

async fn serve(proxy: &Arc<Proxy>, flags: Flags, given: &ArgMatches) -> Result<(), Problem> {
    let mut signals = Signals::listen().map_err(|error| cannot("listen for signals", &error))?;
    let mut listeners = Listeners::start(proxy, &flags).await?;
    tell(&messages::startup(proxy, &listeners, &flags));
    rule_warnings::tell_of(&proxy.settings);
    let mut running = Running {
        flags,
        proxy: Arc::clone(proxy),
        admin: listeners.admin.clone(),
        given: given.clone(),
    };
    loop {
        match signals.next().await {
            SignalAction::Stop => break,
            SignalAction::ReopenLog => running.reopen_log(),
            SignalAction::Reload => {
                let reloaded = tokio::task::spawn_blocking(move || {
                    running.reload();
                    running
                })
                .await;
                running = reloaded.map_err(|error| cannot("reload", &error.into()))?;
            }
        }
    }
    tell("larder is finishing the requests under way; a second signal stops it at once");
    listeners.stop().await;
    tokio::select! {
        cut = listeners.drained() => if cut > 0 {
            tell(&format!("warning: {cut} connections were still busy after --drain-timeout, and were cut"));
        },
        () = async { while signals.next().await != SignalAction::Stop {} } => {}
    }
    Ok(())
}

fn runtime(threads: Option<usize>) -> io::Result<Runtime> {
    let cores = || std::thread::available_parallelism().map_or(1, NonZero::get);
    match threads.unwrap_or_else(cores) {
        // The single-threaded scheduler saves the locks that work stealing needs.
        1 => Builder::new_current_thread().enable_all().build(),
        threads => Builder::new_multi_thread()
            .worker_threads(threads)
            .thread_name("larder-worker")
            .enable_all()
            .build(),
    }
}

fn open_log(flags: &LogFlags) -> Result<Option<Arc<AccessLog>>, Problem> {
    let format = match flags.access_log_format {
        LogFormatName::Combined => LogFormat::Combined,
        LogFormatName::Json => LogFormat::Json,
    };
    let open = |path: &Path| {
        let what = format!("open the access log {}", path.display());
        AccessLog::open(path, format).map(Arc::new).map_err(|error| cannot(&what, &error))
    };
    flags.access_log.as_deref().map(open).transpose()
}

/// Checks that the log could be opened, without creating it.
fn check_log(path: &Path) -> Result<(), Problem> {
    let has_folder =
        path.parent().is_some_and(|folder| folder.as_os_str().is_empty() || folder.is_dir());
    let opened = if path.is_file() || path.is_dir() || !has_folder {
        std::fs::File::options().append(true).open(path).map(drop)
    } else {
        Ok(())
    };
    opened.map_err(|error| {
        Problem::Usage(format!("cannot open the access log {}: {error}", path.display()))
    })
}

fn cannot(what: &str, error: &io::Error) -> Problem {
    Problem::Failure(format!("cannot {what}: {error}"))
}
