//! Refuses what sqlparser accepts and Ladle would not honour, so that no clause is silently ignored.

use std::ops::ControlFlow;

use sqlparser::ast::{
    Expr, Function, FunctionArgumentClause, FunctionArguments, LimitClause, OrderByKind, Query, Select,
    SetExpr, Spanned, TableFactor, TableSampleMethod, TableSampleModifier, TableSampleUnit, Value, VisitMut,
    VisitorMut,
};
use sqlparser::keywords::Keyword;
use sqlparser::tokenizer::{Location, Span, TokenWithSpan};

use crate::error::{READ_ONLY, Result, SyntaxError};
use crate::limit::{RowLimit, keyword, written_sample};

pub(crate) fn check(node: &mut impl VisitMut, tokens: &[TokenWithSpan]) -> Result<()> {
    node.visit(&mut Checker { tokens }).break_value().map_or(Ok(()), Err)
}

type Flow = ControlFlow<SyntaxError>;

struct Checker<'a> {
    tokens: &'a [TokenWithSpan],
}

impl Checker<'_> {
    /// The tree keeps no place for most keywords, so this finds the first one from `start` on.
    fn refuse(&self, message: impl Into<String>, words: &[Keyword], start: Location) -> Flow {
        let found =
            self.tokens.iter().find(|token| token.span.start >= start && words.contains(&keyword(token)));
        ControlFlow::Break(SyntaxError::new(message, found.map_or(start, |token| token.span.start)))
    }

    fn refuse_any(&self, clauses: &[(bool, &str, Keyword)], start: impl Fn() -> Location) -> Flow {
        match clauses.iter().find(|(present, ..)| *present) {
            Some((_, name, word)) => self.refuse(format!("{name} is not supported"), &[*word], start()),
            None => ControlFlow::Continue(()),
        }
    }

    fn check_body(&self, body: &SetExpr) -> Flow {
        let word = match body {
            SetExpr::SetOperation { left, right, .. } => {
                self.check_body(left)?;
                return self.check_body(right);
            }
            SetExpr::Select(_) | SetExpr::Query(_) | SetExpr::Values(_) => return ControlFlow::Continue(()),
            SetExpr::Table(_) => {
                let message = "TABLE name is not supported: write SELECT * FROM name";
                return self.refuse(message, &[Keyword::TABLE], Location::empty());
            }
            SetExpr::Insert(_) => Keyword::INSERT,
            SetExpr::Update(_) => Keyword::UPDATE,
            SetExpr::Delete(_) => Keyword::DELETE,
            SetExpr::Merge(_) => Keyword::MERGE,
        };
        self.refuse(format!("{word} is not allowed: {READ_ONLY}"), &[word], Location::empty())
    }

    fn check_limit(&self, query: &Query) -> Flow {
        let end = || query.body.span().end;
        let (count, offset) = match &query.limit_clause {
            Some(LimitClause::LimitOffset { limit, offset, .. }) => (limit.as_ref(), offset.is_some()),
            Some(LimitClause::OffsetCommaLimit { limit, .. }) => (Some(limit), true),
            None => (None, false),
        };
        if offset && count.and_then(RowLimit::from_marker).is_some() {
            let message = "OFFSET goes with a plain LIMIT, not with LIMIT FIRST or LIMIT SAMPLE";
            return self.refuse(message, &[Keyword::OFFSET], end());
        }
        match &query.fetch {
            Some(_) if count.is_some() => {
                self.refuse("a query takes LIMIT or FETCH, not both", &[Keyword::FETCH], end())
            }
            Some(fetch) if fetch.with_ties => self.refuse(
                "WITH TIES is not supported: filter on rank() OVER (ORDER BY ...) instead",
                &[Keyword::TIES],
                end(),
            ),
            _ => ControlFlow::Continue(()),
        }
    }

    fn check_sample(&self, factor: &TableFactor) -> Flow {
        let Some(sample) = written_sample(factor) else {
            return ControlFlow::Continue(());
        };
        let is_supported = sample.modifier == TableSampleModifier::TableSample
            && matches!(sample.name, Some(TableSampleMethod::Bernoulli | TableSampleMethod::System))
            && sample.quantity.as_ref().is_some_and(|quantity| quantity.unit != Some(TableSampleUnit::Rows))
            && sample.offset.is_none();
        if is_supported {
            return ControlFlow::Continue(());
        }
        let message = match sample.offset {
            Some(_) => "OFFSET cannot directly follow TABLESAMPLE: put LIMIT ALL before it",
            None => {
                "this sampling method is not supported: write TABLESAMPLE BERNOULLI (percent), or \
                 LIMIT SAMPLE for a number of rows"
            }
        };
        self.refuse(message, &[Keyword::TABLESAMPLE, Keyword::SAMPLE], factor.span().start)
    }

    fn check_call(&self, call: &Function) -> Flow {
        let clauses = match &call.args {
            FunctionArguments::List(list) => list.clauses.as_slice(),
            _ => &[],
        };
        let unsupported = clauses.iter().find(|clause| {
            !matches!(
                clause,
                FunctionArgumentClause::OrderBy(_) | FunctionArgumentClause::IgnoreOrRespectNulls(_)
            )
        });
        let message = match unsupported {
            Some(FunctionArgumentClause::Limit(_)) => "LIMIT in a function call is not supported".to_owned(),
            Some(clause) => format!("{clause} in a function call is not supported"),
            None if call.parameters != FunctionArguments::None => {
                "a function takes one list of arguments".to_owned()
            }
            None => return ControlFlow::Continue(()),
        };
        self.refuse(message, &[], call.name.span().start)
    }
}

