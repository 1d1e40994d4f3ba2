//! The `ladle` command. It uses only the library's public API.
//!
//! [`run`] attaches the sources, then hands statements from a [`script`] or the [`repl`] to
//! [`Shell::run`], which streams each result through a [`format`] to the [`output`].

#[cfg(feature = "cluster")]
mod cluster;
mod commands;
mod demo;
mod failure;
mod format;
mod lexer;
#[cfg(any(feature = "server", feature = "cluster"))]
mod listening;
mod login;
mod lookup;
mod options;
mod output;
mod repl;
mod screen;
mod script;
mod secrets;
#[cfg(feature = "server")]
mod serve;
mod shell;
mod signals;

use std::io::{self, IsTerminal};
use std::process::ExitCode;
use std::time::Duration;

use ladle::Engine;
use tempfile::TempDir;

use failure::{Failure, note};
use format::Printer;
use options::{Input, Options, Role};
use output::StagedFile;
use shell::Shell;
use signals::{interruptible, terminable};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Planning recurses over the statement. Untouched stack costs no memory.
const STACK_BYTES: usize = 64 << 20;
/// A source that has stopped answering must not keep the process alive.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(3);

fn main() -> ExitCode {
    let options = match Options::parse() {
        Ok(options) => options,
        Err(status) => return status,
    };
    let runtime = signals::keep_watch().and_then(|()| {
        tokio::runtime::Builder::new_multi_thread().enable_all().thread_stack_size(STACK_BYTES).build()
    });
    let outcome = runtime.map_err(|error| Failure::io("cannot start", error)).and_then(|runtime| {
        let outcome = runtime.block_on(run_and_close(&options));
        // A thread may still be waiting for input, or for room in a pipe.
        runtime.shutdown_background();
        outcome
    });
    outcome.map_or_else(Failure::report, |()| ExitCode::SUCCESS)
}

/// What must be cleaned up however the run ends.
#[derive(Default)]
struct Resources {
    engine: Engine,
    demo_directory: Option<TempDir>,
}

async fn run_and_close(options: &Options) -> Result<(), Failure> {
    let mut resources = Resources::default();
    let interactive = is_interactive(options);
    let outcome = match &options.role {
        #[cfg(feature = "server")]
        Role::Server(arguments) => serve::run(arguments, attach(options, &mut resources)).await,
        #[cfg(feature = "cluster")]
        Role::Worker(arguments) => cluster::work(arguments, attach(options, &mut resources)).await,
        Role::Shell => terminable(interactive, run(options, interactive, &mut resources)).await,
    };
    let _ = tokio::time::timeout(CLOSE_TIMEOUT, resources.engine.close()).await;
    outcome
}

fn is_interactive(options: &Options) -> bool {
    options.inputs.is_empty() && io::stdin().is_terminal()
}

async fn run(options: &Options, interactive: bool, resources: &mut Resources) -> Result<(), Failure> {
    let start = start(options, interactive, resources);
    let staged = if interactive {
        let (mut shell, staged) = interruptible(start).await?;
        repl::run(&mut shell, options.demo_scale.is_some()).await?;
        // A look around at the prompt is no reason to empty the file.
        staged.filter(|_| shell.has_printed())
    } else {
        interruptible(async {
            let (mut shell, staged) = start.await?;
            run_scripts(&mut shell, options).await.or_else(Failure::unless_quit)?;
            if shell.has_printed() {
                return Ok(staged);
            }
            staged.into_iter().for_each(StagedFile::abandon);
            Ok(None)
        })
        .await?
    };
    staged.map_or(Ok(()), StagedFile::commit)
}

async fn start(
    options: &Options,
    interactive: bool,
    resources: &mut Resources,
) -> Result<(Shell, Option<StagedFile>), Failure> {
    let (output, staged) = output::open(options.output.as_deref()).await?;
    let engine = attach(options, resources).await?;
    Ok((Shell::new(engine, Printer::new(output), options, interactive), staged))
}

async fn attach(options: &Options, resources: &mut Resources) -> Result<Engine, Failure> {
    if let Some(path) = &options.catalog {
        resources.engine = Engine::open(path).await?;
    }
    let engine = &resources.engine;
    #[cfg(feature = "cluster")]
    options.workers.put_to_use(engine).await?;
    login::attach_all(engine, &options.sources).await?;
    if let Some(scale) = options.demo_scale {
        let directory = resources.demo_directory.insert(demo::directory()?);
        demo::attach(engine, directory.path(), scale).await?;
    }
    Ok(engine.clone())
}

async fn run_scripts(shell: &mut Shell, options: &Options) -> Result<(), Failure> {
    for input in &options.inputs {
        script::run(shell, input).await?;
    }
    if options.inputs.is_empty() {
        let statements = script::run(shell, &Input::Stdin).await?;
        if statements == 0 && options.demo_scale.is_some() {
            for query in demo::QUERIES {
                note(format_args!("\n{query}"));
                shell.run(query).await?;
            }
        }
    }
    Ok(())
}

/// Runs work that may wait for a file, a pipe or the user, so that signals are still seen.
async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Result<T, Failure> {
    Ok(tokio::task::spawn_blocking(work).await?)
}
