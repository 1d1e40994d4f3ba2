//! Puts each kind of node into words.

use std::sync::atomic::Ordering;

use datafusion::logical_expr::{Expr, LogicalPlan, SortExpr};
use ladle_adapters::{Expr as SourceExpr, KeyList};
use serde_json::json;

use super::{Actual, Step, parallel};
use crate::exec::Statement;
use crate::plan::{
    Branch, CellSpace, ColumnId, Columns, Counting, Join, JoinKind, JoinMethod, Node, Pace, Partitioned,
    Placement, Plan, RowLimit, Scan, Stop, Term, Weighting,
};

/// With `analyzed`, each step also says what it did.
pub(crate) fn describe(plan: &Plan, columns: &Columns, statement: &Statement, analyzed: bool) -> Step {
    Describer { columns, statement, analyzed, workers: &[] }.step(plan)
}

struct Describer<'a> {
    columns: &'a Columns,
    statement: &'a Statement,
    analyzed: bool,
    /// Those of the Gather above.
    workers: &'a [String],
}

impl Describer<'_> {
    fn step(&self, plan: &Plan) -> Step {
        let (operator, detail) = self.heading(plan);
        let actual = self.analyzed.then(|| Actual {
            runs: plan.actual.runs.load(Ordering::Relaxed),
            rows: plan.actual.rows.load(Ordering::Relaxed),
            details: plan.actual.details(),
        });
        let workers = if let Node::Gather(crew) = &plan.node { &crew.addresses } else { self.workers };
        let children = plan.inputs.iter().map(|input| Describer { workers, ..*self }.step(input)).collect();
        let mut step = Step {
            operator,
            role: None,
            detail,
            estimated_rows: plan.rows(),
            facts: Vec::new(),
            sql: None,
            actual,
            children,
        };
        match &plan.node {
            Node::Scan(scan) => {
                step.facts.push(("source", json!(scan.source.name)));
                step.sql = Some(scan.source.adapter.explain(&scan.query_outline()));
                step.detail
                    .extend(scan.readers.iter().map(|readers| parallel::readers(scan, readers, workers)));
            }
            Node::Join(join) if let JoinMethod::Partitioned(parts) = &join.method => {
                step.detail += &parallel::partitioning(parts);
                step.facts.extend([
                    ("partitions", json!(parts.partitions)),
                    ("heavy_keys", json!(parts.table.heavy.len())),
                ]);
            }
            Node::Gather(crew) => {
                step.facts
                    .extend([("workers", json!(crew.addresses)), ("partitions", json!(crew.partitions()))]);
            }
            Node::Stop(stop) => self.add_stop(&mut step, stop, plan),
            Node::RankJoin(rank) => {
                for (child, term) in step.children.iter_mut().zip(&rank.terms) {
                    child.role = Some(format!("driven by {}", self.columns.label(term.column)));
                }
            }
            Node::PercentOf(_) => {
                step.children.iter_mut().skip(1).for_each(|count| count.role = Some("count".to_owned()))
            }
            Node::GroupSampleJoin { space, .. } | Node::CountCells { space, .. } => {
                self.add_space(&mut step, space, plan)
            }
            _ => {}
        }
        step
    }

    fn heading(&self, plan: &Plan) -> (&'static str, String) {
        let defined =
            |definitions: &[(ColumnId, Expr)]| self.list(definitions.iter().map(|(_, expr)| expr), ", ");
        let repeatable = |seed: &Option<u64>| seed.map(|seed| format!(", seed {seed}")).unwrap_or_default();
        match &plan.node {
            Node::Scan(scan) => ("Scan", scan.label()),
            Node::Filter(conditions) => ("Filter", self.list(conditions, " AND ")),
            Node::Extend(definitions) => ("Compute", defined(definitions)),
            Node::Series(series) => ("Series", self.list(&series.arguments, ", ")),
            Node::Join(join) => self.join(join),
            Node::Aggregate { groups, aggregates } if groups.is_empty() => ("Aggregate", defined(aggregates)),
            Node::Aggregate { groups, aggregates } if aggregates.is_empty() => ("Distinct", defined(groups)),
            Node::Aggregate { groups, aggregates } => {
                ("Aggregate", format!("{} by {}", defined(aggregates), defined(groups)))
            }
            Node::Sort(order) => ("Sort", format!("by {}", self.order(order))),
            Node::Union { pace: Pace::Merging(order), .. } => ("Merge", format!("by {}", self.order(order))),
            Node::Union { .. } => ("Union", String::new()),
            Node::Stop(stop) => ("Stop", self.limit(stop.limit)),
            Node::SortStop { order, limit, presorted: 0 } => {
                ("SortStop", format!("{} by {}", self.limit(*limit), self.order(order)))
            }
            Node::SortStop { order, limit, presorted } => {
                let arrives = self.order(&order[..*presorted]);
                (
                    "SortStop",
                    format!("{} by {}, input sorted by {arrives}", self.limit(*limit), self.order(order)),
                )
            }
            Node::RankJoin(rank) => {
                let term = |term: &Term| match term.fragments.iter().all(|fragment| fragment.key.is_some()) {
                    true => format!("{} (by join key)", self.columns.label(term.column)),
                    false => self.columns.label(term.column).to_owned(),
                };
                let terms = rank.terms.iter().map(term).collect::<Vec<_>>().join(", ");
                (
                    "RankJoin",
                    format!("{} by {}, bounding {terms}", self.limit(rank.limit), self.order(&rank.order)),
                )
            }
            Node::Restart => ("Restart", String::new()),
            Node::PercentOf(node) => ("Percent", format!("{} of {}", node.percent, counted(node.counting))),
            Node::Reservoir { size, seed } => ("Reservoir", self.limit(*size) + &repeatable(seed)),
            Node::Bernoulli { chance, seed } => ("Bernoulli", format!("chance {chance}{}", repeatable(seed))),
            Node::GroupSampleJoin { size, seed, .. } => {
                ("GroupSampleJoin", self.limit(*size) + &repeatable(seed))
            }
            Node::CountCells { counting: Counting::Draws, .. } => {
                ("CountCells", "by random draws".to_owned())
            }
            Node::CountCells { .. } => ("CountCells", "from per-key counts".to_owned()),
            Node::Drawn { .. } => ("Drawn", "rows".to_owned()),
            Node::Gather(crew) => {
                let workers = parallel::counted(crew.addresses.len(), "worker");
                ("Gather", format!("from {} partitions on {workers}", crew.partitions()))
            }
            Node::Shuffle(route) => ("Shuffle", parallel::route(route, self.columns)),
            Node::Received { .. } => ("Received", "rows".to_owned()),
            Node::Shared { .. } => ("Once", "per statement".to_owned()),
            Node::Engine { template, .. } => engine_heading(template),
        }
    }

    fn join(&self, join: &Join) -> (&'static str, String) {
        let kind = match join.kind {
            JoinKind::Inner => "inner",
            JoinKind::Left => "left",
            JoinKind::Full => "full",
            JoinKind::Semi => "semi",
            JoinKind::Anti => "anti",
            JoinKind::NotIn => "not in",
            JoinKind::Mark(_) => "mark",
        };
        let by_ranges;
        let (operator, how) = match &join.method {
            JoinMethod::Ramj(ramj) => {
                by_ranges = super::ramj::detail(ramj);
                (if ramj.estimate.is_some() { "RAMJ" } else { "BlockMergeJoin" }, by_ranges.as_str())
            }
            JoinMethod::Stream(streaming) if streaming.shipping.is_some() => ("KeyShipJoin", ""),
            _ if join.keys.is_empty() => ("LoopJoin", ""),
            JoinMethod::Hash { build_left } | JoinMethod::Partitioned(Partitioned { build_left, .. })
                if *build_left || join.kind == JoinKind::NotIn =>
            {
                ("HashJoin", ", holding the first input")
            }
            _ => ("HashJoin", ", holding the second input"),
        };
        let conditions = join.conditions();
        let on = if conditions.is_empty() {
            String::new()
        } else {
            format!(" on {}", self.list(&conditions, " AND "))
        };
        (operator, format!("{kind}{on}{how}"))
    }

    fn add_stop(&self, step: &mut Step, stop: &Stop, plan: &Plan) {
        let limit = self.statement.rows_of(stop.limit);
        let placement = match stop.placement {
            Placement::Final if !stop.at_source => "final",
            Placement::Final | Placement::Safe => "safe",
            Placement::Unsafe => "unsafe",
        };
        if stop.skip > 0 {
            step.detail += &format!(" after {}", stop.skip);
        }
        step.detail += &format!(", {placement}{}", if stop.at_source { ", at the source" } else { "" });
        step.facts.extend([("limit", json!(limit)), ("placement", json!(placement))]);
        if let Some(scan) = plan.input().as_scan().filter(|_| stop.at_source) {
            let mut query = scan.query_outline();
            query.limit = Some(limit.saturating_add(stop.skip)).filter(|&limit| i64::try_from(limit).is_ok());
            step.children[0].sql = Some(scan.source.adapter.explain(&query));
        }
    }

    /// Lists the members of each tree, then its sieve if that does anything, and the fallback last.
    fn add_space(&self, step: &mut Step, space: &CellSpace, plan: &Plan) {
        let exact = matches!(plan.node, Node::CountCells { counting: Counting::Exact, .. });
        let mut inputs: Vec<_> = std::mem::take(&mut step.children).into_iter().map(Some).collect();
        let mut take = |position: usize, role: &str| {
            inputs[position].take().map(|input| Step { role: Some(role.to_owned()), ..input })
        };
        for branch in &space.branches {
            for (position, member) in branch.members.iter().enumerate() {
                let weighting = if exact { member.exact_weighting } else { member.weighting };
                let role = if position == 0 { "root" } else { "joined" };
                step.children.extend(take(member.input, role).map(|mut child| {
                    child.detail += &format!(", {}", self.weighting(branch, position, weighting));
                    if let Some(scan) = plan.inputs[member.input].as_scan() {
                        child.sql = Some(lookup_sql(scan, branch, position, weighting, exact));
                    }
                    child
                }));
            }
            if !exact && !matches!(plan.inputs[branch.sieve].node, Node::Drawn { .. }) {
                step.children.extend(take(branch.sieve, "then"));
            }
        }
        step.children.extend(take(0, "fallback").filter(|_| !exact));
    }

    fn weighting(&self, branch: &Branch, position: usize, weighting: Weighting) -> String {
        let Some(edge) = &branch.members[position].edge else {
            return match (weighting, branch.root_draw.positions.first()) {
                (Weighting::Exact, _) => "drawn by exact per-key counts",
                (Weighting::Loaded, _) => "read whole",
                (_, Some(SourceExpr::RowId { .. })) => "drawn by random row ids",
                (_, Some(_)) => "drawn by random key values",
                (_, None) => "drawn by a Bernoulli filter",
            }
            .to_owned();
        };
        let weights = match weighting {
            Weighting::Unique => "unique key",
            Weighting::Counted => "heavy keys and a counted ceiling",
            Weighting::Exact => "exact per-key counts",
            Weighting::Loaded => "read whole",
        };
        let equal: Vec<_> =
            edge.parent_key.iter().zip(&edge.key).map(|(parent, own)| parent.expr().eq(own.expr())).collect();
        let on = if equal.is_empty() {
            "to every row".to_owned()
        } else {
            format!("on {}", self.list(&equal, " AND "))
        };
        format!("{}{on}, weights: {weights}", if edge.optional { "left, " } else { "" })
    }

    fn limit(&self, limit: RowLimit) -> String {
        match (limit, self.statement.rows_of(limit)) {
            (_, u64::MAX) => "all".to_owned(),
            (RowLimit::Percent { .. }, rows) if !self.analyzed => format!("about {rows}"),
            (_, rows) => rows.to_string(),
        }
    }

    fn order(&self, order: &[SortExpr]) -> String {
        let key = |key: &SortExpr| {
            let direction = match (key.asc, key.nulls_first) {
                (true, false) => "",
                (true, true) => " NULLS FIRST",
                (false, true) => " DESC",
                (false, false) => " DESC NULLS LAST",
            };
            self.columns.show(&key.expr) + direction
        };
        order.iter().map(key).collect::<Vec<_>>().join(", ")
    }

    fn list<'a>(&self, exprs: impl IntoIterator<Item = &'a Expr>, separator: &str) -> String {
        let show = |expr: &Expr| match expr {
            Expr::BinaryExpr(binary) if binary.op.is_logic_operator() => {
                format!("({})", self.columns.show(expr))
            }
            _ => self.columns.show(expr),
        };
        exprs.into_iter().map(show).collect::<Vec<_>>().join(separator)
    }
}

