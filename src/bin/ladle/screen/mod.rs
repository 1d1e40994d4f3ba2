//! Showing a result on the terminal: fitted, as soon as it comes, and paged or cut if it is long.

mod footer;
mod pager;
mod status;

use std::io::{self, IsTerminal, Write};
use std::time::Duration;

use ladle::arrow::datatypes::SchemaRef;
use ladle::arrow::record_batch::RecordBatch;
use unicode_width::UnicodeWidthStr;

use crate::failure::Failure;
use crate::format::{self, Bars, Encoder, Event, Expanded, Fit, Fitted, Format};
pub use footer::footer;
use pager::Pager;
pub use pager::shell_command;
pub use status::{CLEAR_LINE, Status, ticks};

const DEFAULT_MAX_ROWS: usize = 1_000;
/// The footer and the next prompt.
const LINES_AFTER: usize = 2;

/// How the user wants results shown.
#[derive(Clone)]
pub struct Look {
    pub format: Format,
    pub null: Option<String>,
    pub expanded: Expanded,
    pub pager: bool,
    pub max_rows: Option<usize>,
}

impl Look {
    /// A script never waits for a key and never loses rows, unless it asks to.
    pub fn new(format: Format, null: Option<String>, is_interactive: bool) -> Self {
        let max_rows = is_interactive.then_some(DEFAULT_MAX_ROWS);
        Self { format, null, expanded: Expanded::Off, pager: is_interactive, max_rows }
    }
}

/// Whether both outputs go to a terminal that knows escape sequences.
pub fn is_capable() -> bool {
    io::stdout().is_terminal()
        && io::stderr().is_terminal()
        && std::env::var_os("TERM").is_none_or(|term| term != "dumb")
}

pub fn has_colour() -> bool {
    is_capable() && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty())
}

/// Columns and lines.
fn size() -> (usize, usize) {
    match crossterm::terminal::window_size() {
        Ok(size) if size.columns > 0 && size.rows > 0 => (size.columns.into(), size.rows.into()),
        _ => (80, 24),
    }
}

pub enum Step {
    Event(Event),
    /// A moment has passed.
    Tick,
}

/// What became of a result.
#[derive(Default)]
pub struct Shown {
    /// The rows that were shown, if there were more.
    pub stopped_at: Option<usize>,
    pub notices: Vec<String>,
    /// The time that the user spent in the pager.
    pub reading: Duration,
}

#[derive(Clone, Copy)]
pub struct Occasion {
    pub is_plan: bool,
    /// Whether columns and the ends of values may be left out.
    pub may_cut: bool,
    /// Whether a blank line must part the result from the one before.
    pub needs_gap: bool,
}

/// One result on its way to the terminal.
pub struct Screen {
    look: Look,
    null: String,
    is_plan: bool,
    needs_gap: bool,
    fit: Fit,
    status: Status,
    pager: Option<Pager>,
    /// What has been shown, which the pager gets too if it starts, and how many lines that took.
    first_screen: (Vec<u8>, usize),
    is_mid_line: bool,
    rows: usize,
}

enum Drawing {
    Table(Box<Fitted>, Option<Bars>),
    Other(Box<dyn Encoder>),
}

impl Drawing {
    fn rows(&mut self, batch: &RecordBatch, out: &mut Vec<u8>) -> io::Result<()> {
        match self {
            Self::Table(table, Some(bars)) => table.rows(&bars.draw(batch)?, out),
            _ => self.encoder().rows(batch, out),
        }
    }

    fn encoder(&mut self) -> &mut dyn Encoder {
        match self {
            Self::Table(table, _) => &mut **table,
            Self::Other(encoder) => &mut **encoder,
        }
    }

    fn write_held(&mut self, out: &mut Vec<u8>) -> io::Result<()> {
        if let Self::Table(table, _) = self { table.write_held(out) } else { Ok(()) }
    }
}

impl Screen {
    pub fn new(mut look: Look, null: String, occasion: Occasion, status: Status) -> Self {
        let Occasion { is_plan, may_cut, needs_gap } = occasion;
        let pager = (look.pager && is_capable()).then(Pager::find).flatten();
        look.max_rows = look.max_rows.filter(|_| pager.is_none() && !is_plan);
        let colour = has_colour() && pager.as_ref().is_none_or(Pager::shows_colour);
        let (width, height) = size();
        let fit = Fit { width, height, expanded: look.expanded, may_cut, colour };
        Self {
            look,
            null,
            is_plan,
            needs_gap,
            fit,
            status,
            pager,
            first_screen: (Vec::new(), 0),
            is_mid_line: false,
            rows: 0,
        }
    }

