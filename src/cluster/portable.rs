//! Expressions in a form that can be sent, which is DataFusion's with a [`Recipe`] for each function of our own.

use std::sync::{Arc, LazyLock};

use arrow::datatypes::SchemaRef;
use datafusion::catalog::TableProvider;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::common::{Result as DfResult, TableReference, exec_datafusion_err, not_impl_err};
use datafusion::execution::TaskContext;
use datafusion::logical_expr::{Expr, Extension, LogicalPlan, ScalarUDF};
use datafusion_proto::logical_plan::LogicalExtensionCodec;
use datafusion_proto::logical_plan::from_proto::parse_expr;
use datafusion_proto::logical_plan::to_proto::serialize_expr;
use datafusion_proto::protobuf::LogicalExprNode;
use prost::Message;
use serde::{Deserialize, Serialize};

use crate::bind::session_state;
use crate::error::{Error, Result};
use crate::semantics::Recipe;

/// Protocol Buffers nest a hundred messages at most, and a level can take three.
pub(super) const MOST_LEVELS: usize = 32;

#[derive(Serialize, Deserialize)]
pub(super) struct Portable(Vec<u8>);

impl Portable {
    pub fn of(expr: &Expr) -> Result<Self> {
        Ok(Self(serialize_expr(expr, &Functions).map_err(Error::internal)?.encode_to_vec()))
    }

    pub fn of_all<'a>(exprs: impl IntoIterator<Item = &'a Expr>) -> Result<Vec<Self>> {
        exprs.into_iter().map(Self::of).collect()
    }

    pub fn expr(&self) -> Result<Expr> {
        static BUILT_IN: LazyLock<Arc<TaskContext>> = LazyLock::new(|| session_state().task_ctx());
        let message = LogicalExprNode::decode(&self.0[..]).map_err(Error::internal)?;
        parse_expr(&message, &BUILT_IN, &Functions).map_err(Error::internal)
    }

    pub fn all_exprs(all: &[Self]) -> Result<Vec<Expr>> {
        all.iter().map(Self::expr).collect()
    }

    /// It is tried, so that whatever the encoding loses keeps the expression on the coordinator.
    pub fn keeps(expr: &Expr) -> bool {
        is_within(expr, MOST_LEVELS)
            && Self::of(expr).and_then(|sent| sent.expr()).is_ok_and(|arrived| arrived == *expr)
    }
}

fn is_within(expr: &Expr, levels: usize) -> bool {
    let visit = |operand: &Expr| {
        Ok(if is_within(operand, levels - 1) { TreeNodeRecursion::Continue } else { TreeNodeRecursion::Stop })
    };
    levels > 0 && expr.apply_children(visit).is_ok_and(|end| end != TreeNodeRecursion::Stop)
}

#[derive(Debug)]
struct Functions;

impl LogicalExtensionCodec for Functions {
    fn try_encode_udf(&self, function: &ScalarUDF, bytes: &mut Vec<u8>) -> DfResult<()> {
        let Some(recipe) = Recipe::of(function) else { return Ok(()) };
        rmp_serde::encode::write_named(bytes, &recipe).map_err(|error| exec_datafusion_err!("{error}"))
    }

    fn try_decode_udf(&self, name: &str, bytes: &[u8]) -> DfResult<Arc<ScalarUDF>> {
        let namesake = session_state().scalar_functions().get(name).cloned();
        let function = rmp_serde::from_slice::<Recipe>(bytes).ok().and_then(|recipe| recipe.make(namesake));
        function.map(Arc::new).ok_or_else(|| exec_datafusion_err!("workers have no function {name}"))
    }

    fn try_decode(&self, _: &[u8], _: &[LogicalPlan], _: &TaskContext) -> DfResult<Extension> {
        only_expressions()
    }

    fn try_encode(&self, _: &Extension, _: &mut Vec<u8>) -> DfResult<()> {
        only_expressions()
    }

    fn try_decode_table_provider(
        &self,
        _: &[u8],
        _: &TableReference,
        _: SchemaRef,
        _: &TaskContext,
    ) -> DfResult<Arc<dyn TableProvider>> {
        only_expressions()
    }

    fn try_encode_table_provider(
        &self,
        _: &TableReference,
        _: Arc<dyn TableProvider>,
        _: &mut Vec<u8>,
    ) -> DfResult<()> {
        only_expressions()
    }
}

fn only_expressions<T>() -> DfResult<T> {
    not_impl_err!("an expression that is sent to a worker cannot hold a plan")
}
