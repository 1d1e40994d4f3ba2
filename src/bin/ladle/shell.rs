//! Running one statement or command, and printing what it gives.

use std::io::{self, IsTerminal};
use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use futures::TryStreamExt;
use ladle::arrow::record_batch::RecordBatch;
use ladle::{Engine, Progress, QueryResult, Session};
use nu_ansi_term::Style;
use tokio::runtime::Handle;
use tokio::sync::{mpsc, oneshot};
use tokio::task::{JoinHandle, JoinSet};

use crate::commands::{self, Action, Call};
use crate::failure::{Failure, note, note_in};
use crate::format::{Event, Expanded, Format, Printer};
use crate::login::{self, Next};
use crate::options::Options;
use crate::output::{self, StagedFile};
use crate::screen::{self, Look, Occasion, Screen, Shown, Status, Step};

/// Enough to keep the query and the printer both busy.
const BATCHES_IN_FLIGHT: usize = 2;

/// Changes the rows of a `SHOW` before they are printed.
pub type Reshape = Arc<dyn Fn(&RecordBatch) -> ladle::Result<RecordBatch> + Send + Sync>;

pub struct Shell {
    pub engine: Engine,
    pub look: Look,
    pub timing: bool,
    pub is_interactive: bool,
    pub last_statement: Option<String>,
    /// How many `\i` are under way.
    pub script_depth: usize,
    session: Session,
    printer: Arc<Mutex<Printer>>,
    /// Whether the printer's output is the terminal, where a [`Screen`] takes its place.
    is_on_terminal: bool,
    /// Whether a result has been printed with no footer to end it.
    needs_gap: bool,
    /// The file of `\o`, which is staged until it has one whole result.
    redirected: Option<(Arc<Mutex<Printer>>, Option<StagedFile>)>,
    /// Outlives a cancelled `run`, so that [`Shell::settle`] can wait for it.
    printing: Option<JoinHandle<Result<Shown, Failure>>>,
}

/// What is left of a statement once its rows are printed.
struct Finished {
    session: Session,
    rows: Option<usize>,
    notices: Vec<String>,
}

impl Shell {
    pub fn new(engine: Engine, printer: Printer, options: &Options, is_interactive: bool) -> Self {
        Self {
            session: engine.session(),
            engine,
            look: Look::new(options.format, options.null.clone(), is_interactive),
            timing: options.timing,
            is_interactive,
            last_statement: None,
            script_depth: 0,
            printer: Arc::new(Mutex::new(printer)),
            is_on_terminal: options.output.is_none() && io::stdout().is_terminal(),
            needs_gap: false,
            redirected: None,
            printing: None,
        }
    }

    /// Runs one piece of [`commands::split`]. Dropping the future cancels it.
    pub async fn run(&mut self, text: &str) -> Result<(), Failure> {
        if text.starts_with('\\') {
            return commands::run(self, Call::of(text)).await;
        }
        let is_ending = |call: &Call| matches!(call.action(), Some(Action::Go | Action::GoExpanded));
        match commands::interruption(text).filter(|(_, call)| is_ending(call)) {
            Some((sql, call)) => self.run_ended_by(sql.trim_end(), Some(call)).await,
            None => self.run_ended_by(text, None).await,
        }
    }

    /// Runs a statement that may have `\g` or `\gx` in place of its semicolon.
    pub async fn run_ended_by(&mut self, sql: &str, ending: Option<Call<'_>>) -> Result<(), Failure> {
        let mut look = self.look.clone();
        if let Some(call) = ending {
            call.without_argument()?;
            look.expanded =
                if call.action() == Some(Action::GoExpanded) { Expanded::On } else { look.expanded };
        }
        self.last_statement = Some(sql.to_owned());
        self.run_logging_in(sql, &look, None).await
    }

    /// Runs a statement that the user did not write, so that no caret can point into it.
    pub async fn run_for_command(&mut self, sql: &str, reshape: Option<Reshape>) -> Result<(), Failure> {
        let outcome = self.run_logging_in(sql, &self.look.clone(), reshape).await;
        outcome.map_err(|failure| failure.without_position(sql))
    }

    async fn run_logging_in(
        &mut self,
        sql: &str,
        look: &Look,
        reshape: Option<Reshape>,
    ) -> Result<(), Failure> {
        loop {
            match self.run_once(sql, look, reshape.clone()).await {
                Err(Failure::Ladle(error)) => match login::recover(&self.engine, sql, error).await? {
                    Next::RunAgain => {}
                    Next::Nothing => return Ok(()),
                },
                outcome => return outcome,
            }
        }
    }