    /// Returning early cancels the statement.
    pub fn show(mut self, steps: impl Iterator<Item = Step>) -> Result<Shown, Failure> {
        let mut shown = Shown::default();
        let outcome = self.follow(steps, &mut shown);
        if self.is_mid_line {
            let _ = io::stdout().write_all(b"\n");
        }
        let Some(pager) = self.pager.take().filter(Pager::has_started) else {
            return outcome.map(|()| shown).map_err(Failure::of_stdout);
        };
        shown.reading = pager.close()?;
        match outcome {
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => shown.stopped_at = Some(self.rows),
            outcome => outcome.map_err(Failure::of_stdout)?,
        }
        Ok(shown)
    }

    fn follow(&mut self, steps: impl Iterator<Item = Step>, shown: &mut Shown) -> io::Result<()> {
        let mut drawing = None;
        for step in steps {
            let (mut out, is_tick) = (Vec::new(), matches!(step, Step::Tick));
            match (step, &mut drawing) {
                (Step::Event(Event::Start(schema)), _) => {
                    drawing = Some(self.drawing(schema)?);
                    out.extend(
                        (self.needs_gap && matches!(self.look.format, Format::Table | Format::Markdown))
                            .then_some(b'\n'),
                    );
                }
                (_, None) => {}
                (Step::Tick, Some(drawing)) => drawing.write_held(&mut out)?,
                (Step::Event(Event::End), Some(drawing)) => drawing.encoder().finish(&mut out)?,
                (Step::Event(Event::Rows(batch)), Some(drawing)) => {
                    let room = self.look.max_rows.map_or(usize::MAX, |most| most - self.rows);
                    let rows = batch.slice(0, batch.num_rows().min(room));
                    self.rows += rows.num_rows();
                    drawing.rows(&rows, &mut out)?;
                    if batch.num_rows() > room {
                        drawing.encoder().finish(&mut out)?;
                        shown.stopped_at = Some(self.rows);
                    }
                }
            }
            if let Some(Drawing::Table(table, _)) = &drawing {
                shown.notices = table.notice().into_iter().collect();
            }
            self.write(&out)?;
            if shown.stopped_at.is_some() {
                let notice = format!("the result is cut after {} rows; \\maxrows 0 shows all", self.rows);
                shown.notices.push(notice);
                break;
            }
            match &mut self.pager {
                Some(pager) if pager.has_started() => pager.check_open()?,
                _ if is_tick && !self.is_mid_line => self.status.draw(),
                _ => {}
            }
        }
        Ok(())
    }

    fn drawing(&self, schema: SchemaRef) -> io::Result<Drawing> {
        match self.look.format {
            Format::Table if !self.is_plan => {
                let bars = Bars::new(&schema);
                let schema = bars.as_ref().map_or(schema, Bars::schema);
                let table = Fitted::new(schema, &self.null, self.fit).ending_with_bars(bars.is_some());
                Ok(Drawing::Table(Box::new(table), bars))
            }
            binary if binary.is_binary() => {
                Err(io::Error::other("the format is binary; name a file with \\o"))
            }
            other => format::encoder(other, schema, &self.null, self.is_plan, false).map(Drawing::Other),
        }
    }

    fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        if bytes.is_empty() {
            return Ok(());
        }
        self.status.clear();
        if let Some(pager) = &mut self.pager {
            if pager.has_started() {
                return pager.write(bytes);
            }
            let (kept, lines) = &mut self.first_screen;
            kept.extend(bytes);
            // Only a table is sure to fit the width, and only a table has colours.
            let is_fitted = self.look.format == Format::Table && !self.is_plan;
            let height =
                |line: &str| if is_fitted { 1 } else { line.width().div_ceil(self.fit.width).max(1) };
            *lines += String::from_utf8_lossy(bytes).lines().take(self.fit.height).map(height).sum::<usize>();
            if *lines + LINES_AFTER > self.fit.height {
                self.is_mid_line = false;
                return pager.write(kept);
            }
        }
        self.is_mid_line = !bytes.ends_with(b"\n");
        let mut stdout = io::stdout().lock();
        stdout.write_all(bytes).and_then(|()| stdout.flush())
    }
}
