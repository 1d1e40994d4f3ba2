//! Reading one entry from the terminal.

use std::borrow::Cow;
use std::io::{self, BufRead, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use ladle::Engine;
use nu_ansi_term::{Color, Style};
use reedline::{
    ColumnarMenu, EditCommand, Emacs, Highlighter, HistoryItem, InputMode, KeyCode, KeyModifiers,
    MenuBuilder, Prompt, PromptEditMode, PromptHistorySearch, PromptHistorySearchStatus, Reedline,
    ReedlineEvent, ReedlineMenu, Signal, ValidationResult, Validator, default_emacs_keybindings,
};

use super::complete::Completion;
use super::highlight::Colours;
use super::history::PrivateHistory;
use super::is_complete;
use crate::failure::{Failure, printable_lines};
use crate::{blocking, login, screen};

const PROMPT: &str = "ladle> ";
const CONTINUATION: &str = "  ...> ";
const MENU: &str = "completion";
/// How soon names that a source was slow to give appear in the menu.
const POLL: Duration = Duration::from_millis(30);

pub struct Editor {
    /// `None` on a terminal that cannot run it, where plain lines are read.
    reedline: Option<Box<Reedline>>,
    /// The text with which the next entry begins.
    draft: String,
    names_changed: Arc<AtomicBool>,
}

impl Editor {
    /// The up arrow recalls `suggestions` first, in their order.
    pub fn new(engine: &Engine, suggestions: &[&str]) -> Self {
        let names_changed = Arc::<AtomicBool>::default();
        // Reedline asks for the cursor's position through standard output.
        let reedline = screen::is_capable().then(|| {
            let mut keys = default_emacs_keybindings();
            let complete = vec![ReedlineEvent::Menu(MENU.to_owned()), ReedlineEvent::MenuNext];
            keys.add_binding(KeyModifiers::NONE, KeyCode::Tab, ReedlineEvent::UntilFound(complete));
            keys.add_binding(KeyModifiers::SHIFT, KeyCode::BackTab, ReedlineEvent::MenuPrevious);
            let menu = ColumnarMenu::default()
                .with_name(MENU)
                .with_marker("")
                .with_input_mode(InputMode::FullBuffer)
                .with_word_chars("_$")
                .with_text_style(Style::new());
            let editor = Reedline::create()
                .with_edit_mode(Box::new(Emacs::new(keys)))
                .with_validator(Box::new(Sql))
                .with_highlighter(Box::new(Colours))
                .with_completer(Box::new(Completion::new(engine.clone(), names_changed.clone())))
                .with_menu(ReedlineMenu::EngineCompleter(Box::new(menu)))
                .with_quick_completions(true)
                .with_partial_completions(true)
                .with_poll_interval(POLL)
                .with_history(Box::new(PrivateHistory::open(suggestions)))
                .with_ansi_colors(screen::has_colour())
                .use_bracketed_paste(true);
            Box::new(editor)
        });
        Self { reedline, draft: String::new(), names_changed }
    }

    /// `None` at the end of input.
    pub async fn read(&mut self) -> Result<Option<String>, Failure> {
        while let Some(mut editor) = self.reedline.take() {
            let draft = std::mem::take(&mut self.draft);
            let (signal, editor) = blocking(move || {
                login::wait_for_terminal();
                if !draft.is_empty() {
                    editor.run_edit_commands(&[EditCommand::InsertString(draft)]);
                }
                let signal = editor.read_line(&Sql);
                // History is a convenience, and a full disk no reason to stop.
                let _ = editor.sync_history();
                (signal, editor)
            })
            .await?;
            self.reedline = signal.is_ok().then_some(editor);
            match signal {
                Ok(Signal::Success(entry)) => return Ok(Some(entry)),
                Ok(Signal::CtrlD) => return Ok(None),
                _ => {}
            }
        }
        read_plain(std::mem::take(&mut self.draft)).await
    }

    /// Makes the next entry begin with this text.
    pub fn resume(&mut self, draft: &str) {
        draft.clone_into(&mut self.draft);
    }

    /// Shows and remembers an entry as if it had been typed.
    pub fn enter(&mut self, entry: &str) {
        let text = printable_lines(&entry.replace('\t', "    "));
        let text = if screen::has_colour() { coloured_lines(&text) } else { text };
        let prompts = std::iter::once(PROMPT).chain(std::iter::repeat(CONTINUATION));
        let shown: String =
            prompts.zip(text.lines()).map(|(prompt, line)| format!("{prompt}{line}\n")).collect();
        let _ = io::stderr().write_all(shown.as_bytes());
        if let Some(editor) = &mut self.reedline {
            let _ = editor.history_mut().save(HistoryItem::from_command_line(entry));
        }
    }

    /// Makes completion ask again for tables and columns.
    pub fn doubt_names(&self) {
        self.names_changed.store(true, Ordering::Relaxed);
    }
}

fn coloured_lines(text: &str) -> String {
    Colours.highlight(text, 0).buffer.iter().map(|(style, part)| style.paint(part).to_string()).collect()
}

async fn read_plain(mut entry: String) -> Result<Option<String>, Failure> {
    let prompt = |text: &str| _ = io::stderr().write_all(text.as_bytes());
    if !entry.is_empty() && !entry.ends_with('\n') {
        entry.push('\n');
    }
    loop {
        prompt(if entry.is_empty() { PROMPT } else { CONTINUATION });
        let mut reading = std::pin::pin!(blocking(|| {
            let mut line = Vec::new();
            io::stdin().lock().read_until(b'\n', &mut line).map(|_| line)
        }));
        let line = loop {
            tokio::select! {
                biased;
                // The terminal drops the line being typed, and the same read goes on.
                Ok(()) = tokio::signal::ctrl_c() => {
                    entry.clear();
                    prompt(&format!("\n{PROMPT}"));
                }
                line = &mut reading => break line?.map_err(|error| Failure::io("cannot read the terminal", error))?,
            }
        };
        if line.is_empty() {
            prompt("\n");
            return Ok(None);
        }
        entry += &String::from_utf8_lossy(&line);
        if is_complete(&entry) {
            return Ok(Some(entry));
        }
    }
}

struct Sql;

impl Validator for Sql {
    fn validate(&self, entry: &str) -> ValidationResult {
        if is_complete(entry) { ValidationResult::Complete } else { ValidationResult::Incomplete }
    }
}

/// The prompt is the left part, since the menu replaces the indicator.
impl Prompt for Sql {
    fn render_prompt_left(&self) -> Cow<'_, str> {
        PROMPT.into()
    }

    fn render_prompt_right(&self) -> Cow<'_, str> {
        "".into()
    }

    fn render_prompt_indicator(&self, _: PromptEditMode) -> Cow<'_, str> {
        "".into()
    }

    fn render_prompt_multiline_indicator(&self) -> Cow<'_, str> {
        CONTINUATION.into()
    }

    fn render_prompt_history_search_indicator(&self, search: PromptHistorySearch) -> Cow<'_, str> {
        let failing = matches!(search.status, PromptHistorySearchStatus::Failing);
        format!("({}search: {}) ", if failing { "failed " } else { "" }, search.term).into()
    }

    fn get_prompt_color(&self) -> Color {
        Color::Cyan
    }

    fn get_prompt_multiline_color(&self) -> Color {
        Color::Cyan
    }
}
