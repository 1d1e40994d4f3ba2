//! Reading one entry from the terminal.

use std::borrow::Cow;
use std::io::{self, IsTerminal, Write};

use reedline::{
    Prompt, PromptEditMode, PromptHistorySearch, PromptHistorySearchStatus, Reedline, Signal,
    SimpleMatchHighlighter, ValidationResult, Validator,
};

use super::Command;
use super::history::PrivateHistory;

const PROMPT: &str = "ladle> ";
const CONTINUATION: &str = "  ...> ";

/// Reedline, or plain lines on a terminal that cannot run it.
pub struct Editor(Option<Box<Reedline>>);

impl Editor {
    /// The up arrow recalls `suggestions` first, in their order.
    pub fn new(suggestions: &[&str]) -> Self {
        // Reedline asks for the cursor's position through standard output.
        let capable = io::stdout().is_terminal()
            && io::stderr().is_terminal()
            && std::env::var_os("TERM").is_none_or(|term| term != "dumb");
        Self(capable.then(|| {
            let editor = Reedline::create()
                .with_validator(Box::new(Sql))
                .with_highlighter(Box::new(SimpleMatchHighlighter::default()))
                .with_history(Box::new(PrivateHistory::open(suggestions)))
                .with_ansi_colors(std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty()))
                .use_bracketed_paste(true);
            Box::new(editor)
        }))
    }

    /// `None` at the end of input.
    pub fn read(&mut self) -> io::Result<Option<String>> {
        while let Some(editor) = &mut self.0 {
            match editor.read_line(&Sql) {
                Ok(Signal::Success(entry)) => {
                    // History is a convenience, and a full disk no reason to stop.
                    let _ = editor.sync_history();
                    return Ok(Some(entry));
                }
                Ok(Signal::CtrlD) => return Ok(None),
                Ok(_) => {}
                Err(_) => self.0 = None,
            }
        }
        read_plain()
    }
}

fn read_plain() -> io::Result<Option<String>> {
    let mut entry = String::new();
    loop {
        io::stderr().write_all(if entry.is_empty() { PROMPT } else { CONTINUATION }.as_bytes())?;
        if io::stdin().read_line(&mut entry)? == 0 {
            return Ok(None);
        }
        if is_complete(&entry) {
            return Ok(Some(entry));
        }
    }
}

fn is_complete(entry: &str) -> bool {
    Command::of(entry).is_some() || ladle::is_complete(entry)
}

struct Sql;

impl Validator for Sql {
    fn validate(&self, entry: &str) -> ValidationResult {
        if is_complete(entry) { ValidationResult::Complete } else { ValidationResult::Incomplete }
    }
}

impl Prompt for Sql {
    fn render_prompt_left(&self) -> Cow<'_, str> {
        "".into()
    }

    fn render_prompt_right(&self) -> Cow<'_, str> {
        "".into()
    }

    fn render_prompt_indicator(&self, _: PromptEditMode) -> Cow<'_, str> {
        PROMPT.into()
    }

    fn render_prompt_multiline_indicator(&self) -> Cow<'_, str> {
        CONTINUATION.into()
    }

    fn render_prompt_history_search_indicator(&self, search: PromptHistorySearch) -> Cow<'_, str> {
        let failing = matches!(search.status, PromptHistorySearchStatus::Failing);
        format!("({}search: {}) ", if failing { "failed " } else { "" }, search.term).into()
    }
}
