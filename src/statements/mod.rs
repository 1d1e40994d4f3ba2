//! From the text of a statement to its result.

mod analyze;
mod byte_costs;
mod copy;
mod deadline;
mod describe;
mod functions;
mod histogram;
mod replan;
mod show;
mod views;

use datafusion::common::ScalarValue;
use ladle_adapters::redact_url;
use ladle_grammar::{DescribeTarget, ExplainFormat, Name, Statement, SyntaxError};

use crate::catalog::{NamePart, View, already_attached};
use crate::engine::Engine;
use crate::error::{Error, Position, Result};
use crate::query;
use crate::result::QueryResult;
use crate::settings::{Setting, Settings};
use crate::statistics::Analysis;
pub(crate) use deadline::Deadline;
pub(crate) use describe::schema as describe_schema;
pub(crate) use replan::Heading;
use replan::{Replans, Request};
pub(crate) use show::source_names as show_source_names;

pub(crate) async fn run(
    engine: &Engine,
    settings: &mut Settings,
    sql: &str,
    parameters: &[ScalarValue],
) -> Result<QueryResult> {
    let deadline = Deadline::after(settings.statement_timeout);
    deadline.limit(dispatch(engine, settings, sql, parameters, &deadline)).await
}

async fn dispatch(
    engine: &Engine,
    settings: &mut Settings,
    sql: &str,
    parameters: &[ScalarValue],
    deadline: &Deadline,
) -> Result<QueryResult> {
    let catalog = &*engine.catalog;
    catalog.refresh().await;
    match ladle_grammar::parse(sql).map_err(syntax_error)? {
        Statement::Query(query) => {
            let mut execution = Request::new(engine, settings, query, parameters).run().await?;
            execution.batches = deadline.limit_batches(execution.batches);
            return Ok(QueryResult::of_execution(execution));
        }
        Statement::Explain { analyze, format, query } => {
            let (json, mut replans) = (format == ExplainFormat::Json, Replans::new(catalog));
            loop {
                match query::explain(engine, settings, &query, parameters, analyze, json).await {
                    Ok(plan) => return Ok(QueryResult::of_execution(plan)),
                    Err(error) => replans.after(error)?,
                }
            }
        }
        Statement::Copy { query, target } => {
            return copy::run(engine, settings, query, parameters, target).await;
        }
        Statement::Describe(DescribeTarget::Query(query)) => {
            return describe::query(catalog, &query, parameters).await;
        }
        _ if !parameters.is_empty() => return Err(Error::invalid("only a query takes parameters")),

        Statement::Describe(DescribeTarget::Name(name)) => return describe::named(catalog, &name).await,
        Statement::ShowTables { source } => return show::tables(catalog, source.as_ref()).await,
        Statement::ShowHistogram { table, column } => return histogram::show(catalog, &table, &column).await,
        Statement::ShowFunctions => return functions::show(catalog),
        Statement::ShowSources => return show::sources(catalog),
        Statement::Show { setting: Some(ref name) } if let Some(source) = byte_costs::source_in(name) => {
            return byte_costs::show(catalog, settings, source);
        }
        Statement::Show { setting: Some(name) } => return show::setting(settings, &name),
        Statement::Show { setting: None } => return show::all_settings(settings),

        Statement::Attach { url, name } => attach(engine, &name.text, url.expose()).await?,
        Statement::Detach { name } => catalog.remove_source(&name.text).await?,
        Statement::CreateView { name, if_not_exists: true, .. }
            if catalog.find_view(&name.text).is_some() => {}
        Statement::CreateView { name, columns, or_replace, if_not_exists, query, sql } => {
            let columns = columns.into_iter().map(|column| column.text).collect();
            let view = View { name: name.text.clone(), columns, sql };
            let created = views::create(catalog, view, &query, or_replace).await;
            // Another session or process may have come first.
            if !(if_not_exists && catalog.find_view(&name.text).is_some()) {
                created?;
            }
        }
        Statement::DropView { name, if_exists: true } if catalog.find_view(&name.text).is_none() => {}
        Statement::DropView { name, .. } => catalog.remove_view(&name.text).await?,
        Statement::CreateFunction { name, or_replace, function, sql } => {
            functions::create(catalog, &name.text, &function, &sql, or_replace).await?;
        }
        Statement::DropFunction { name, if_exists } => {
            functions::remove(catalog, &name.text, if_exists).await?
        }
        Statement::Set { name, value } if byte_costs::is_meant_by(&name) => {
            byte_costs::set(catalog, settings, &name, &value)?
        }
        Statement::Reset { name: Some(ref name) } if let Some(source) = byte_costs::source_in(name) => {
            settings.cost_per_byte.set(source, None)
        }
        Statement::Set { name, value } => Setting::named(&name)?.set(settings, &value)?,
        Statement::Reset { name: Some(name) } => Setting::named(&name)?.reset(settings)?,
        Statement::Reset { name: None } => *settings = Settings::default(),
        Statement::Analyze { name, columns, histogram, buckets, at_source } => {
            let choice = analyze::choice(histogram.as_deref(), buckets)?;
            analyze::run(catalog, &name, &columns, Analysis { at_source, choice }).await?;
        }
        _ => return Err(Error::invalid("this statement is not supported")),
    }
    Ok(QueryResult::without_rows())
}

/// A name in use is refused, except that a saved source may be attached again to supply its password.
async fn attach(engine: &Engine, name: &str, url: &str) -> Result<()> {
    match engine.catalog.find_source(name) {
        Some(taken) if !taken.restored || taken.location != Some(redact_url(url)) => {
            Err(already_attached(&taken.name))
        }
        saved => engine.attach_url(name, url, saved.is_some()).await,
    }
}

pub(crate) fn syntax_error(error: SyntaxError) -> Error {
    Error::invalid(&error.message).at(Position { line: error.line, column: error.column })
}

fn name_parts(name: &[Name]) -> Vec<NamePart> {
    name.iter().map(|part| NamePart { text: part.text.clone(), quoted: part.quoted }).collect()
}