fn counted(counting: Counting) -> &'static str {
    match counting {
        Counting::Exact => "an exact count",
        Counting::Draws => "a count estimated from random draws",
        Counting::Histogram(_) => "a count estimated from histograms",
    }
}

/// The query by which a member's rows are fetched, or only counted.
fn lookup_sql(
    scan: &Scan,
    branch: &Branch,
    position: usize,
    weighting: Weighting,
    counts_only: bool,
) -> String {
    let mut query = scan.query.clone();
    let key = match (&branch.members[position].edge, weighting) {
        (_, Weighting::Loaded) => None,
        (_, Weighting::Exact) => scan.source_exprs(&branch.key_columns(position)),
        (Some(edge), _) => scan.source_exprs(&edge.key),
        (None, _) => branch.root_draw.positions.first().map(|position| vec![position.clone()]),
    };
    match key {
        Some(key) if counts_only => query = crate::plan::counts_query(&query, key),
        Some(key) => query.keys = Some(KeyList::new(key, Vec::new())),
        None => {}
    }
    scan.source.adapter.explain(&query)
}

fn engine_heading(template: &LogicalPlan) -> (&'static str, String) {
    let names = |exprs: &[Expr]| {
        exprs.iter().map(|expr| expr.human_display().to_string()).collect::<Vec<_>>().join(", ")
    };
    match template {
        LogicalPlan::EmptyRelation(empty) if empty.produce_one_row => ("Values", "1 row".to_owned()),
        LogicalPlan::EmptyRelation(_) => ("Values", "no rows".to_owned()),
        LogicalPlan::Values(_) => ("Values", String::new()),
        LogicalPlan::Window(window) => ("Window", names(&window.window_expr)),
        LogicalPlan::Aggregate(aggregate) => {
            ("Aggregate", format!("{} by {}", names(&aggregate.aggr_expr), names(&aggregate.group_expr)))
        }
        LogicalPlan::RecursiveQuery(query) => ("Recursion", query.name.clone()),
        LogicalPlan::Unnest(_) => ("Unnest", String::new()),
        other => ("Engine", other.display().to_string()),
    }
}
