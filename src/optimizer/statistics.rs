//! Gives each scan the size of its table, and the histograms and sampled rows that the plan can use.

use std::collections::{HashMap, HashSet};

use futures::future::try_join_all;
use ladle_adapters::{Expr as SourceExpr, TableName};

use super::cost;
use super::row_samples::Sampling;
use crate::error::Result;
use crate::plan::{ColumnId, Node, Plan, PlanRef, Scan, estimate, exprs};
use crate::report::Report;
use crate::settings::{PercentCount, Settings};
use crate::statistics::{self, TableStatistics, Wanted};
use crate::stats::Estimate;

/// Whether any rule would look at an estimate.
pub(crate) fn needs_statistics(plan: &Plan, settings: &Settings, has_workers: bool) -> bool {
    plan.nodes().iter().any(|plan| match plan.node {
        Node::PercentOf(_) => settings.pushdown || settings.percent_count == PercentCount::Histogram,
        Node::Join(_) | Node::Aggregate { .. } | Node::Sort(_) if has_workers => true,
        Node::Join(_) => settings.pushdown || settings.partitions.0.is_some_and(|partitions| partitions > 1),
        Node::Reservoir { .. } => settings.pushdown,
        Node::Sort(_) => settings.pushdown && may_be_ranked(plan),
        _ => false,
    })
}

type TableId = (String, TableName);

pub(crate) async fn load_statistics(plan: &PlanRef, report: &Report) -> Result<PlanRef> {
    let (estimated, used_later) = (estimated_columns(plan, true), estimated_columns(plan, false));
    let scans = plan.scans();
    let scans: Vec<_> = scans.map(|scan| (scan, Sampling::of(scan, plan, &used_later))).collect();
    let loaded = load_tables(&scans, &estimated, report).await?;

    let mut histograms = HashMap::new();
    for (scan, _) in &scans {
        let table = &loaded[&table_of(scan)];
        let own =
            table_columns(scan).filter_map(|(id, column)| Some((id, table.columns.get(&column)?.clone())));
        histograms.extend(own);
    }
    let equalities = equalities(plan);
    let partners =
        |id| joined_to(id, &equalities).iter().filter_map(|id| histograms.get(id).cloned()).collect();
    let mut estimates = HashMap::new();
    for (scan, sampling) in &scans {
        if estimates.contains_key(&(table_of(scan), &scan.columns)) {
            continue;
        }
        let table = &loaded[&table_of(scan)];
        let mut estimate = sampling.count_groups(of_table(scan, table), &table.sample);
        let traffic = report.meter(&scan.source.name).traffic.clone();
        if let Some(sample) = sampling.assemble(scan, &table.sample, &partners, &traffic).await? {
            estimate = estimate.with_sample(sample);
        }
        estimates.insert((table_of(scan), &scan.columns), estimate);
    }
    Ok(plan.rewrite_up(&mut |plan| {
        let scan = plan.as_scan()?;
        let estimate = estimates.get(&(table_of(scan), &scan.columns))?.clone();
        let rows = estimate.rows;
        Some(Plan::scan(Scan {
            estimate,
            table_rows: vec![rows],
            work: rows * cost::SCAN_ROW,
            ..scan.clone()
        }))
    }))
}

async fn load_tables(
    scans: &[(&Scan, Sampling)],
    estimated: &HashSet<ColumnId>,
    report: &Report,
) -> Result<HashMap<TableId, TableStatistics>> {
    // One table at a time for each source, so that a wide query does not open a connection for each.
    let mut by_source: HashMap<&str, HashMap<TableId, (&Scan, Wanted)>> = HashMap::new();
    for (scan, sampling) in scans {
        let tables = by_source.entry(&scan.source.name).or_default();
        let (_, wanted) = tables.entry(table_of(scan)).or_insert((scan, Wanted::default()));
        let columns = table_columns(scan).filter(|(id, _)| estimated.contains(id)).map(|(_, column)| column);
        wanted.histograms.extend(columns);
        wanted.sample.extend(sampling.columns());
    }
    let mut loads = Vec::new();
    for (source, tables) in by_source {
        let traffic = report.meter(source).traffic.clone();
        loads.push(async move {
            let mut loaded = Vec::new();
            for (id, (scan, wanted)) in tables {
                loaded.push((
                    id,
                    statistics::load(&scan.source, &scan.query.tables[0], &wanted, &traffic).await?,
                ));
            }
            Ok::<_, crate::Error>(loaded)
        });
    }
    Ok(try_join_all(loads).await?.into_iter().flatten().collect())
}

fn of_table(scan: &Scan, table: &TableStatistics) -> Estimate {
    // An empty estimate would make every plan above it look free.
    let mut estimate = Estimate::new(table.rows.max(1.0));
    let mut ids = HashMap::new();
    for (id, column) in table_columns(scan) {
        if let Some(histogram) = table.columns.get(&column) {
            estimate = estimate.with_column(id.0, histogram.clone());
            // A unique key may hold NULL many times.
            ids.extend((histogram.null_fraction() < 0.01).then_some((column, id.0)));
        }
    }
    let keys = scan.query.tables[0].unique_keys.iter();
    let keys =
        keys.filter_map(|key| key.iter().map(|column| ids.get(column).copied()).collect::<Option<Vec<_>>>());
    keys.fold(estimate, |estimate, key| estimate.with_key(&key))
}

/// The pairs of columns that joins compare.
fn equalities(plan: &Plan) -> Vec<[ColumnId; 2]> {
    let joins = plan.nodes().into_iter().filter_map(|plan| match &plan.node {
        Node::Join(join) => Some(&join.keys),
        _ => None,
    });
    let id = |expr| estimate::column(expr).map(ColumnId);
    joins.flatten().filter_map(|(left, right)| Some([id(left)?, id(right)?])).collect()
}

/// The columns that a chain of equalities leads to.
fn joined_to(column: ColumnId, equalities: &[[ColumnId; 2]]) -> Vec<ColumnId> {
    let mut reached = vec![column];
    while let Some(&[a, b]) = equalities.iter().find(|[a, b]| reached.contains(a) != reached.contains(b)) {
        reached.push(if reached.contains(&a) { b } else { a });
    }
    reached.split_off(1)
}

fn table_of(scan: &Scan) -> TableId {
    (scan.source.name.clone(), scan.query.tables[0].name.clone())
}

pub(super) fn table_columns(scan: &Scan) -> impl Iterator<Item = (ColumnId, usize)> {
    scan.columns.iter().filter_map(|&id| match scan.source_expr(id)? {
        SourceExpr::Column { column, .. } => Some((id, *column)),
        _ => None,
    })
}

/// The columns whose distribution changes an estimate, with or without those of scans' own conditions.
fn estimated_columns(plan: &Plan, with_filters: bool) -> HashSet<ColumnId> {
    let mut columns = HashSet::new();
    for plan in plan.nodes() {
        match &plan.node {
            Node::Filter(_) if !with_filters && plan.input().as_scan().is_some() => {}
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
