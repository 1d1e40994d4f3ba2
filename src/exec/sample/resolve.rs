//! Follows drawn cells down a join tree to the rows that they name.

use std::sync::Arc;

use arrow::array::{AsArray, UInt32Array};
use arrow::compute::concat_batches;
use arrow::datatypes::UInt32Type;
use arrow::record_batch::RecordBatch;
use rand::RngExt;

use super::Random;
use super::deck::Draw;
use super::fetch::{Fetched, Lookup, keys_of};
use super::tree::{Tree, scan_of, source_key};
use super::weights::{Address, Place};
use crate::error::Result;
use crate::exec::batches::{arrays, assemble, collect, side_by_side, take};
use crate::exec::{Request, Task};

pub(super) struct Resolved {
    /// The rows that exist and pass the sieve, and the number of the draw that named each.
    pub rows: RecordBatch,
    pub numbers: Vec<u32>,
    /// What each of those rows counts for. It is 1 unless slots were pooled.
    pub shares: Vec<f64>,
    /// How many draws named a root row.
    pub roots_found: usize,
}

/// A draw on its way down the tree.
struct Path {
    number: u32,
    /// Its row in each member reached so far. `None` is the missing side of a left join.
    rows: Vec<Option<u32>>,
    /// For each member below those, where to look: `None` if the key has no cell there.
    addresses: Vec<Option<Address>>,
    /// Whether a member's cell is the one that stands for "no match".
    may_be_missing: Vec<bool>,
    open: bool,
    share: f64,
}

/// `None` if a group turns out larger than its bound, which only a count that was trusted without
/// proof, or a table without snapshots, can cause.
///
/// With `pooling`, a draw does not die on an empty slot. It takes a random row of the group, and counts
/// for the share of the slots that are filled. That estimates a size from far fewer draws, but is no sample.
pub(super) async fn resolve(
    task: &Task,
    tree: &Tree<'_>,
    draws: Vec<(u32, Draw)>,
    mut pooling: Option<Random>,
) -> Result<Option<Resolved>> {
    let members = tree.members.len();
    let start = |(number, draw): (u32, Draw)| Path {
        number,
        rows: Vec::with_capacity(members),
        addresses: std::iter::once(Some(draw.address)).chain((1..members).map(|_| None)).collect(),
        may_be_missing: vec![false; members],
        open: draw.open,
        share: 1.0,
    };
    let mut paths: Vec<Path> = draws.into_iter().map(start).collect();
    let (mut batches, mut roots_found) = (Vec::new(), 0);
    for member in 0..members {
        let places: Vec<_> =
            paths.iter().map(|path| path.addresses[member].as_ref().map(|address| &address.place)).collect();
        let Some((fetched, shares)) = fetch(task, tree, member, &places, pooling.as_mut()).await? else {
            return Ok(None);
        };
        paths.iter_mut().zip(shares).for_each(|(path, share)| path.share *= share);
        if member == 0 {
            roots_found = fetched.found.iter().flatten().count();
        }
        paths = descend(tree, member, paths, &fetched)?;
        batches.push(fetched.rows);
    }
    let (rows, numbers) = sieve(task, tree, &paths, &batches).await?;
    let share_of = |number: &u32| paths[paths.partition_point(|path| path.number < *number)].share;
    Ok(Some(Resolved { rows, shares: numbers.iter().map(share_of).collect(), numbers, roots_found }))
}

/// Keeps the paths whose cell lies within the row that was found, and splits that cell among the
/// row's children, as the digits of a number whose bases are their weights.
fn descend(tree: &Tree, member: usize, paths: Vec<Path>, fetched: &Fetched) -> Result<Vec<Path>> {
    let children = tree
        .branch
        .children(member)
        .map(|(child, edge)| Ok((child, edge, keys_of(&fetched.rows, &edge.parent_key)?)));
    let children = children.collect::<Result<Vec<_>>>()?;
    let heavy_keys = tree.open.as_ref().filter(|_| member == 0).map_or(&[][..], |open| &open.heavy_keys);
    let strata =
        if heavy_keys.is_empty() { Vec::new() } else { keys_of(&fetched.rows, &tree.members[0].slot_key)? };
    let step = |(mut path, &row): (Path, &Option<u32>)| {
        path.rows.push(row);
        let Some(row) = row.map(|row| row as usize) else {
            // Only left joins hang below a left join, and they are missing too.
            children.iter().for_each(|(child, ..)| path.may_be_missing[*child] = true);
            return path.may_be_missing[member].then_some(path);
        };
        if path.open && strata.get(row).is_some_and(|key| heavy_keys.binary_search(key).is_ok()) {
            return None;
        }
        let mut cell = path.addresses[member].take()?.cell;
        for (child, edge, keys) in &children {
            let weight = tree.edge_weight(*child, edge, &keys[row]);
            let digit = cell.checked_rem(weight)?;
            cell /= weight;
            path.addresses[*child] = tree.members[*child].weights.locate(keys[row].clone(), digit);
            path.may_be_missing[*child] = edge.optional && digit == 0;
        }
        (cell == 0).then_some(path)
    };
    Ok(paths.into_iter().zip(&fetched.found).filter_map(step).collect())
}

