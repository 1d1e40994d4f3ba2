//! `ladle` on a pseudo-terminal, whose screen an emulator keeps.

use std::io::{Read, Write};
use std::num::NonZeroU16;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use portable_pty::{Child, CommandBuilder, MasterPty, PtySize, native_pty_system};

use crate::cli::Workdir;

pub const WIDTH: u16 = 80;
pub const HEIGHT: u16 = 40;
pub const CTRL_C: &str = "\x03";
const DEADLINE: Duration = Duration::from_secs(90);
/// The line editor turns bracketed paste on each time it starts to read.
const READING: &str = "\x1b[?2004h";

pub struct Terminal {
    child: Box<dyn Child + Send + Sync>,
    master: Box<dyn MasterPty + Send>,
    keyboard: Arc<Mutex<Box<dyn Write + Send>>>,
    display: Arc<Mutex<Display>>,
}

struct Display {
    parser: vt100::Parser<CursorReports>,
    raw: Vec<u8>,
}

/// The answers that are owed to questions about the cursor's position.
#[derive(Default)]
struct CursorReports(String);

impl vt100::Callbacks for CursorReports {
    fn unhandled_csi(
        &mut self,
        screen: &mut vt100::Screen,
        _: Option<u8>,
        _: Option<u8>,
        _: &[&[u16]],
        c: char,
    ) {
        if c == 'n' {
            let (row, column) = screen.cursor_position();
            self.0 += &format!("\x1b[{};{}R", row + 1, column + 1);
        }
    }
}

impl Terminal {
    /// Returns at the first prompt.
    pub fn open(here: &Workdir, arguments: &[&str]) -> Self {
        Self::open_with(here, arguments, &[])
    }

    pub fn open_with(here: &Workdir, arguments: &[&str], variables: &[(&str, &str)]) -> Self {
        let terminal = Self::start(here, arguments, variables);
        terminal.wait_for_prompt(0);
        terminal
    }

    pub fn start(here: &Workdir, arguments: &[&str], variables: &[(&str, &str)]) -> Self {
        let mut command = CommandBuilder::new(env!("CARGO_BIN_EXE_ladle"));
        command.args(arguments);
        command.cwd(here.path(""));
        command.env_clear();
        command.env("PATH", std::env::var_os("PATH").unwrap());
        for name in ["HOME", "TMPDIR"] {
            command.env(name, here.path(""));
        }
        for (name, value) in [("TERM", "xterm"), ("LANG", "C.UTF-8")].iter().chain(variables) {
            command.env(name, value);
        }
        let pair =
            native_pty_system().openpty(PtySize { rows: HEIGHT, cols: WIDTH, ..PtySize::default() }).unwrap();
        let child = pair.slave.spawn_command(command).unwrap();

        let [rows, columns] = [HEIGHT, WIDTH].map(|length| NonZeroU16::new(length).unwrap());
        let parser = vt100::Parser::new_with_callbacks(rows, columns, 0, CursorReports::default());
        let display = Arc::new(Mutex::new(Display { parser, raw: Vec::new() }));
        let keyboard = Arc::new(Mutex::new(pair.master.take_writer().unwrap()));
        let (mut output, shown, answers) =
            (pair.master.try_clone_reader().unwrap(), display.clone(), keyboard.clone());
        std::thread::spawn(move || {
            let mut buffer = [0; 1 << 14];
            while let Ok(length @ 1..) = output.read(&mut buffer) {
                let mut display = shown.lock().unwrap();
                display.raw.extend(&buffer[..length]);
                display.parser.process(&buffer[..length]);
                let reports = std::mem::take(&mut display.parser.callbacks_mut().0);
                let _ = answers.lock().unwrap().write_all(reports.as_bytes());
            }
        });
        Self { child, master: pair.master, keyboard, display }
    }

    pub fn press(&self, keys: &str) {
        self.keyboard.lock().unwrap().write_all(keys.as_bytes()).unwrap();
    }

    /// Presses keys that lead to a new prompt, and gives the screen at that point.
    #[track_caller]
    pub fn finish_with(&self, keys: &str) -> String {
        let prompts = self.prompts();
        self.press(keys);
        self.wait_for_prompt(prompts)
    }

    /// Types on a cleared screen, and gives what is on it at the next prompt.
    #[track_caller]
    pub fn enter(&self, entry: &str) -> String {
        self.finish_with(&format!("\x0c{entry}\r"))
    }

    pub fn screen(&self) -> String {
        let display = self.display.lock().unwrap();
        let lines: Vec<String> =
            display.parser.screen().rows(0, WIDTH).map(|line| line.trim_end().to_owned()).collect();
        lines.join("\n").trim_end().to_owned()
    }

    /// All that was written, with its escape sequences.
    pub fn raw(&self) -> String {
        String::from_utf8_lossy(&self.display.lock().unwrap().raw).into_owned()
    }

    pub fn colour_at(&self, row: u16, column: u16) -> vt100::Color {
        self.display.lock().unwrap().parser.screen().cell(row, column).unwrap().fgcolor()
    }

    pub fn has_wrapped_lines(&self) -> bool {
        (0..HEIGHT).any(|row| self.display.lock().unwrap().parser.screen().row_wrapped(row))
    }

    #[track_caller]
    pub fn wait_for(&self, text: &str) -> String {
        self.wait_until(text, |screen| screen.contains(text))
    }

    #[track_caller]
    pub fn wait_until(&self, what: &str, holds: impl Fn(&str) -> bool) -> String {
        let started = Instant::now();
        loop {
            let screen = self.screen();
            if holds(&screen) {
                return screen;
            }
            assert!(started.elapsed() < DEADLINE, "waited in vain for {what:?} on:\n{screen}");
            std::thread::sleep(Duration::from_millis(10));
        }
    }

    #[track_caller]
    pub fn wait_for_password_prompt(&self, source: &str) {
        let is_silent =
            || !format!("{:?}", self.master.get_termios().unwrap().local_flags).contains(" ECHO ");
        let question = format!("Password for {source} (");
        self.wait_until(&question, |screen| {
            screen.contains(&question) && screen.ends_with(':') && is_silent()
        });
    }

    /// Waits for a prompt beyond the first `earlier` ones.
    #[track_caller]
    pub fn wait_for_prompt(&self, earlier: usize) -> String {
        let is_drawn =
            |raw: String| raw.split(READING).skip(1 + earlier).any(|after| after.contains("ladle> "));
        self.wait_until("a prompt", |_| is_drawn(self.raw()));
        self.screen()
    }

    pub fn prompts(&self) -> usize {
        self.raw().matches(READING).count()
    }

    #[track_caller]
    pub fn exit_status(&mut self) -> u32 {
        let started = Instant::now();
        loop {
            if let Some(status) = self.child.try_wait().unwrap() {
                return status.exit_code();
            }
            assert!(started.elapsed() < DEADLINE, "it did not end:\n{}", self.screen());
            std::thread::sleep(Duration::from_millis(10));
        }
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        if matches!(self.child.try_wait(), Ok(None)) {
            let _ = self.child.kill();
        }
    }
}
