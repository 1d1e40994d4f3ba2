//! The types of parameters, from what they are used with.
//!
//! A [`Binder`] that infers looks at each node before it binds it, and gives those of its operands
//! that are still untyped parameters a type. Binding goes on with a stand-in value for each.

use arrow::datatypes::{DataType, IntervalUnit, SchemaRef, TimeUnit};
use datafusion::common::ScalarValue;
use datafusion::logical_expr::{Expr, lit};
use ladle_grammar::Query;
use ladle_grammar::ast::{self, BinaryOperator, FunctionArg, FunctionArgExpr, FunctionArguments};

use super::expr::{Clause, Context};
use super::scope::Relation;
use super::tables::Tables;
use super::{Binder, Located, cast};
use crate::catalog::Catalog;
use crate::error::{EngineResult, Result};
use crate::semantics::type_of;

const INTERVAL: DataType = DataType::Interval(IntervalUnit::MonthDayNano);
const TIMESTAMP: DataType = DataType::Timestamp(TimeUnit::Microsecond, None);

/// Their arguments all meet in one type.
const UNIFYING_FUNCTIONS: &[&str] = &["coalesce", "greatest", "ifnull", "least", "mod", "nullif", "nvl"];

/// What a function's first untyped argument and its later ones may be, in order of preference.
const GUESSES: [[DataType; 2]; 7] = [
    [DataType::Utf8, DataType::Utf8],
    [DataType::Utf8, DataType::Int32],
    [DataType::Utf8, TIMESTAMP],
    [DataType::Float64, DataType::Float64],
    [DataType::Float64, DataType::Int32],
    [DataType::Int32, DataType::Int32],
    [TIMESTAMP, TIMESTAMP],
];

/// The types of all parameters, and the columns of the result. A parameter that nothing settles is text.
pub(crate) async fn describe(
    catalog: &Catalog,
    query: &Query,
    declared: &[Option<DataType>],
) -> Result<(Vec<DataType>, SchemaRef)> {
    let mut types = declared.to_vec();
    types.resize(query.parameter_count(), None);
    let mut tables = Tables::default();
    let mut names = tables.named_in(catalog, query.ast());
    loop {
        tables.look_up(catalog, names).await;
        let (bound, missing_table, inferred) = tables.room().run(|| {
            let mut binder = Binder::new(&tables, &[]);
            binder.inferred = Some(types.clone());
            (binder.statement(query.ast()), binder.missing_table, binder.inferred)
        });
        names = Vec::from_iter(missing_table);
        if names.is_empty() && bound.is_err() {
            names = tables.forget_altered().await;
        }
        if names.is_empty() {
            let schema = bound?.schema();
            if let Some(types) = types.into_iter().collect() {
                return Ok((types, schema));
            }
            // A parameter's first use may have been bound before a later one gave it its type.
            types = inferred.into_iter().flatten().map(|own| own.or(Some(DataType::Utf8))).collect();
        }
    }
}

pub(super) fn parameter_index(expr: &ast::Expr) -> Option<usize> {
    match expr {
        ast::Expr::Nested(inner) => parameter_index(inner),
        ast::Expr::Value(ast::ValueWithSpan { value: ast::Value::Placeholder(name), .. }) => {
            name.strip_prefix('$')?.parse::<usize>().ok()?.checked_sub(1)
        }
        _ => None,
    }
}

fn plain_arguments(args: &[FunctionArg]) -> impl Iterator<Item = &ast::Expr> {
    args.iter().filter_map(|arg| match arg {
        FunctionArg::Unnamed(FunctionArgExpr::Expr(value)) => Some(value),
        _ => None,
    })
}

