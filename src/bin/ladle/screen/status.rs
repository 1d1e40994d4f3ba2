//! The line that shows a long statement's progress at each source.

use std::cmp::Reverse;
use std::io::{self, Write};
use std::time::{Duration, Instant};

use ladle::Progress;
use tokio::sync::mpsc;

use super::footer::{bytes, count};
use super::{is_capable, size};
use crate::format::{head, printable};

pub const CLEAR_LINE: &str = "\r\x1b[K";
const TICK: Duration = Duration::from_millis(100);
/// Quick statements, and rows that keep coming, need no other sign of life.
const QUIET: Duration = Duration::from_millis(350);
const SPINNER: [char; 10] = ['⠋', '⠙', '⠹', '⠸', '⠼', '⠴', '⠦', '⠧', '⠇', '⠏'];

/// One line, so that it can be taken back even after the terminal has echoed keys.
pub struct Status {
    progress: Progress,
    started: Instant,
    last_output: Instant,
    is_wanted: bool,
    frames: usize,
}

impl Status {
    pub fn new(progress: Progress) -> Self {
        let now = Instant::now();
        Self { progress, started: now, last_output: now, is_wanted: is_capable(), frames: 0 }
    }

    pub fn draw(&mut self) {
        if !self.is_wanted || self.last_output.elapsed() < QUIET {
            return;
        }
        let mut sources = self.progress.metrics().sources;
        sources.sort_by_key(|source| Reverse(source.bytes));
        let mut line =
            format!("{} {:.1} s", SPINNER[self.frames % SPINNER.len()], self.started.elapsed().as_secs_f64());
        for source in sources {
            line += &format!(
                " · {} {} rows {}",
                printable(&source.name),
                count(source.rows),
                bytes(source.bytes)
            );
        }
        self.frames += 1;
        // The terminal echoes Ctrl-C as two characters, which must not start a new line.
        let _ =
            io::stderr().write_all(format!("\r{}\x1b[K", head(&line, size().0.saturating_sub(3))).as_bytes());
    }

    /// Makes way for other output.
    pub fn clear(&mut self) {
        self.last_output = Instant::now();
        if std::mem::take(&mut self.frames) > 0 {
            let _ = io::stderr().write_all(CLEAR_LINE.as_bytes());
        }
    }
}

impl Drop for Status {
    fn drop(&mut self) {
        self.clear();
    }
}

/// From a thread, since the runtime's timers wait while a query keeps its worker busy. Off a terminal
/// there are none.
pub fn ticks(on_terminal: bool) -> mpsc::Receiver<()> {
    let (sender, receiver) = mpsc::channel(1);
    if on_terminal {
        let _ = std::thread::Builder::new().spawn(move || {
            while !sender.is_closed() {
                std::thread::sleep(TICK);
                let _ = sender.try_send(());
            }
        });
    }
    receiver
}
