//! The extended query protocol: prepared statements and portals.

use std::sync::Arc;

use ladle::arrow::array::ArrayRef;
use ladle::arrow::datatypes::{DataType, Field};
use pgwire::messages::data::{NoData, ParameterDescription};
use pgwire::messages::extendedquery::{
    Bind, BindComplete, Close, CloseComplete, Describe, Execute, Parse, ParseComplete, PortalSuspended,
    TARGET_TYPE_BYTE_PORTAL, TARGET_TYPE_BYTE_STATEMENT,
};
use pgwire::messages::response::EmptyQueryResponse;

use super::backend::{Backend, Outcome, unknown_statement};
use super::command::Command;
use super::error::{
    DUPLICATE_CURSOR, DUPLICATE_STATEMENT, LIMIT_EXCEEDED, PROTOCOL_VIOLATION, PgError, Result, SYNTAX_ERROR,
    UNKNOWN_CURSOR, fail,
};
use super::rows::{Column, Rows, row_description};
use super::statement::{self, Query, Statement};
use super::transport::malformed;
use super::types::{self, PgType};

pub struct Prepared {
    /// `None` if the text was empty.
    pub statement: Option<Statement>,
    /// The text that came before the statement.
    before: String,
    /// The oids of the parameters' types.
    parameters: Vec<u32>,
    /// How many of the parameters the statement has. A client may declare more.
    used: usize,
    columns: Option<Vec<Column>>,
}

pub struct Portal {
    pub progress: Progress,
    /// What Describe says, and so what the rows are sent as.
    pub columns: Option<Vec<Column>>,
    /// Whether it outlives its transaction.
    pub is_held: bool,
}

pub enum Progress {
    Bound(Arc<Prepared>, Vec<ArrayRef>),
    Running(Rows),
    /// With its command tag.
    Done(String),
}

pub fn unknown_portal(name: &str) -> PgError {
    PgError::new(UNKNOWN_CURSOR, format!("cursor \"{name}\" does not exist"))
}

