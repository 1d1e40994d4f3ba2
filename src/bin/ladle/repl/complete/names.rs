//! Table and column names, fetched in the background when completion first wants them.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::{Duration, Instant};

use ladle::Engine;
use ladle::adapter::TableEntry;
use tokio::runtime::Handle;
use tokio::task::JoinSet;

use crate::lookup;

/// Typing is held up this long at most, so that keys typed after Tab find the word completed.
const BLOCKING: Duration = Duration::from_millis(150);
/// After this long, the menu shows what is known without the answer.
const PATIENCE: Duration = Duration::from_secs(1);
const FRESH: Duration = Duration::from_secs(30);
/// No names may mean that the source was down.
const FRESH_IF_EMPTY: Duration = Duration::from_secs(3);

#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Question {
    /// Of this source.
    Tables(String),
    /// Of this table or query.
    Columns(String),
}

#[derive(Clone, PartialEq, Eq)]
pub struct Name {
    pub text: String,
    pub schema: Option<String>,
    /// Whether it can be written without its schema.
    pub is_on_path: bool,
}

struct Slot {
    /// The last answer, which serves while a newer one is on its way.
    names: Option<Arc<[Name]>>,
    asked: Instant,
    is_loading: bool,
    is_doubted: bool,
}

pub struct Names {
    engine: Engine,
    runtime: Handle,
    slots: HashMap<Question, Slot>,
    answers: (Sender<Answer>, Receiver<Answer>),
    /// Dropping it ends the requests.
    requests: JoinSet<()>,
    /// The questions of this completion that have no fresh answer.
    wanted: Vec<Question>,
}

type Answer = (Question, Arc<[Name]>);

impl Names {
    pub fn new(engine: Engine) -> Self {
        let (runtime, answers) = (Handle::current(), mpsc::channel());
        Self { engine, runtime, slots: HashMap::new(), answers, requests: JoinSet::new(), wanted: Vec::new() }
    }

    /// The first column of a `SHOW` that contacts no source.
    pub fn shown(&self, sql: &str) -> Vec<String> {
        self.runtime.block_on(lookup::names(&self.engine, sql))
    }

    pub fn views(&self) -> Vec<String> {
        self.engine.view_names()
    }

    /// The words that a setting takes, which it names when it refuses another.
    pub fn values_of(&self, setting: &str) -> Vec<String> {
        let refusal = self.runtime.block_on(lookup::rows(&self.engine, &format!("SET {setting} = '?'")));
        let message = refusal.err().map(|error| error.to_string()).unwrap_or_default();
        let words = message.split_once("one of ").into_iter().flat_map(|(_, words)| words.split(", "));
        words.map(str::to_owned).collect()
    }

    /// What is known now. It never waits.
    pub fn get(&mut self, question: Question) -> Arc<[Name]> {
        let new = || Slot { names: None, asked: Instant::now(), is_loading: false, is_doubted: true };
        let slot = self.slots.entry(question.clone()).or_insert_with(new);
        let names = slot.names.clone().unwrap_or_default();
        let is_old = slot.asked.elapsed() > if names.is_empty() { FRESH_IF_EMPTY } else { FRESH };
        if !slot.is_loading && (slot.is_doubted || is_old) {
            (slot.asked, slot.is_loading, slot.is_doubted) = (Instant::now(), true, false);
            let (engine, question, answers) = (self.engine.clone(), question.clone(), self.answers.0.clone());
            let request = async move {
                let names = ask(&engine, &question).await;
                let _ = answers.send((question, names));
            };
            self.requests.spawn_on(request, &self.runtime);
        }
        if slot.is_loading {
            self.wanted.push(question);
        }
        names
    }

    pub fn doubt(&mut self) {
        self.slots.values_mut().for_each(|slot| slot.is_doubted = true);
    }

    /// Begins a completion.
    pub fn begin(&mut self) {
        self.take_answers();
        self.wanted.clear();
    }

    /// Waits a moment for an answer that was only just asked for, and says whether one came.
    pub fn wait_briefly(&mut self) -> bool {
        let waits = self.awaited().filter_map(|slot| BLOCKING.checked_sub(slot.asked.elapsed()));
        let answer = waits.max().and_then(|wait| self.answers.1.recv_timeout(wait).ok());
        answer.map(|answer| self.keep(answer)).is_some()
    }

    /// Whether a first answer is missing that may still come soon.
    pub fn is_worth_waiting(&self) -> bool {
        self.awaited().any(|slot| slot.names.is_none() && slot.asked.elapsed() < PATIENCE)
    }

    pub fn is_loading(&self) -> bool {
        self.awaited().next().is_some()
    }

    /// Whether any brought other names than were known.
    pub fn take_answers(&mut self) -> bool {
        while self.requests.try_join_next().is_some() {}
        let mut has_news = false;
        while let Ok(answer) = self.answers.1.try_recv() {
            has_news |= self.keep(answer);
        }
        has_news
    }

    fn keep(&mut self, (question, names): Answer) -> bool {
        let Some(slot) = self.slots.get_mut(&question) else { return false };
        slot.is_loading = false;
        slot.names.replace(names.clone()).unwrap_or_default() != names
    }

    fn awaited(&self) -> impl Iterator<Item = &Slot> {
        self.wanted.iter().filter_map(|question| self.slots.get(question)).filter(|slot| slot.is_loading)
    }
}

/// A failure gives no names. The statement that needs the source will report it.
async fn ask(engine: &Engine, question: &Question) -> Arc<[Name]> {
    match question {
        Question::Tables(source) => {
            let name = |TableEntry { name, search_rank, .. }| Name {
                text: name.table,
                schema: name.schema,
                is_on_path: search_rank.is_some(),
            };
            engine.source_tables(source).await.unwrap_or_default().into_iter().map(name).collect()
        }
        Question::Columns(of) => {
            let columns = lookup::names(engine, &format!("DESCRIBE {of}")).await;
            columns.into_iter().map(|text| Name { text, schema: None, is_on_path: true }).collect()
        }
    }
}