impl Binder<'_> {
    /// Binds one node while types are inferred.
    pub(super) fn inferring(&mut self, expr: &ast::Expr, context: Context) -> Result<Expr> {
        let slot = parameter_index(expr).and_then(|index| self.inferred.as_mut()?.get_mut(index));
        let Some(slot) = slot else {
            self.infer_operands(expr, context)?;
            return self.node(expr, context).within(expr);
        };
        // A limit refuses NULL.
        let stand_in = match context.clause {
            Clause::Limit => ScalarValue::new_one(slot.get_or_insert(DataType::Int64)).ok(),
            _ => None,
        };
        let data_type = slot.as_ref().unwrap_or(&DataType::Utf8);
        stand_in.map_or_else(|| ScalarValue::try_new_null(data_type).lift(), Ok).map(lit)
    }

    /// Gives `expr` a type, if it is a parameter that has none.
    pub(super) fn expect_type(&mut self, expr: &ast::Expr, data_type: &DataType) {
        if let Some(slot) = self.untyped(expr).filter(|_| !data_type.is_null()) {
            *slot = Some(data_type.clone());
        }
    }

    /// The bounds of a series are alike, and whole numbers unless one of them says otherwise.
    pub(super) fn infer_series(&mut self, args: &[FunctionArg]) -> Result<()> {
        let bounds: Vec<_> = plain_arguments(args).take(2).collect();
        self.infer_alike(&bounds, Context::new(&Relation::one_row(), Clause::Values))?;
        plain_arguments(args).for_each(|arg| self.expect_type(arg, &DataType::Int64));
        Ok(())
    }

    fn untyped(&mut self, expr: &ast::Expr) -> Option<&mut Option<DataType>> {
        self.inferred.as_mut()?.get_mut(parameter_index(expr)?).filter(|slot| slot.is_none())
    }

    fn type_of_operand(&mut self, operand: &ast::Expr, context: Context) -> Result<DataType> {
        type_of(&self.expr(operand, context)?)
    }

    fn infer_operands(&mut self, expr: &ast::Expr, context: Context) -> Result<()> {
        use ast::Expr as Sql;
        match expr {
            Sql::Cast { expr, data_type, .. } if self.untyped(expr).is_some() => {
                self.expect_type(expr, &cast::data_type(data_type, &DataType::Utf8)?);
            }
            Sql::BinaryOp { left, op, right } => self.infer_sides(left, op, right, context)?,
            Sql::IsDistinctFrom(left, right) | Sql::IsNotDistinctFrom(left, right) => {
                self.infer_alike(&[left, right], context)?;
            }
            Sql::Between { expr, low, high, .. } => self.infer_alike(&[expr, low, high], context)?,
            Sql::InList { expr, list, .. } => {
                self.infer_alike(&[&**expr].into_iter().chain(list).collect::<Vec<_>>(), context)?;
            }
            Sql::InSubquery { expr, subquery, .. } if self.untyped(expr).is_some() => {
                self.infer_alike(&[expr, &Sql::Subquery(subquery.clone())], context)?;
            }
            Sql::AnyOp { left, right, .. } | Sql::AllOp { left, right, .. } => {
                if self.untyped(right).is_some() {
                    let item = self.type_of_operand(left, context)?;
                    self.expect_type(right, &DataType::new_list(item, true));
                } else if self.untyped(left).is_some() {
                    match self.type_of_operand(right, context)? {
                        DataType::List(item) => self.expect_type(left, item.data_type()),
                        item => self.expect_type(left, &item),
                    }
                }
            }
            Sql::Array(array) => self.infer_alike(&array.elem.iter().collect::<Vec<_>>(), context)?,
            Sql::Case { operand, conditions, else_result, .. } => {
                let tests = conditions.iter().map(|branch| &branch.condition);
                match operand {
                    Some(operand) => {
                        self.infer_alike(&[&**operand].into_iter().chain(tests).collect::<Vec<_>>(), context)?
                    }
                    None => tests.for_each(|test| self.expect_type(test, &DataType::Boolean)),
                }
                let results = conditions.iter().map(|branch| &branch.result).chain(else_result.as_deref());
                self.infer_alike(&results.collect::<Vec<_>>(), context)?;
            }
            Sql::Substring { substring_from, substring_for, .. } => {
                for number in substring_from.iter().chain(substring_for) {
                    self.expect_type(number, &DataType::Int32);
                }
            }
            Sql::Extract { expr, .. } => self.expect_type(expr, &TIMESTAMP),
            Sql::UnaryOp { op: ast::UnaryOperator::Minus, expr }
            | Sql::Ceil { expr, .. }
            | Sql::Floor { expr, .. } => self.expect_type(expr, &DataType::Float64),
            Sql::Function(ast::Function { name, args: FunctionArguments::List(list), .. }) => {
                let args: Vec<_> = plain_arguments(&list.args).collect();
                if UNIFYING_FUNCTIONS.contains(&name.to_string().to_lowercase().as_str()) {
                    self.infer_alike(&args, context)?;
                } else {
                    self.guess_arguments(expr, &args, context)?;
                }
            }
            _ => {}
        }
        Ok(())
    }

    /// The untyped parameters among `values` get the type of the first other value that has one.
    fn infer_alike(&mut self, values: &[&ast::Expr], context: Context) -> Result<()> {
        let (open, settled): (Vec<&ast::Expr>, Vec<_>) =
            values.iter().partition(|value| self.untyped(value).is_some());
        for value in settled {
            if open.iter().all(|parameter| self.untyped(parameter).is_none()) {
                break;
            }
            let data_type = self.type_of_operand(value, context)?;
            open.iter().for_each(|parameter| self.expect_type(parameter, &data_type));
        }
        Ok(())
    }

    fn infer_sides(
        &mut self,
        left: &ast::Expr,
        op: &BinaryOperator,
        right: &ast::Expr,
        context: Context,
    ) -> Result<()> {
        use BinaryOperator::{And, Divide, Minus, Modulo, Multiply, Or, Plus, StringConcat};
        match (left, op, right) {
            (_, And | Or | StringConcat, _) => {}
            (ast::Expr::Tuple(left), _, ast::Expr::Tuple(right)) => {
                left.iter().zip(right).try_for_each(|(a, b)| self.infer_alike(&[a, b], context))?;
            }
            (_, Plus | Minus | Multiply | Divide | Modulo, _) => {
                for (parameter, other) in [(left, right), (right, left)] {
                    if self.untyped(parameter).is_some() {
                        self.expect_type(other, &DataType::Float64);
                        let data_type = match (op, self.type_of_operand(other, context)?) {
                            (Plus, DataType::Date32 | DataType::Timestamp(..)) => INTERVAL,
                            (Plus | Minus, DataType::Interval(_)) if std::ptr::eq(parameter, left) => {
                                TIMESTAMP
                            }
                            (_, own) => own,
                        };
                        self.expect_type(parameter, &data_type);
                    }
                }
            }
            _ => self.infer_alike(&[left, right], context)?,
        }
        Ok(())
    }

    /// Keeps the first of [`GUESSES`] with which the call can be bound.
    fn guess_arguments(&mut self, call: &ast::Expr, args: &[&ast::Expr], context: Context) -> Result<()> {
        let open: Vec<_> = args.iter().filter(|arg| self.untyped(arg).is_some()).collect();
        if open.is_empty() {
            return Ok(());
        }
        // Calls within the arguments make their own guesses once, and not for each guess here.
        for arg in args.iter().filter(|arg| parameter_index(arg).is_none()) {
            self.expr(arg, context)?;
        }
        let before = self.inferred.clone();
        for [first, later] in &GUESSES {
            self.expect_type(open[0], first);
            open.iter().for_each(|arg| self.expect_type(arg, later));
            if self.node(call, context).is_ok() {
                return Ok(());
            }
            self.inferred.clone_from(&before);
        }
        // Fails now, as binding it would, before the calls around this one try it again.
        self.node(call, context).within(call).map(drop)
    }
}