impl Backend<'_> {
    pub async fn parse(&mut self, Parse { name, query, type_oids, .. }: Parse) -> Result<()> {
        let (name, most) = (name.unwrap_or_default(), self.server.limits.max_prepared_statements);
        self.statements.remove("");
        if self.statements.contains_key(&name) {
            return fail(DUPLICATE_STATEMENT, format!("prepared statement \"{name}\" already exists"));
        }
        if !name.is_empty() && self.statements.len() >= most {
            return fail(LIMIT_EXCEEDED, format!("a connection has at most {most} prepared statements"));
        }
        let prepared = match statement::split(&query)[..] {
            [] => Prepared {
                statement: None,
                before: String::new(),
                parameters: type_oids,
                used: 0,
                columns: None,
            },
            [(before, sql)] => {
                self.prepare(before, sql, type_oids).await.map_err(|error| error.after(before))?
            }
            _ => return fail(SYNTAX_ERROR, "cannot insert multiple commands into a prepared statement"),
        };
        self.statements.insert(name, Arc::new(prepared));
        self.output.send(ParseComplete::new());
        Ok(())
    }

    async fn prepare(&mut self, before: &str, sql: &str, mut parameters: Vec<u32>) -> Result<Prepared> {
        let statement = Statement::parse(sql)?;
        if !statement.ends_failure() {
            self.check_not_failed()?;
        }
        let declared: Vec<_> = parameters.iter().map(|oid| types::declared(*oid)).collect();
        let (inferred, columns) = match &statement {
            Statement::Query(query) => {
                let description = self.describe_query(query, &declared).await?;
                (description.parameters, description.schema.map(|schema| Column::all_of(&schema)))
            }
            Statement::Command(Command::Declare(cursor)) => {
                let description = self.describe_query(&cursor.query, &declared).await;
                (description.map_err(|error| error.after(&cursor.before))?.parameters, None)
            }
            Statement::Command(Command::Show(name)) => {
                (Vec::new(), Some(vec![Column::of(&Field::new(*name, DataType::Utf8, true))]))
            }
            Statement::Command(_) => (Vec::new(), self.fetched_columns(&statement)?),
        };
        parameters.resize(parameters.len().max(inferred.len()), 0);
        for (index, oid) in
            parameters.iter_mut().enumerate().filter(|(_, oid)| types::declared(**oid).is_none())
        {
            *oid = match &statement {
                Statement::Query(Query::Catalog(query))
                    if let Some(own) = query.oid_parameters.get(&index) =>
                {
                    *own
                }
                _ => PgType::of(inferred.get(index).unwrap_or(&DataType::Utf8)).oid(),
            };
        }
        let (statement, before) = (Some(statement), before.to_owned());
        Ok(Prepared { statement, before, parameters, used: inferred.len(), columns })
    }

    pub fn check_room_for_portal(&self, name: &str) -> Result<()> {
        let most = self.server.limits.max_portals;
        if self.portals.contains_key(name) {
            return fail(DUPLICATE_CURSOR, format!("cursor \"{name}\" already exists"));
        }
        if !name.is_empty() && self.portals.keys().filter(|name| !name.is_empty()).count() >= most {
            return fail(LIMIT_EXCEEDED, format!("a connection has at most {most} portals and cursors"));
        }
        Ok(())
    }

    pub fn bind(&mut self, bind: Bind) -> Result<()> {
        let prepared = self.prepared(&bind.statement_name.unwrap_or_default())?;
        let name = bind.portal_name.unwrap_or_default();
        if name.is_empty() {
            self.portals.remove("");
        }
        self.check_room_for_portal(&name)?;
        let (given, wanted) = (bind.parameters.len(), prepared.parameters.len());
        if given != wanted {
            return fail(
                PROTOCOL_VIOLATION,
                format!("the statement takes {wanted} parameters, and was given {given}"),
            );
        }
        let formats = binary_flags(&bind.parameter_format_codes, given)?;
        let values = (0..prepared.used).map(|index| {
            types::decode(prepared.parameters[index], bind.parameters[index].as_deref(), formats[index])
                .map_err(|error| {
                    PgError::new(error.code, format!("parameter ${}: {}", index + 1, error.message))
                })
        });
        let values = values.collect::<Result<_>>()?;
        let mut columns = prepared.columns.clone();
        if let Some(columns) = &mut columns {
            let formats = binary_flags(&bind.result_column_format_codes, columns.len())?;
            columns.iter_mut().zip(formats).for_each(|(column, is_binary)| column.is_binary = is_binary);
        }
        self.portals
            .insert(name, Portal { progress: Progress::Bound(prepared, values), columns, is_held: false });
        self.output.send(BindComplete::new());
        Ok(())
    }

    fn prepared(&self, name: &str) -> Result<Arc<Prepared>> {
        self.statements.get(name).cloned().ok_or_else(|| unknown_statement(name))
    }

    pub fn describe(&mut self, describe: Describe) -> Result<()> {
        let name = describe.name.unwrap_or_default();
        let description = match describe.target_type {
            TARGET_TYPE_BYTE_STATEMENT => {
                let prepared = self.prepared(&name)?;
                self.output.send(ParameterDescription::new(prepared.parameters.clone()));
                prepared.columns.as_deref().map(row_description)
            }
            TARGET_TYPE_BYTE_PORTAL => self
                .portals
                .get(&name)
                .ok_or_else(|| unknown_portal(&name))?
                .columns
                .as_deref()
                .map(row_description),
            _ => return Err(malformed()),
        };
        match description.transpose()? {
            Some(description) => self.output.send(description),
            None => self.output.send(NoData::new()),
        }
        Ok(())
    }

    pub async fn execute(&mut self, execute: Execute) -> Result<()> {
        let name = execute.name.unwrap_or_default();
        let limit = usize::try_from(execute.max_rows).ok().filter(|limit| *limit > 0);
        // It is put back only if all goes well, so that an error or a cancel request ends its work.
        let mut portal = self.portals.remove(&name).ok_or_else(|| unknown_portal(&name))?;
        let columns = portal.columns.as_deref();
        if let Progress::Bound(prepared, values) = &mut portal.progress
            && let Some(statement) = &prepared.statement
        {
            let outcome =
                self.run(statement, values, columns).await.map_err(|error| error.after(&prepared.before));
            portal.progress = match outcome? {
                Outcome::Rows(result) => Progress::Running(Rows::start(result).await?),
                Outcome::Done(tag) => Progress::Done(tag),
            };
        }
        match &mut portal.progress {
            Progress::Bound(..) => self.output.send(EmptyQueryResponse::new()),
            Progress::Done(tag) => self.output.complete(tag.as_str()),
            Progress::Running(rows) => {
                self.check_not_failed()?;
                match rows.send(columns, limit, &mut self.output).await? {
                    sent if Some(sent) == limit => self.output.send(PortalSuspended::new()),
                    sent => self.output.complete(format!("SELECT {sent}")),
                }
            }
        }
        self.portals.insert(name, portal);
        Ok(())
    }

    pub fn close(&mut self, close: Close) -> Result<()> {
        let name = close.name.unwrap_or_default();
        match close.target_type {
            TARGET_TYPE_BYTE_STATEMENT => drop(self.statements.remove(&name)),
            TARGET_TYPE_BYTE_PORTAL => drop(self.portals.remove(&name)),
            _ => return Err(malformed()),
        }
        self.output.send(CloseComplete::new());
        Ok(())
    }
}

/// Whether each of `count` values is binary. One code stands for all, and none for text.
fn binary_flags(codes: &[i16], count: usize) -> Result<Vec<bool>> {
    if let Some(code) = codes.iter().find(|code| !matches!(code, 0 | 1)) {
        return fail(PROTOCOL_VIOLATION, format!("unsupported format code {code}"));
    }
    match codes.len() {
        0 | 1 => Ok(vec![codes == [1]; count]),
        given if given == count => Ok(codes.iter().map(|code| *code == 1).collect()),
        given => fail(PROTOCOL_VIOLATION, format!("there are {given} format codes for {count} values")),
    }
}
