//! `larder completions`.

use clap::{Args, Command};
use clap_complete::Shell;

use crate::problem::{Problem, print};

#[derive(Args)]
pub(crate) struct Flags {
    /// The shell that will read the script
    shell: Shell,
}

pub(crate) fn run(flags: &Flags, mut larder: Command) -> Result<(), Problem> {
    // The generator panics on a write error, such as a closed pipe, so it writes to memory.
    let mut script = Vec::new();
    clap_complete::generate(flags.shell, &mut larder, "larder", &mut script);
    print(&String::from_utf8_lossy(&script))
}
