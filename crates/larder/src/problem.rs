//! Errors and their exit codes, and printing that survives a closed pipe.

use std::io::{self, Write};
use std::process::ExitCode;

/// Why a command did not succeed.
#[derive(Debug)]
pub(crate) enum Problem {
    /// The flags or the configuration are wrong.
    Usage(String),
    /// Anything else went wrong.
    Failure(String),
}

impl Problem {
    pub(crate) fn report(self) -> ExitCode {
        let (text, code) = match self {
            Self::Usage(text) => (text, 2),
            Self::Failure(text) => (text, 1),
        };
        tell(&format!("error: {text}"));
        ExitCode::from(code)
    }
}

/// Prints to standard error. Unlike `eprintln!`, it does not panic if the stream is closed.
pub(crate) fn tell(text: &str) {
    let _ = writeln!(std::io::stderr(), "{text}");
}

/// Runs a command's asynchronous part on this thread.
pub(crate) fn block_on<T>(work: impl Future<Output = T>) -> Result<T, Problem> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    Ok(runtime.map_err(|error| Problem::Failure(format!("cannot start: {error}")))?.block_on(work))
}

/// Prints to standard output. A closed pipe, as after `| head`, is not an error.
pub(crate) fn print(text: &str) -> Result<(), Problem> {
    match io::stdout().write_all(text.as_bytes()).and_then(|()| io::stdout().flush()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            Err(Problem::Failure(format!("cannot print: {error}")))
        }
        _ => Ok(()),
    }
}
