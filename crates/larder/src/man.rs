//! `larder man`.

use std::path::{Path, PathBuf};
use std::{fs, io};

use clap::{Args, Command};
use clap_mangen::Man;

use crate::problem::Problem;

/// The sections at the end of every page, which `--help` lacks.
const CLOSING: &str = r#".SH "EXIT STATUS"
0 for success, 1 for a failure, and 2 for a wrong flag or file.
.SH "SEE ALSO"
.BR larder (1),
.BR larder\-serve (1),
and the manual: \fIdocs/\fR in the source, or \fI/usr/share/doc/larder/\fR with the Debian package.
"#;

#[derive(Args)]
pub(crate) struct Flags {
    /// Where to write them, such as ~/.local/share/man/man1. It is made if need be
    dir: PathBuf,
}

pub(crate) fn run(Flags { dir }: &Flags, larder: Command) -> Result<(), Problem> {
    let mut larder = larder.disable_help_subcommand(true);
    // This gives each command its full name, such as `larder-ca-init`.
    larder.build();
    fs::create_dir_all(dir).and_then(|()| write_pages(&larder, dir)).map_err(|error| {
        Problem::Failure(format!("cannot write man pages in {}: {error}", dir.display()))
    })
}

fn write_pages(command: &Command, dir: &Path) -> io::Result<()> {
    let man = Man::new(command.clone()).source(concat!("larder ", env!("CARGO_PKG_VERSION")));
    let mut rendered = Vec::new();
    man.render(&mut rendered)?;
    // No hyphenation, which would break up flags.
    let page = format!(".nr HY 0\n{}{CLOSING}", with_short_synopsis(&rendered, command));
    fs::write(dir.join(man.get_filename()), page)?;
    command.get_subcommands().try_for_each(|command| write_pages(command, dir))
}

/// The usage line of `--help`, in place of a list of every flag.
fn with_short_synopsis(page: &[u8], command: &Command) -> String {
    let page = String::from_utf8_lossy(page);
    let (Some(start), Some(end)) = (page.find(".SH SYNOPSIS"), page.find(".SH DESCRIPTION")) else {
        return page.into_owned();
    };
    let name = command.get_bin_name().unwrap_or("larder");
    let usage = command.clone().render_usage().to_string();
    let rest = usage.split_once(name).unwrap_or_default().1.replace('-', r"\-");
    format!("{}.SH SYNOPSIS\n\\fB{name}\\fR{rest}\n{}", &page[..start], &page[end..])
}
