//! What the binder adds to DataFusion's logical plan.

use std::fmt;
use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use datafusion::common::{DFSchemaRef, Result as DfResult, ScalarValue};
use datafusion::logical_expr::{
    Expr, Extension, LogicalPlan, SortExpr, TableScan, TableSource, UserDefinedLogicalNodeCore,
};
use ladle_adapters::{ReadAs, Table};

use super::Percent;
use crate::catalog::Source;
use crate::error::{Error, Result};
use crate::semantics::type_of;

/// The source of a scan.
pub(crate) struct SourceTable {
    pub source: Arc<Source>,
    pub table: Arc<Table>,
    /// The table column behind each field of the schema, and how it is read.
    pub columns: Vec<(usize, ReadAs)>,
    pub(super) schema: SchemaRef,
}

impl SourceTable {
    /// `None` only for the work table of a recursive query.
    pub fn of(scan: &TableScan) -> Option<&Self> {
        (&*scan.source as &dyn std::any::Any).downcast_ref()
    }
}

impl TableSource for SourceTable {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }
}

/// The first percentage of the input, or a uniform sample of it.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Hash)]
pub(crate) struct Take {
    pub input: LogicalPlan,
    pub kind: TakeKind,
    pub amount: Amount,
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Hash)]
pub(crate) enum TakeKind {
    /// Yields its rows in this order.
    First { order: Vec<SortExpr> },
    /// Yields its rows in random order.
    Sample { seed: Option<u64> },
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Hash)]
pub(crate) enum Amount {
    Rows(u64),
    Percent(Percent),
}

/// Keeps each row independently, with a chance from 0 to 1.
#[derive(Debug, Clone, PartialEq, PartialOrd)]
pub(crate) struct Bernoulli {
    pub input: LogicalPlan,
    pub chance: f64,
    pub seed: Option<u64>,
}

impl Eq for Bernoulli {}

impl std::hash::Hash for Bernoulli {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        (&self.input, self.chance.to_bits(), self.seed).hash(state);
    }
}

/// One use of a subplan that has several valid answers. All uses of an id in a statement have equal
/// inputs, and must see the same rows.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Hash)]
pub(crate) struct Shared {
    pub id: u64,
    pub input: LogicalPlan,
}

/// A [`Take`] or a [`Bernoulli`] whose numbers may still wait for a subquery.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Hash)]
pub(super) struct Draw {
    pub input: LogicalPlan,
    pub method: DrawMethod,
    /// A row count, or a percentage of type [`Percent::TYPE`].
    pub size: Expr,
    /// NULL when there is none.
    pub seed: Expr,
    pub order: Vec<SortExpr>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Hash)]
pub(super) enum DrawMethod {
    First,
    Sample,
    Bernoulli,
}

impl Draw {
    /// Whether it is a PERCENT, whose plan holds its input twice.
    pub fn counts_its_input(&self) -> bool {
        self.method != DrawMethod::Bernoulli && type_of(&self.size).is_ok_and(|own| own == Percent::TYPE)
    }

    /// The node that this stands for, once its numbers are literals.
    pub fn settle(self) -> Result<LogicalPlan> {
        let Self { input, method, size, seed, order } = self;
        let seed = match seed.as_literal() {
            Some(ScalarValue::Int64(seed)) => seed.map(i64::cast_unsigned),
            _ => None,
        };
        let amount = match size.as_literal() {
            Some(ScalarValue::Int64(rows)) => rows.map(|rows| Amount::Rows(rows.cast_unsigned())),
            other => other.and_then(Percent::from_scalar).map(Amount::Percent),
        };
        Ok(match (method, amount) {
            (DrawMethod::First, Some(amount)) => {
                extension(Take { input, kind: TakeKind::First { order }, amount })
            }
            (DrawMethod::Sample, Some(amount)) => {
                extension(Take { input, kind: TakeKind::Sample { seed }, amount })
            }
            (DrawMethod::Bernoulli, Some(Amount::Percent(percent))) => {
                extension(Bernoulli { input, chance: percent.fraction(), seed })
            }
            _ => return Err(Error::internal("a limit was not evaluated")),
        })
    }
}

pub(super) fn extension(node: impl UserDefinedLogicalNodeCore) -> LogicalPlan {
    LogicalPlan::Extension(Extension { node: Arc::new(node) })
}

pub(super) fn as_node<T: 'static>(plan: &LogicalPlan) -> Option<&T> {
    match plan {
        LogicalPlan::Extension(extension) => extension.node.as_any().downcast_ref(),
        _ => None,
    }
}

/// A node that passes on some rows of its one input.
trait RowPicker {
    /// Its expressions, in a fixed order.
    fn parts(&mut self) -> Vec<&mut Expr> {
        Vec::new()
    }
}

impl RowPicker for Bernoulli {}

impl RowPicker for Shared {}

impl RowPicker for Take {
    fn parts(&mut self) -> Vec<&mut Expr> {
        match &mut self.kind {
            TakeKind::First { order } => order.iter_mut().map(|key| &mut key.expr).collect(),
            TakeKind::Sample { .. } => Vec::new(),
        }
    }
}

impl RowPicker for Draw {
    fn parts(&mut self) -> Vec<&mut Expr> {
        self.order.iter_mut().map(|key| &mut key.expr).chain([&mut self.size, &mut self.seed]).collect()
    }
}

macro_rules! logical_nodes {
    ($($node:ident),*) => {$(
        impl UserDefinedLogicalNodeCore for $node {
            fn name(&self) -> &str {
                stringify!($node)
            }

            fn inputs(&self) -> Vec<&LogicalPlan> {
                vec![&self.input]
            }

            fn schema(&self) -> &DFSchemaRef {
                self.input.schema()
            }

            fn expressions(&self) -> Vec<Expr> {
                self.clone().parts().into_iter().map(std::mem::take).collect()
            }

            fn fmt_for_explain(&self, f: &mut fmt::Formatter) -> fmt::Result {
                f.write_str(stringify!($node))
            }

            fn with_exprs_and_inputs(&self, exprs: Vec<Expr>, mut inputs: Vec<LogicalPlan>) -> DfResult<Self> {
                let mut node = self.clone();
                node.input = inputs.swap_remove(0);
                node.parts().into_iter().zip(exprs).for_each(|(part, expr)| *part = expr);
                Ok(node)
            }
        }
    )*};
}

logical_nodes!(Take, Bernoulli, Shared, Draw);
