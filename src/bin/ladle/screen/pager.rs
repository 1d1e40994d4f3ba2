//! The program that shows a long result a screen at a time. It reads only as far as the user scrolls, and
//! the sources are read no further.

use std::io::{self, Write};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use crate::failure::Failure;

/// Leave at once if it all fits, pass colours, keep the page on the screen, and leave on Ctrl-C.
const LESS_OPTIONS: &str = "-FRXK";
/// What a shell ends with when it cannot run a command.
const NOT_RUN: [i32; 2] = [126, 127];

pub struct Pager {
    /// What the user chose in place of `less`.
    chosen: Option<String>,
    child: Option<Child>,
    waited: Duration,
}

impl Pager {
    /// `None` if there is none, or the variable that names it is empty.
    pub fn find() -> Option<Self> {
        let chosen = ["LADLE_PAGER", "PAGER"].into_iter().find_map(|name| std::env::var(name).ok());
        let exists = match &chosen {
            Some(command) => !command.trim().is_empty(),
            None => std::env::split_paths(&std::env::var_os("PATH")?).any(|path| path.join("less").is_file()),
        };
        let chosen = chosen.filter(|command| command != "less");
        exists.then_some(Self { chosen, child: None, waited: Duration::ZERO })
    }

    pub fn shows_colour(&self) -> bool {
        self.chosen.is_none()
    }

    pub fn has_started(&self) -> bool {
        self.child.is_some()
    }

    /// Starts it if need be. Once the user has left it, the error is a broken pipe.
    pub fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        if self.child.is_none() {
            let less = format!("exec less {LESS_OPTIONS}");
            let mut command = shell_command(self.chosen.as_deref().unwrap_or(&less));
            self.child = Some(command.stdin(Stdio::piped()).spawn()?);
        }
        let input = self.child.as_mut().and_then(|child| child.stdin.as_mut());
        let started = Instant::now();
        let written = input.ok_or(io::ErrorKind::BrokenPipe)?.write_all(bytes);
        self.waited += started.elapsed();
        written
    }

    pub fn check_open(&mut self) -> io::Result<()> {
        match self.child.as_mut().map(Child::try_wait).transpose()?.flatten() {
            Some(_) => Err(io::ErrorKind::BrokenPipe.into()),
            None => Ok(()),
        }
    }

    /// Waits until the user leaves it, and gives all the time that was spent waiting for them.
    pub fn close(mut self) -> Result<Duration, Failure> {
        let started = Instant::now();
        let status = self.child.as_mut().and_then(|child| child.wait().ok()?.code());
        if status.is_some_and(|status| NOT_RUN.contains(&status)) {
            let name = self.chosen.as_deref().unwrap_or("less");
            return Err(Failure::Message(format!(
                "cannot run the pager {name}; \\pager off does without it"
            )));
        }
        Ok(self.waited + started.elapsed())
    }
}

/// A command line from the environment, which may have arguments.
pub fn shell_command(line: &str) -> Command {
    let (shell, option) = if cfg!(windows) { ("cmd", "/C") } else { ("sh", "-c") };
    let mut command = Command::new(shell);
    command.args([option, line]);
    command
}
