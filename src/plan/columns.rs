//! The columns of a plan: their ids, types and names for people.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, FieldRef, Schema, SchemaRef};
use datafusion::common::{Column, ExprSchema, internal_datafusion_err};
use datafusion::logical_expr::Expr;
use serde::{Deserialize, Serialize};

use super::exprs;

/// A label spells out those of the columns that it uses, and so could double from one to the next.
const LONGEST_LABEL: usize = 1000;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct ColumnId(pub u32);

impl ColumnId {
    /// Its name in expressions and in the schemas of batches.
    pub fn name(self) -> String {
        format!("#{}", self.0)
    }

    pub fn expr(self) -> Expr {
        Expr::Column(Column::new_unqualified(self.name()))
    }

    pub fn of_name(name: &str) -> Option<Self> {
        name.strip_prefix('#')?.parse().ok().map(Self)
    }

    /// The column that `expr` is, if it is nothing more.
    pub fn of(expr: &Expr) -> Option<Self> {
        match expr {
            Expr::Column(column) => Self::of_name(&column.name),
            _ => None,
        }
    }
}

#[derive(Debug, Default)]
pub(crate) struct Columns {
    fields: Vec<FieldRef>,
    labels: Vec<String>,
}

impl Columns {
    pub fn add(&mut self, label: impl Into<String>, data_type: DataType) -> ColumnId {
        let id = ColumnId(self.fields.len() as u32);
        self.fields.push(Arc::new(Field::new(id.name(), data_type, true)));
        self.labels.push(label.into());
        id
    }

    /// A new column for the value of `expr`.
    pub fn define(&mut self, expr: Expr) -> (ColumnId, Expr) {
        let mut label = self.show(&expr);
        if label.len() > LONGEST_LABEL {
            label.replace_range(label.floor_char_boundary(LONGEST_LABEL).., "...");
        }
        (self.add(label, self.type_of(&expr)), expr)
    }

    /// By id.
    #[cfg(feature = "cluster")]
    pub fn data_types(&self) -> Vec<DataType> {
        self.fields.iter().map(|field| field.data_type().clone()).collect()
    }

    pub fn label(&self, id: ColumnId) -> &str {
        &self.labels[id.0 as usize]
    }

    pub fn data_type(&self, id: ColumnId) -> &DataType {
        self.fields[id.0 as usize].data_type()
    }

    /// The binder has checked every expression, so a failure cannot happen. It would give the NULL
    /// type, which no rule acts on and which fails the query when a batch does not match it.
    pub fn type_of(&self, expr: &Expr) -> DataType {
        crate::semantics::type_in(expr, self).unwrap_or(DataType::Null)
    }

    pub fn schema(&self, ids: &[ColumnId]) -> SchemaRef {
        Arc::new(Schema::new(ids.iter().map(|id| self.fields[id.0 as usize].clone()).collect::<Vec<_>>()))
    }

    /// An expression as a person would write it.
    pub fn show(&self, expr: &Expr) -> String {
        exprs::show(expr, self)
    }
}

impl ExprSchema for Columns {
    fn field_from_column(&self, column: &Column) -> datafusion::error::Result<&FieldRef> {
        ColumnId::of_name(&column.name)
            .and_then(|id| self.fields.get(id.0 as usize))
            .ok_or_else(|| internal_datafusion_err!("no column {column} in the plan"))
    }
}