/// The rows at these places, and the share that each draw keeps.
async fn fetch(
    task: &Task,
    tree: &Tree<'_>,
    member: usize,
    places: &[Option<&Place>],
    mut pooling: Option<&mut Random>,
) -> Result<Option<(Fetched, Vec<f64>)>> {
    let mut shares = vec![1.0; places.len()];
    let (weighed, planned) = (&tree.members[member], &tree.branch.members[member]);
    let mut parts: Vec<RecordBatch> = weighed.loaded.iter().cloned().collect();
    let mut found = vec![None; places.len()];
    let (mut positions, mut small, mut large) = (Vec::new(), Vec::new(), Vec::new());
    for (request, place) in places.iter().enumerate() {
        match place {
            Some(Place::Loaded(row)) => found[request] = Some(*row),
            Some(Place::Position(value)) => positions.push((request, vec![value.clone()])),
            Some(Place::Slot { key, slot, bound, large: false }) => small.push((request, key, *slot, *bound)),
            Some(Place::Slot { key, slot, bound, large: true }) => large.push((request, key, *slot, *bound)),
            None => {}
        }
    }
    let mut add = |requests: Vec<usize>, fetched: Fetched| {
        let offset = parts.iter().map(RecordBatch::num_rows).sum::<usize>() as u32;
        for (request, row) in requests.into_iter().zip(fetched.found) {
            found[request] = row.map(|row| row + offset);
        }
        parts.push(fetched.rows);
    };
    let lookup = |key| {
        Ok::<_, crate::Error>(Lookup { task, input: planned.input, scan: scan_of(task, planned)?, key })
    };
    if let Some(space) =
        tree.open.as_ref().and_then(|open| open.positions.as_ref()).filter(|_| !positions.is_empty())
    {
        let requests: Vec<_> = positions.iter().map(|(_, key)| key).collect();
        let fetched = lookup(vec![space.expr.clone()])?.in_groups(&requests, |_, _| 0).await?;
        add(positions.iter().map(|(request, _)| *request).collect(), fetched);
    }
    if !small.is_empty() || !large.is_empty() {
        let lookup = lookup(source_key(scan_of(task, planned)?, &weighed.slot_key)?)?;
        if !large.is_empty() && lookup.can_pick_slots() {
            task.plan.actual.count("rows picked at the source", large.len() as u64);
            let (requests, slots): (_, Vec<_>) =
                large.iter().map(|&(request, key, slot, _)| (request, (key, slot))).unzip();
            add(requests, lookup.at_slots(&slots).await?);
        } else {
            small.append(&mut large);
        }
        let mut is_exceeded = false;
        let choose = |position: usize, size: u64| {
            let (request, _, slot, bound) = small[position];
            is_exceeded |= size > bound;
            match pooling.as_mut().filter(|_| size > 0) {
                Some(random) => {
                    shares[request] = size as f64 / bound as f64;
                    random.random_range(0..size)
                }
                None => slot,
            }
        };
        let fetched =
            lookup.in_groups(&small.iter().map(|(_, key, ..)| *key).collect::<Vec<_>>(), choose).await?;
        if is_exceeded {
            return Ok(None);
        }
        add(small.iter().map(|(request, ..)| *request).collect(), fetched);
    }
    let schema = task.cx.columns.schema(&task.plan.inputs[planned.input].columns);
    let rows = if parts.len() == 1 { parts.remove(0) } else { concat_batches(&schema, &parts)? };
    // The keys of every row are about to be read, so keep only the rows that were asked for.
    let asked: UInt32Array = found.iter().flatten().copied().collect();
    found.iter_mut().flatten().zip(0..).for_each(|(row, position)| *row = position);
    Ok(Some((Fetched { rows: take(&rows, &asked)?, found }, shares)))
}

async fn sieve(
    task: &Task,
    tree: &Tree<'_>,
    paths: &[Path],
    batches: &[RecordBatch],
) -> Result<(RecordBatch, Vec<u32>)> {
    let branch = tree.branch;
    let schema = task.cx.columns.schema(&task.plan.inputs[branch.sieve].columns);
    if paths.is_empty() {
        return Ok((RecordBatch::new_empty(schema), Vec::new()));
    }
    let numbers: UInt32Array = paths.iter().map(|path| path.number).collect();
    let mut parts =
        vec![assemble(task.cx.columns.schema(&[branch.draw_number]), vec![Arc::new(numbers)], paths.len())?];
    for (member, batch) in batches.iter().enumerate() {
        parts.push(take(batch, &paths.iter().map(|path| path.rows[member]).collect())?);
    }
    let request = Request { drawn: Some(side_by_side(&parts, paths.len())?), ..Request::default() };
    let rows = collect(task.input_with(branch.sieve, request), &schema).await?;
    let numbers = arrays(&rows, &[branch.draw_number])?[0].as_primitive::<UInt32Type>().values().to_vec();
    Ok((rows, numbers))
}
