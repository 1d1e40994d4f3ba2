//! Completion on Tab: [`context`] tells what kind of word fits, [`offers`] lists those that begin as
//! typed, and [`names`] gets them from the sources without holding up the keyboard.

mod context;
mod names;
mod offers;
mod scope;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use ladle::Engine;
use reedline::{Completer, CompletionResult, CompletionStatus, Partial, Span, Suggestion};

use context::Context;
use names::Names;

pub struct Completion {
    names: Names,
    names_changed: Arc<AtomicBool>,
    /// Whether the menu was told to wait.
    owes_answer: bool,
}

impl Completion {
    pub fn new(engine: Engine, names_changed: Arc<AtomicBool>) -> Self {
        Self { names: Names::new(engine), names_changed, owes_answer: false }
    }
}

impl Completer for Completion {
    fn complete(&mut self, line: &str, cursor: usize) -> CompletionResult {
        if self.names_changed.swap(false, Ordering::Relaxed) {
            self.names.doubt();
        }
        let context = Context::at(line, cursor);
        let mut offers = loop {
            self.names.begin();
            let offers = offers::list(&context, &mut self.names);
            if !self.names.wait_briefly() {
                break offers;
            }
        };
        self.owes_answer = self.names.is_worth_waiting();
        if self.owes_answer {
            return CompletionResult::Pending;
        }
        let span = Span::new(context.start, context.end);
        let is_followed = line[context.end..].starts_with([' ', ')', ',', ';']);
        for offer in &mut offers {
            offer.span = span;
            offer.append_whitespace &= !is_followed;
        }
        // Tab takes a lone offer at once, so this one closes the menu and changes nothing.
        if offers.is_empty() && !self.names.is_loading() {
            let (value, shown) = (line[span.start..span.end].to_owned(), "(no completions)".to_owned());
            offers.push(Suggestion { value, span, display_override: Some(shown), ..Suggestion::default() });
        }
        let insert = shared_beginning(&offers, &line[span.start..span.end]).to_owned();
        CompletionResult::fresh(offers).with_partial(Some(Partial { span, insert }))
    }

    fn poll_completion(&mut self) -> CompletionStatus {
        let has_news = self.names.take_answers();
        if has_news || self.owes_answer && !self.names.is_worth_waiting() {
            self.owes_answer = false;
            CompletionStatus::Ready
        } else if self.names.is_loading() {
            CompletionStatus::Pending
        } else {
            CompletionStatus::Idle
        }
    }
}

/// What all offers begin with, if that adds to what is typed. A table that is offered with its source
/// begins otherwise.
fn shared_beginning<'a>(offers: &'a [Suggestion], typed: &'a str) -> &'a str {
    let shared = offers.iter().map(|offer| offer.value.as_str()).reduce(|shared, value| {
        let same = shared.chars().zip(value.chars()).take_while(|(a, b)| a == b);
        &shared[..same.map(|(c, _)| c.len_utf8()).sum()]
    });
    let adds = |shared: &&str| {
        let bare = |text: &str| text.trim_start_matches('"').to_lowercase();
        bare(shared).len() > bare(typed).len() && bare(shared).starts_with(&bare(typed))
    };
    shared.filter(adds).unwrap_or(typed)
}
