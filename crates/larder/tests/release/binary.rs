//! A larder of any version.

use std::path::PathBuf;
use std::process::Command;

use larder_scenarios::eventually;

use crate::running::{Serving, program};

pub(crate) struct Binary(pub(crate) PathBuf);

impl Binary {
    pub(crate) fn current() -> Self {
        Self(env!("CARGO_BIN_EXE_larder").into())
    }

    /// Those that `RELEASED_LARDER` names, with colons between. `.ci/upgrade.sh` builds them.
    pub(crate) fn released() -> Vec<Self> {
        let paths = std::env::var_os("RELEASED_LARDER").filter(|paths| !paths.is_empty());
        let paths = paths.expect("RELEASED_LARDER is not set: run .ci/upgrade.sh");
        std::env::split_paths(&paths).map(Self).collect()
    }

    /// `arguments` are split at spaces.
    pub(crate) fn command(&self, arguments: &str) -> Command {
        let mut command = program(self.0.to_str().unwrap(), arguments);
        // The help text is wrapped to this width.
        command.env("COLUMNS", "100").env_remove("LARDER_ADMIN_TOKEN");
        command
    }

    /// Why it refuses these arguments, or `None` if it succeeds.
    pub(crate) fn refusal(&self, arguments: &str) -> Option<String> {
        let output = self.command(arguments).output().unwrap();
        (!output.status.success()).then(|| String::from_utf8_lossy(&output.stderr).into_owned())
    }

    /// Returns once the disk's index, if there is one, has loaded.
    #[track_caller]
    pub(crate) fn serve(&self, flags: &str) -> Serving {
        let serving = Serving::by(self.command(""), &format!("--threads 1 {flags}"));
        if flags.contains("--disk ") {
            eventually(|| serving.api("stats")["disk"]["is_loaded"] == true);
        }
        serving
    }
}

/// Stops it as a service manager does, and gives its standard output.
#[track_caller]
pub(crate) fn stop(serving: Serving) -> String {
    serving.signal("TERM");
    serving.exits()
}