impl VisitorMut for Checker<'_> {
    type Break = SyntaxError;

    fn pre_visit_query(&mut self, query: &mut Query) -> Flow {
        self.check_body(&query.body)?;
        self.check_limit(query)?;
        if !query.locks.is_empty() {
            let message = format!("locking rows is not allowed: {READ_ONLY}");
            return self.refuse(message, &[Keyword::FOR], query.body.span().end);
        }
        let order = query.order_by.as_ref();
        let fills = order.is_some_and(|order| match &order.kind {
            OrderByKind::Expressions(keys) => keys.iter().any(|key| key.with_fill.is_some()),
            OrderByKind::All(_) => false,
        });
        let mut ctes = query.with.iter().flat_map(|with| &with.cte_tables);
        let clauses = [
            (query.for_clause.is_some(), "FOR XML, JSON or BROWSE", Keyword::FOR),
            (query.settings.is_some(), "SETTINGS", Keyword::SETTINGS),
            (fills, "WITH FILL", Keyword::FILL),
            (order.is_some_and(|order| order.interpolate.is_some()), "INTERPOLATE", Keyword::INTERPOLATE),
            (ctes.any(|cte| cte.from.is_some()), "FROM after a CTE", Keyword::WITH),
        ];
        self.refuse_any(&clauses, || query.span().start)?;
        if let Some(fetch) = &mut query.fetch {
            fetch.quantity.get_or_insert(Expr::value(Value::Number("1".to_owned(), false)));
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_select(&mut self, select: &mut Select) -> Flow {
        let start = select.select_token.0.span.start;
        if select.into.is_some() {
            return self.refuse(format!("SELECT INTO is not allowed: {READ_ONLY}"), &[Keyword::INTO], start);
        }
        let mut joins = select.from.iter().flat_map(|from| &from.joins);
        let clauses = [
            (select.top.is_some(), "TOP", Keyword::TOP),
            (select.exclude.is_some(), "EXCLUDE after the select list", Keyword::EXCLUDE),
            (!select.lateral_views.is_empty(), "LATERAL VIEW", Keyword::LATERAL),
            (select.prewhere.is_some(), "PREWHERE", Keyword::PREWHERE),
            (!select.connect_by.is_empty(), "CONNECT BY", Keyword::CONNECT),
            (!select.cluster_by.is_empty(), "CLUSTER BY", Keyword::CLUSTER),
            (!select.distribute_by.is_empty(), "DISTRIBUTE BY", Keyword::DISTRIBUTE),
            (!select.sort_by.is_empty(), "SORT BY", Keyword::SORT),
            (select.value_table_mode.is_some(), "SELECT AS", Keyword::AS),
            (joins.any(|join| join.global), "GLOBAL JOIN", Keyword::GLOBAL),
        ];
        self.refuse_any(&clauses, || start)
    }

    fn pre_visit_table_factor(&mut self, factor: &mut TableFactor) -> Flow {
        self.check_sample(factor)?;
        let TableFactor::Table { name, with_hints, version, with_ordinality, partitions, .. } = factor else {
            return ControlFlow::Continue(());
        };
        let clauses = [
            (!with_hints.is_empty(), "a table hint", Keyword::WITH),
            (version.is_some(), "a table version", Keyword::FOR),
            (*with_ordinality, "WITH ORDINALITY", Keyword::ORDINALITY),
            (!partitions.is_empty(), "PARTITION", Keyword::PARTITION),
        ];
        self.refuse_any(&clauses, || name.span().start)
    }

    fn pre_visit_expr(&mut self, expr: &mut Expr) -> Flow {
        let (message, Span { start, .. }) = match &*expr {
            Expr::Function(call) => return self.check_call(call),
            Expr::Collate { collation, .. } => {
                ("COLLATE is not supported: text compares by bytes", collation.span())
            }
            Expr::Cast { format: Some(_), .. } | Expr::Cast { array: true, .. } => {
                ("CAST takes only a value and a type", expr.span())
            }
            _ => return ControlFlow::Continue(()),
        };
        self.refuse(message, &[], start)
    }
}
