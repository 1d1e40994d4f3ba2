//! A result within a terminal's width: as a table, or as one record after another.

use std::io::{self, Write};

use ladle::arrow::datatypes::SchemaRef;
use ladle::arrow::record_batch::RecordBatch;
use ladle::format::Cells;
use nu_ansi_term::Style;
use unicode_width::UnicodeWidthStr;

use super::layout::{NARROWEST, Need, Slot, fits, share, wrap};
use super::table::{MEASURED_ROWS, cell_text, rule};
use super::{Encoder, printable};

/// A value is cut after this many lines, unless the screen has room for more.
const LINES_OF_A_ROW: usize = 3;
/// The rules, the header, the footer and the prompt.
const OTHER_LINES: usize = 8;
/// A column that has to grow takes this much more, so that it need not soon grow again.
const SLACK: usize = 2;
const GOES_ON: &str = "↩";
const LEFT_OUT: &str = "…";

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Expanded {
    #[default]
    Off,
    On,
    /// Records, if the table does not fit whole.
    Auto,
}

#[derive(Clone, Copy)]
pub struct Fit {
    pub width: usize,
    pub height: usize,
    pub expanded: Expanded,
    /// Whether columns and the ends of values may be left out.
    pub may_cut: bool,
    pub colour: bool,
}

impl Fit {
    /// For a file or a pipe.
    pub const RECORDS: Self =
        Self { width: usize::MAX, height: usize::MAX, expanded: Expanded::On, may_cut: false, colour: false };
}

/// `None` is NULL.
type Row = Vec<Option<String>>;

pub struct Fitted {
    schema: SchemaRef,
    names: Row,
    null: String,
    fit: Fit,
    ends_with_bars: bool,
    /// The width of each column's values.
    measured: Vec<usize>,
    held: Vec<Row>,
    written: usize,
    /// The layout of the table that has been begun.
    open: Option<Vec<Slot>>,
    fewest_columns: usize,
    has_cut_values: bool,
}

impl Fitted {
    pub fn new(schema: SchemaRef, null: &str, fit: Fit) -> Self {
        let names: Row = schema.fields().iter().map(|field| Some(printable(field.name()))).collect();
        Self {
            schema,
            null: printable(null),
            fit,
            ends_with_bars: false,
            measured: vec![0; names.len()],
            held: Vec::new(),
            written: 0,
            open: None,
            fewest_columns: names.len(),
            has_cut_values: false,
            names,
        }
    }

    /// The last column is drawn from those near the start, and is never wrapped.
    pub fn ending_with_bars(self, ends_with_bars: bool) -> Self {
        Self { ends_with_bars, ..self }
    }

    /// What was left out, if anything.
    pub fn notice(&self) -> Option<String> {
        let (shown, all) = (self.fewest_columns, self.names.len());
        match (shown < all, self.has_cut_values) {
            (true, _) => Some(format!("{shown} of {all} columns fit; \\gx or \\x shows them all")),
            (false, true) => {
                Some(format!("values that end in {LEFT_OUT} are cut; \\gx or \\x shows them whole"))
            }
            (false, false) => None,
        }
    }

    /// Writes the rows that were held back to be measured.
    pub fn write_held(&mut self, out: &mut dyn Write) -> io::Result<()> {
        if self.held.is_empty() {
            return Ok(());
        }
        let (rows, mut text) = (std::mem::take(&mut self.held), String::new());
        let layout = self.layout();
        self.switch_to(layout.as_deref(), &mut text);
        let room = self.fit.height.saturating_sub(OTHER_LINES) / (self.written + rows.len());
        let lines = if self.fit.may_cut { room.max(LINES_OF_A_ROW) } else { usize::MAX };
        for row in &rows {
            self.written += 1;
            match &layout {
                Some(slots) => {
                    self.has_cut_values |= self.push_row(slots, row, lines, Style::new(), &mut text)
                }
                None => self.push_record(row, &mut text),
            }
        }
        out.write_all(text.as_bytes())
    }

    /// `None` for records.
    fn layout(&self) -> Option<Vec<Slot>> {
        let need = |column: usize| {
            let (name, values) = (self.name(column).width(), self.measured[column]);
            // Half a number or half a date would mislead.
            let is_bars = self.ends_with_bars && column + 1 == self.names.len();
            let least =
                if is_bars || self.schema.field(column).data_type().is_primitive() { values } else { 0 };
            let full = name.max(values);
            Need { full, least: full.min(NARROWEST).max(least) }
        };
        let needs: Vec<Need> = (0..self.names.len()).map(need).collect();
        match self.fit.expanded {
            Expanded::On => None,
            Expanded::Auto if !fits(needs.iter().map(|need| need.full), self.fit.width) => None,
            _ => share(&needs, self.fit.width, if self.ends_with_bars { 1 } else { usize::MAX })
                .filter(|slots| self.fit.may_cut || slots.iter().all(|slot| slot.column.is_some())),
        }
    }

