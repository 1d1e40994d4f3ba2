//! Gives each scan the size of its table and the histograms that the plan can use.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use futures::future::try_join_all;
use ladle_adapters::{Expr as SourceExpr, TableName};

use super::cost;
use crate::error::Result;
use crate::plan::{ColumnId, Node, Plan, PlanRef, Scan, exprs};
use crate::report::Report;
use crate::settings::{PercentCount, Settings};
use crate::statistics;
use crate::stats::Estimate;

/// Whether any rule would look at an estimate.
pub(crate) fn needs_statistics(plan: &Plan, settings: &Settings) -> bool {
    plan.nodes().iter().any(|plan| match plan.node {
        Node::PercentOf(_) => settings.pushdown || settings.percent_count == PercentCount::Histogram,
        Node::Join(_) | Node::Reservoir { .. } => settings.pushdown,
        Node::Sort(_) => settings.pushdown && may_be_ranked(plan),
        _ => false,
    })
}

pub(crate) async fn load_statistics(plan: &PlanRef, report: &Report) -> Result<PlanRef> {
    let estimated = estimated_columns(plan);
    let mut wanted: HashMap<(String, TableName), (&Scan, Vec<usize>)> = HashMap::new();
    for scan in plan.nodes().into_iter().filter_map(Plan::as_scan) {
        let columns = table_columns(scan).filter(|(id, _)| estimated.contains(id)).map(|(_, column)| column);
        wanted.entry(table_of(scan)).or_insert((scan, Vec::new())).1.extend(columns);
    }
    // One table at a time for each source, so that a wide query does not open a connection for each.
    let mut by_source: HashMap<String, Vec<_>> = HashMap::new();
    for (id, request) in wanted {
        by_source.entry(id.0.clone()).or_default().push((id, request));
    }
    let mut loads = Vec::new();
    for (source, tables) in by_source {
        let traffic = report.meter(&source).traffic.clone();
        loads.push(async move {
            let mut loaded = Vec::new();
            for (id, (scan, columns)) in tables {
                loaded.push((
                    id,
                    statistics::load(&scan.source, &scan.query.tables[0], &columns, &traffic).await?,
                ));
            }
            Ok::<_, crate::Error>(loaded)
        });
    }
    let loaded: HashMap<_, _> = try_join_all(loads).await?.into_iter().flatten().collect();
    Ok(plan.rewrite_up(&mut |plan| {
        let scan = plan.as_scan()?;
        let table = &loaded[&table_of(scan)];
        // An empty estimate would make every plan above it look free.
        let rows = table.rows.max(1.0);
        let histograms = table_columns(scan)
            .filter_map(|(id, column)| Some((id, Arc::clone(table.columns.get(&column)?))));
        let estimate = histograms
            .fold(Estimate::new(rows), |estimate, (id, histogram)| estimate.with_column(id.0, histogram));
        Some(Plan::scan(Scan {
            estimate,
            table_rows: vec![rows],
            work: rows * cost::SCAN_ROW,
            ..scan.clone()
        }))
    }))
}

fn table_of(scan: &Scan) -> (String, TableName) {
    (scan.source.name.clone(), scan.query.tables[0].name.clone())
}

fn table_columns(scan: &Scan) -> impl Iterator<Item = (ColumnId, usize)> {
    scan.columns.iter().filter_map(|&id| match scan.source_expr(id)? {
        SourceExpr::Column { column, .. } => Some((id, *column)),
        _ => None,
    })
}

/// The columns whose distribution changes an estimate.
fn estimated_columns(plan: &Plan) -> HashSet<ColumnId> {
    let mut columns = HashSet::new();
    for plan in plan.nodes() {
        match &plan.node {
            Node::Filter(_) | Node::Join(_) => {
                columns.extend(plan.node.exprs().into_iter().flat_map(exprs::columns_of))
            }
            Node::Aggregate { groups, .. } => {
                columns.extend(groups.iter().flat_map(|(_, expr)| exprs::columns_of(expr)))
            }
            Node::Sort(order) if may_be_ranked(plan) => columns.extend(exprs::columns_of(&order[0].expr)),
            Node::Extend(definitions) => {
                let wanted = definitions.iter().filter(|(id, _)| columns.contains(id));
                columns.extend(wanted.flat_map(|(_, expr)| exprs::columns_of(expr)).collect::<Vec<_>>());
            }
            Node::Union { output, branches, .. } => {
                let positions: Vec<_> = (0..output.len()).filter(|&i| columns.contains(&output[i])).collect();
                columns.extend(branches.iter().flat_map(|branch| positions.iter().map(|&i| branch[i])));
            }
            _ => {}
        }
    }
    columns
}

/// Whether the first key of this Sort may draw on several tables or fragments.
fn may_be_ranked(sort: &Plan) -> bool {
    let is_computed = sort.node.exprs().first().is_some_and(|key| ColumnId::of(key).is_none());
    sort.nodes().iter().any(|plan| match plan.node {
        Node::Union { .. } => true,
        Node::Join(_) => is_computed || matches!(sort.input().node, Node::Extend(_)),
        _ => false,
    })
}
