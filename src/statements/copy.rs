//! `COPY ... TO`: a query's rows into a file.

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};

use arrow::record_batch::RecordBatch;
use datafusion::common::ScalarValue;
use futures::TryStreamExt;
use ladle_grammar::{CopyTarget, Query};
use tokio::sync::mpsc;
use tokio::task::spawn_blocking;

use super::replan::Request;
use crate::engine::Engine;
use crate::error::{Error, ErrorKind, Result};
use crate::format::{DATABASE_REFUSAL, Format, Options, OutputFile, Writer, database_behind};
use crate::result::QueryResult;
use crate::settings::Settings;

/// Enough to keep the query and the writer both busy.
const BATCHES_IN_FLIGHT: usize = 2;

pub(super) async fn run(
    engine: &Engine,
    settings: &Settings,
    query: Query,
    parameters: &[ScalarValue],
    target: CopyTarget,
) -> Result<QueryResult> {
    let (path, options) = (path(&target.path)?, options(&target)?);
    let unwritable = |error| Error::new(ErrorKind::Output, format!("cannot write {}: {error}", target.path));
    let engine_files = files_of(engine);
    // It stays with this future, so that dropping the future abandons it at once.
    let file = on_thread(move || create(&path, &engine_files)).await.map_err(unwritable)?;

    let mut result =
        QueryResult::of_execution(Request::new(engine, settings, query, parameters).run().await?);
    // Before the columns are asked for, so that a table that was altered may still change them.
    let first = result.try_next().await?;
    let writer = file.as_file().try_clone().and_then(|file| Writer::new(file, result.schema(), &options));
    let (writer, (sender, receiver)) = (writer.map_err(unwritable)?, mpsc::channel(BATCHES_IN_FLIGHT));
    let writing = async { on_thread(move || write(writer, receiver)).await.map_err(unwritable) };
    let (rows, ()) = tokio::try_join!(feed(first, &mut result, sender), writing)?;
    // The slow part comes first, so that a statement that is cancelled during it replaces nothing.
    let sync = move || if file.is_staged() { file.as_file().sync_all().map(|()| file) } else { Ok(file) };
    let file = on_thread(sync).await.map_err(unwritable)?;
    on_thread(move || file.commit()).await.map_err(unwritable)?;

    let notice = format!("wrote {rows} row{} to {}", if rows == 1 { "" } else { "s" }, target.path);
    Ok(result.copied(rows).with_notices(vec![notice]))
}

fn path(text: &str) -> Result<PathBuf> {
    if text.is_empty() || text.contains("://") {
        return Err(Error::invalid("COPY needs the path of a local file"));
    }
    if text == "-" {
        return Ok("/dev/stdout".into());
    }
    let in_home = text.strip_prefix("~/").and_then(|rest| Some(std::env::home_dir()?.join(rest)));
    Ok(in_home.unwrap_or_else(|| text.into()))
}

fn options(target: &CopyTarget) -> Result<Options> {
    let format = match (&target.format, Path::new(&target.path).extension()) {
        (Some(name), _) => name.parse()?,
        (None, None) => Format::Csv,
        (None, Some(extension)) => Format::of_path(&target.path).ok_or_else(|| {
            let (extension, names) = (extension.display(), Format::names());
            Error::invalid(format!(
                "no format has the extension .{extension}; add (FORMAT f), with one of {names}"
            ))
        })?,
    };
    let mut options = Options::new(format);
    options.header = target.header.unwrap_or(options.header);
    options.byte_order_mark = target.byte_order_mark.unwrap_or(options.byte_order_mark);
    if let Some(delimiter) = target.delimiter.filter(|&delimiter| (format, delimiter) != (Format::Tsv, '\t'))
    {
        if !format.is_csv() {
            return Err(Error::invalid(format!("DELIMITER goes with FORMAT csv, and not with {format}")));
        }
        options.delimiter = delimiter;
    }
    if let Some(null) = &target.null {
        if !format.has_fields() && format != Format::Markdown {
            return Err(Error::invalid(format!("{format} has its own NULL, so it takes no text for it")));
        }
        let separator = if format == Format::Tsv { '\t' } else { options.delimiter };
        if format.has_fields() && null.contains([separator, '"', '\n', '\r']) {
            return Err(Error::invalid(
                "the text for NULL cannot hold the delimiter, a double quote or a line end",
            ));
        }
        options.null.clone_from(null);
    }
    options.check().map_err(Error::invalid)?;
    Ok(options)
}

/// The catalog file and the SQLite sources.
fn files_of(engine: &Engine) -> Vec<PathBuf> {
    let sources = engine.catalog.sources();
    let locations = sources.iter().filter_map(|source| source.location.as_deref());
    let names = locations.map(|location| location.strip_prefix("sqlite://").unwrap_or(location));
    // What follows the last `?` may be parameters, or part of the name.
    let paths = names
        .flat_map(|name| [name, name.rsplit_once('?').map_or(name, |(path, _)| path)])
        .map(PathBuf::from);
    paths.chain(engine.catalog_path.as_deref().map(Path::to_owned)).collect()
}

/// The engine's own files are known by name. [`OutputFile`] would know them by their first bytes, but an empty
/// database has none, and closing a file drops the locks that SQLite holds on it anywhere in this process.
fn create(path: &Path, engine_files: &[PathBuf]) -> io::Result<OutputFile> {
    if let Ok(wanted) = database_behind(path).canonicalize()
        && engine_files.iter().any(|file| file.canonicalize().is_ok_and(|file| file == wanted))
    {
        return Err(io::Error::other(DATABASE_REFUSAL));
    }
    OutputFile::create(path)
}

/// Sends the batches, then `None` to say that they are all there. Gives the number of rows.
async fn feed(
    mut batch: Option<RecordBatch>,
    result: &mut QueryResult,
    writer: mpsc::Sender<Option<RecordBatch>>,
) -> Result<u64> {
    let mut rows = 0;
    loop {
        let is_last = batch.is_none();
        rows += batch.as_ref().map_or(0, |batch| batch.num_rows() as u64);
        // A writer that has given up reports its own reason.
        if writer.send(batch).await.is_err() || is_last {
            return Ok(rows);
        }
        batch = result.try_next().await?;
    }
}

fn write(mut writer: Writer<File>, mut batches: mpsc::Receiver<Option<RecordBatch>>) -> io::Result<()> {
    while let Some(batch) = batches.blocking_recv().ok_or(io::ErrorKind::Interrupted)? {
        writer.write(&batch)?;
    }
    writer.finish()
}

async fn on_thread<T: Send + 'static>(
    work: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    spawn_blocking(work).await?
}