    /// Ends the open table and begins another, unless their layouts are the same.
    fn switch_to(&mut self, layout: Option<&[Slot]>, out: &mut String) {
        if self.open.as_deref() == layout {
            return;
        }
        let (bold, faint) = (self.style(Style::new().bold()), self.faint());
        let line = |slots: &[Slot], corners| {
            format!("{}\n", faint.paint(rule(slots.iter().map(|slot| slot.width), corners).trim_end()))
        };
        if let Some(slots) = &self.open {
            *out += &line(slots, ["└", "┴", "┘"]);
        }
        if let Some(slots) = layout {
            *out += &line(slots, ["┌", "┬", "┐"]);
            self.push_row(slots, &self.names, LINES_OF_A_ROW, bold, out);
            *out += &line(slots, ["├", "┼", "┤"]);
            let columns = slots.iter().filter(|slot| slot.column.is_some()).count();
            self.fewest_columns = self.fewest_columns.min(columns);
        }
        self.open = layout.map(<[Slot]>::to_vec);
    }

    /// Whether a value was cut.
    fn push_row(&self, slots: &[Slot], row: &Row, most_lines: usize, style: Style, out: &mut String) -> bool {
        let cells = slots.iter().map(|slot| {
            let (text, style) = match slot.column.map(|column| &row[column]) {
                Some(Some(text)) => (text.as_str(), style),
                Some(None) => (self.null.as_str(), self.faint()),
                None => (LEFT_OUT, self.faint()),
            };
            (wrap(text, slot.width).take(most_lines.saturating_add(1)).collect(), style)
        });
        let cells: Vec<(Vec<&str>, Style)> = cells.collect();
        let tallest = cells.iter().map(|(lines, _)| lines.len()).max().unwrap_or(1);
        let border = self.faint().paint("│").to_string();
        for line in 0..tallest.min(most_lines) {
            for (slot, (lines, style)) in slots.iter().zip(&cells) {
                let text = lines.get(line).copied().unwrap_or_default();
                let padding = " ".repeat(slot.width.saturating_sub(text.width()));
                let text = style.paint(text).to_string();
                let is_number = slot.column.is_some_and(|at| self.schema.field(at).data_type().is_numeric());
                let [first, second] = if is_number { [&padding, &text] } else { [&text, &padding] };
                let mark = match line + 1 {
                    next if next >= lines.len() => " ",
                    next if next == most_lines => LEFT_OUT,
                    _ => GOES_ON,
                };
                out.extend([&border, " ", first, second, mark]);
            }
            out.extend([&border, "\n"]);
        }
        tallest > most_lines
    }

    fn push_record(&self, row: &Row, out: &mut String) {
        let widest = |widths: &mut dyn Iterator<Item = usize>| widths.max().unwrap_or(0);
        let names =
            widest(&mut (0..row.len()).map(|column| self.name(column).width())).min(self.fit.width / 2);
        let room = self.fit.width.saturating_sub(names + " │ ".width() + GOES_ON.width()).max(1);
        let length = names + " │ ".width() + widest(&mut self.measured.iter().copied()).min(room).min(80);
        let title = format!("─[ RECORD {} ]─", self.written);
        *out += &format!("{}\n", self.faint().paint(format!("{title:─<length$}")));
        for (column, value) in row.iter().enumerate() {
            let style = if value.is_some() { Style::new() } else { self.faint() };
            let mut name = wrap(self.name(column), names);
            let mut lines = wrap(value.as_deref().unwrap_or(&self.null), room).peekable();
            while let parts @ ((Some(_), _) | (_, Some(_))) = (name.next(), lines.next()) {
                let (name, line) = (parts.0.unwrap_or_default(), parts.1.unwrap_or_default());
                let padding = " ".repeat(names.saturating_sub(name.width()));
                let (name, border) = (self.style(Style::new().bold()).paint(name), self.faint().paint("│"));
                let mark = if lines.peek().is_some() { GOES_ON } else { "" };
                *out += &format!("{name}{padding} {border} {}{mark}\n", style.paint(line));
            }
        }
    }

    fn hold(&mut self, columns: &[Cells], rows: usize) -> io::Result<()> {
        let (mut buffer, slack) = (String::new(), if self.written > 0 { SLACK } else { 0 });
        for row in 0..rows {
            let mut values = Row::with_capacity(columns.len());
            for (cells, measured) in columns.iter().zip(&mut self.measured) {
                let value = cells.text(row, &mut buffer)?.map(|text| cell_text(text, &self.null));
                let width = value.as_deref().unwrap_or(&self.null).width();
                if width > *measured {
                    *measured = width + slack;
                }
                values.push(value);
            }
            self.held.push(values);
        }
        Ok(())
    }

    fn name(&self, column: usize) -> &str {
        self.names[column].as_deref().unwrap_or_default()
    }

    fn faint(&self) -> Style {
        self.style(Style::new().dimmed())
    }

    fn style(&self, style: Style) -> Style {
        if self.fit.colour { style } else { Style::new() }
    }
}

impl Encoder for Fitted {
    fn rows(&mut self, batch: &RecordBatch, out: &mut dyn Write) -> io::Result<()> {
        self.hold(&Cells::of_batch(&self.schema, batch)?, batch.num_rows())?;
        let is_due = self.held.len() >= MEASURED_ROWS || self.fit.expanded == Expanded::On;
        if is_due { self.write_held(out) } else { Ok(()) }
    }

    fn finish(&mut self, out: &mut dyn Write) -> io::Result<()> {
        self.write_held(out)?;
        let mut text = String::new();
        if self.written == 0 {
            self.switch_to(self.layout().as_deref(), &mut text);
        }
        self.switch_to(None, &mut text);
        out.write_all(text.as_bytes())
    }
}