    /// The query is a task and the printing a thread, so neither a long computation nor a full pipe
    /// keeps the caller from seeing a signal.
    async fn run_once(&mut self, sql: &str, look: &Look, reshape: Option<Reshape>) -> Result<(), Failure> {
        let (started, progress) = (Instant::now(), Progress::default());
        let is_plan = sql.get(..7).is_some_and(|word| word.eq_ignore_ascii_case("explain"));
        let (sender, receiver) = mpsc::channel(BATCHES_IN_FLIGHT);
        let (_running, cancelled) = oneshot::channel();
        self.start_printing(until_cancelled(receiver, cancelled), look, is_plan, &progress);
        let mut query = JoinSet::new();
        let work = execute(self.session.clone(), sql.to_owned(), reshape, sender);
        let watcher = progress.clone();
        query.spawn(async move { watcher.watch(work).await });

        let finished = query.join_next().await.expect("one task was spawned");
        let shown = self.settle().await?;
        let Finished { session, rows, notices } = finished??;
        self.session = session;
        self.needs_gap |= rows.is_some() && !self.is_interactive;
        let time = started.elapsed().saturating_sub(shown.reading);
        if self.is_interactive {
            let rows = shown.stopped_at.or(rows).filter(|_| !is_plan);
            let time = Some(time).filter(|_| !self.timing);
            note_in(
                Style::new().dimmed(),
                &screen::footer(rows, shown.stopped_at.is_none(), time, &progress.metrics()),
            );
        }
        for notice in notices.iter().chain(&shown.notices) {
            note(format_args!("notice: {notice}"));
        }
        if self.timing {
            note(format_args!("Time: {:.1} ms", time.as_secs_f64() * 1e3));
        }
        Ok(())
    }

    fn start_printing(
        &mut self,
        steps: impl Iterator<Item = Step> + Send + 'static,
        look: &Look,
        is_plan: bool,
        progress: &Progress,
    ) {
        let (look, null, mut status) = (look.clone(), self.null_text(), Status::new(progress.clone()));
        let to_terminal = self.is_on_terminal && self.redirected.is_none();
        let occasion = Occasion { is_plan, may_cut: self.is_interactive, needs_gap: self.needs_gap };
        let printer = self.redirected.as_ref().map_or(&self.printer, |(printer, _)| printer).clone();
        self.printing = Some(tokio::task::spawn_blocking(move || {
            if to_terminal {
                return Screen::new(look, null, occasion, status).show(steps);
            }
            let events = steps.filter_map(|step| match step {
                Step::Event(event) => Some(event),
                Step::Tick => {
                    status.draw();
                    None
                }
            });
            let mut printer = lock(&printer);
            printer.restyle(look.format, null, look.expanded == Expanded::On);
            printer.print(events, is_plan).map(|()| Shown::default())
        }));
    }

    /// Waits until nothing more will be printed.
    pub async fn settle(&mut self) -> Result<Shown, Failure> {
        let Some(printing) = &mut self.printing else { return Ok(Shown::default()) };
        let outcome = printing.await;
        self.printing = None;
        let Some((printer, staged)) = &mut self.redirected else { return outcome? };
        if let Some(staged) = staged.take_if(|_| lock(printer).has_printed()) {
            staged.commit()?;
        }
        outcome?.map_err(|failure| match failure {
            Failure::OutputClosed => Failure::Command("the reader of the results has gone".to_owned()),
            other => other,
        })
    }

    /// Sends later results to a file, or with `None` to where they went at the start.
    pub async fn redirect(&mut self, path: Option<PathBuf>) -> Result<(), Failure> {
        self.redirected = match path {
            Some(path) => {
                let (output, staged) = output::open(Some(&path)).await?;
                Some((Arc::new(Mutex::new(Printer::new(output))), staged))
            }
            None => None,
        };
        Ok(())
    }

    pub fn null_text(&self) -> String {
        let default = if self.is_interactive && self.look.format == Format::Table { "NULL" } else { "" };
        self.look.null.as_deref().unwrap_or(default).to_owned()
    }

    pub fn has_printed(&self) -> bool {
        lock(&self.printer).has_printed()
    }
}

fn lock(printer: &Mutex<Printer>) -> MutexGuard<'_, Printer> {
    printer.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A cancelled query lets go of its channel only when it next yields, and the prompt must not wait for that.
fn until_cancelled(
    mut events: mpsc::Receiver<Event>,
    mut cancelled: oneshot::Receiver<()>,
) -> impl Iterator<Item = Step> {
    let (runtime, mut ticks) = (Handle::current(), screen::ticks(io::stdout().is_terminal()));
    let next = move || {
        runtime.block_on(async {
            tokio::select! {
                biased;
                _ = &mut cancelled => None,
                Some(()) = ticks.recv() => Some(Step::Tick),
                event = events.recv() => event.map(Step::Event),
            }
        })
    };
    std::iter::from_fn(next).fuse()
}

async fn execute(
    mut session: Session,
    sql: String,
    reshape: Option<Reshape>,
    printer: mpsc::Sender<Event>,
) -> Result<Finished, Failure> {
    let mut result = session.run(&sql).await?;
    if !result.returns_rows() {
        return Ok(Finished { session, rows: None, notices: result.notices() });
    }
    // A printer that has stopped reports its own reason.
    let send = async |event| _ = printer.send(event).await;
    let mut rows = 0;
    let mut next = pull(&mut result, &printer).await?;
    // Not before, so that a table that was altered may still change the columns.
    send(Event::Start(result.schema())).await;
    while let Some(batch) = next {
        let batch = if let Some(reshape) = &reshape { reshape(&batch)? } else { batch };
        rows += batch.num_rows();
        send(Event::Rows(batch)).await;
        next = pull(&mut result, &printer).await?;
    }
    send(Event::End).await;
    Ok(Finished { session, rows: Some(rows), notices: result.notices() })
}

async fn pull(result: &mut QueryResult, printer: &mpsc::Sender<Event>) -> ladle::Result<Option<RecordBatch>> {
    tokio::select! {
        biased;
        () = printer.closed() => Ok(None),
        next = result.try_next() => next,
    }
}
