//! `larder preset`: a preset's rules, as a configuration file.

use clap::Args;
use larder_site::Preset;

use crate::problem::{Problem, print};

#[derive(Args)]
pub(crate) struct Flags {
    #[arg(help = format!("One of {}. Without it, the names are listed", Preset::names()))]
    name: Option<Preset>,
}

pub(crate) fn run(flags: &Flags) -> Result<(), Problem> {
    match flags.name {
        Some(preset) => print(preset.text()),
        None => print(&Preset::all().map(|preset| format!("{preset}\n")).collect::<String>()),
    }
}
