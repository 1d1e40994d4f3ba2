//! Draws in rounds until enough cells have named a row, or until another way is cheaper.
//!
//! Whether to go on is decided from how many draws survived, never from which. So the rows found are
//! uniform whenever a search succeeds, and one that gives up discards them all.

use arrow::compute::concat_batches;
use arrow::record_batch::RecordBatch;
use futures::future::try_join_all;
use rand::SeedableRng;

use super::Random;
use super::deck::{Deck, Draw};
use super::resolve::resolve;
use super::tree::{Method, Tree};
use crate::error::Result;
use crate::exec::Task;
use crate::exec::batches::{select, take};
use crate::exec::memory::Reservation;
use crate::exec::spool::Spool;
use crate::plan::{CellSpace, Weighting};

/// The survivors that put an estimate within 2% at a little over 95% confidence: (2.1 / 0.02)².
/// The little over pays for stopping as soon as the bound is met.
const SURVIVORS_FOR_SIZE: f64 = 11_025.0;
const MAX_ROUND: f64 = 250_000.0;
/// Smaller rounds would be all round trips.
const MIN_ROUND: usize = 256;
/// What a deck takes for each cell that it holds or has dealt, and a draw while it is resolved.
const CELL_BYTES: usize = 128;
const DRAW_BYTES: usize = 512;
/// With fewer root rows per position than this, positions are given up.
const TOO_SPARSE: f64 = 0.002;

#[derive(Clone, Copy)]
pub(super) enum Goal {
    /// This many rows.
    Rows(u64),
    /// The size of the whole result.
    Size,
}

pub(super) struct Found {
    /// In draw order. None are kept when only the size is wanted.
    pub rows: Spool,
    pub population: f64,
    pub is_exact: bool,
}

enum Outcome {
    Found(Found),
    /// A thinned deck ran out with this many survivors.
    RanOut(f64),
    TooWasteful {
        sparse_root: bool,
    },
    BoundExceeded,
}

pub(super) async fn run(
    task: &Task,
    space: &CellSpace,
    goal: Goal,
    random: &mut Random,
) -> Result<Option<Found>> {
    let mut method = Method::Planned;
    loop {
        let mut trees =
            try_join_all(space.branches.iter().map(|branch| Tree::weigh(task, branch, method))).await?;
        let can_filter = trees.iter().any(|tree| tree.branch.root_draw.bernoulli && has_positions(tree));
        let (next, note) = match attempt(task, space, &mut trees, goal, random).await? {
            // That there are no more rows is an answer, and cannot rest on trust.
            Outcome::Found(found)
                if found.is_exact && method == Method::Planned && rests_on_trust(task, space) =>
            {
                (Method::Recount, "ran out of cells: counted again")
            }
            Outcome::Found(found) => return Ok(Some(found)),
            Outcome::BoundExceeded if method == Method::Planned => {
                (Method::Recount, "a key outgrew its count: counted again")
            }
            Outcome::TooWasteful { sparse_root: true } if can_filter => {
                (Method::Bernoulli, "root positions were sparse: used a random filter")
            }
            _ if space.retry_exact && method != Method::Exact => {
                (Method::Exact, "too few draws survived: used exact counts")
            }
            _ => return Ok(None),
        };
        task.plan.actual.note(note);
        method = next;
    }
}

fn rests_on_trust(task: &Task, space: &CellSpace) -> bool {
    let mut members = space.branches.iter().flat_map(|branch| &branch.members);
    !task.cx.statement.settings.trust_counts_for.is_zero()
        && members.any(|member| member.weighting == Weighting::Counted)
}

fn has_positions(tree: &Tree) -> bool {
    tree.open.as_ref().is_some_and(|open| open.positions.is_some())
}

async fn attempt(
    task: &Task,
    space: &CellSpace,
    trees: &mut [Tree<'_>],
    goal: Goal,
    random: &mut Random,
) -> Result<Outcome> {
    let too_wasteful = Outcome::TooWasteful { sparse_root: false };
    let wanted = match goal {
        Goal::Rows(rows) => rows as f64,
        Goal::Size => SURVIVORS_FOR_SIZE,
    };
    // The optimizer's figure rests on statistics, so it is held within bounds that do not.
    let budget = space.draw_budget.clamp(4.0 * wanted + 1000.0, 100.0 * wanted + 500_000.0);
    let unnumbered: Vec<_> =
        trees.iter().filter(|tree| tree.open.is_some() && !has_positions(tree)).collect();
    if unnumbered.is_empty() {
        return match Deck::whole(trees) {
            Some(deck) => Search { task, trees, goal, budget }.deal_from(deck, space.rows, random).await,
            None => Ok(too_wasteful),
        };
    }
    if !unnumbered.iter().all(|tree| tree.branch.root_draw.bernoulli) {
        return Ok(too_wasteful);
    }
    let target = wanted + 4.0 * wanted.sqrt() + 4.0;
    let mut chance = (1.2 * target / space.rows.max(1.0)).min(1.0);
    loop {
        let most = ((2.0 * budget).min(1e8) as usize).min(task.reserve().room() / 4 / CELL_BYTES);
        let Some(deck) = Deck::thinned(task, trees, chance, most, random).await? else {
            return Ok(too_wasteful);
        };
        task.plan.actual.count("random filters", 1);
        match (Search { task, trees, goal, budget: f64::INFINITY })
            .deal_from(deck, space.rows, random)
            .await?
        {
            Outcome::RanOut(survivors) => {
                chance = (chance * (1.5 * target / (survivors + 1.0)).max(2.0)).min(1.0)
            }
            outcome => return Ok(outcome),
        }
    }
}

struct Search<'a> {
    task: &'a Task,
    trees: &'a [Tree<'a>],
    goal: Goal,
    budget: f64,
}

/// The draws so far.
#[derive(Default)]
struct Tally {
    drawn: f64,
    roots_found: f64,
    /// The sum of the surviving draws' shares, and of their squares.
    survivors: f64,
    squares: f64,
}

impl Search<'_> {
    async fn deal_from(&self, mut deck: Deck, estimated_rows: f64, random: &mut Random) -> Result<Outcome> {
        // A deck that may be dealt to its end gives an exact size, unless slots are pooled.
        let pools =
            matches!(self.goal, Goal::Size) && deck.is_complete() && deck.remaining() as f64 > self.budget;
        // The rows found have room of their own, or their sizes could decide whether the search goes on.
        let mut memory = self.task.reserve();
        let room = memory.room() / 2;
        let (mut tally, mut rows) = (Tally::default(), Spool::new(&memory).holding_at_most(room));
        loop {
            let Tally { drawn, roots_found, survivors, .. } = tally;
            let exhausted = deck.remaining() == 0;
            let missing = self.wanted(&deck, &tally) - survivors;
            let is_exact = exhausted && deck.is_complete() && !pools;
            if missing <= 0.0 || is_exact {
                let population = if is_exact { survivors } else { deck.space_size() * survivors / drawn };
                return Ok(Outcome::Found(Found { rows, population, is_exact }));
            }
            if exhausted {
                return Ok(Outcome::RanOut(survivors));
            }
            let remaining = deck.remaining() as f64;
            let hopeful_draws = (missing * drawn / (survivors + 3.0)).min(remaining);
            let sparse_root = drawn >= 2000.0 && roots_found < drawn * TOO_SPARSE && remaining > 10.0 * drawn;
            if drawn + hopeful_draws > self.budget || (sparse_root && self.budget.is_finite()) {
                return Ok(Outcome::TooWasteful { sparse_root: roots_found < drawn / 4.0 });
            }
            let count = match self.goal {
                // The first round rests on an estimate, so it is small enough to be wrong cheaply.
                Goal::Size if drawn == 0.0 => 2048.0,
                Goal::Rows(_) if drawn == 0.0 => {
                    draws_for(missing, estimated_rows / deck.space_size()).min(2.0 * missing + 256.0)
                }
                _ => draws_for(missing, survivors / drawn).min(16.0 * drawn),
            };
            let count = reserve_round(
                &mut memory,
                room,
                deck.cells_held(),
                count.min(MAX_ROUND).min(remaining) as usize,
            )?;
            let draws = deck.deal(count, self.trees, random);
            let Some(batch) = self.round(draws, &mut tally, pools.then_some(&mut *random)).await? else {
                return Ok(Outcome::BoundExceeded);
            };
            if let Goal::Rows(_) = self.goal {
                rows.push(batch)?;
            }
        }
    }

    /// The survivors that the goal needs, as far as the draws so far tell.
    fn wanted(&self, deck: &Deck, tally: &Tally) -> f64 {
        match self.goal {
            Goal::Rows(rows) => rows as f64,
            Goal::Size if !deck.is_complete() => SURVIVORS_FOR_SIZE,
            Goal::Size => {
                // As if two more draws had counted fully and two not at all, for what may be unseen.
                let (drawn, sum, squares) = (tally.drawn + 4.0, tally.survivors + 2.0, tally.squares + 2.0);
                SURVIVORS_FOR_SIZE * (squares / sum - sum / drawn)
            }
        }
    }

    /// The survivors, in draw order.
    async fn round(
        &self,
        draws: Vec<Draw>,
        tally: &mut Tally,
        mut pooling: Option<&mut Random>,
    ) -> Result<Option<RecordBatch>> {
        let actual = &self.task.plan.actual;
        actual.count("rounds", 1);
        actual.count("draws", draws.len() as u64);
        tally.drawn += draws.len() as f64;
        let mut by_tree: Vec<Vec<(u32, Draw)>> = self.trees.iter().map(|_| Vec::new()).collect();
        for (number, draw) in (0..).zip(draws) {
            by_tree[draw.tree].push((number, draw));
        }
        let mut branches = Vec::new();
        for (tree, draws) in self.trees.iter().zip(by_tree) {
            branches.push(resolve(self.task, tree, draws, pooling.as_mut().map(Random::from_rng)));
        }
        let Some(resolved) = try_join_all(branches).await?.into_iter().collect::<Option<Vec<_>>>() else {
            return Ok(None);
        };
        for part in &resolved {
            tally.roots_found += part.roots_found as f64;
            tally.survivors += part.shares.iter().sum::<f64>();
            tally.squares += part.shares.iter().map(|share| share * share).sum::<f64>();
        }
        let columns = if let Goal::Rows(_) = self.goal { self.task.plan.columns.as_slice() } else { &[] };
        let parts = resolved.iter().map(|part| select(&part.rows, columns)).collect::<Result<Vec<_>>>()?;
        let numbers: Vec<u32> = resolved.iter().flat_map(|part| part.numbers.iter().copied()).collect();
        let mut order: Vec<u32> = (0..numbers.len() as u32).collect();
        order.sort_unstable_by_key(|&row| numbers[row as usize]);
        actual.count("survivors", numbers.len() as u64);
        Ok(Some(take(&concat_batches(&self.task.cx.columns.schema(columns), &parts)?, &order.into())?))
    }
}

/// How many of `count` draws fit in `room`, beside the deck.
fn reserve_round(memory: &mut Reservation, room: usize, cells_held: usize, count: usize) -> Result<usize> {
    let (deck_bytes, draw_bytes) = (cells_held * CELL_BYTES, CELL_BYTES + DRAW_BYTES);
    let affordable = room.saturating_sub(deck_bytes) / draw_bytes;
    if affordable < count.min(MIN_ROUND) {
        return Err(memory.exceeded("the draws of a sample"));
    }
    memory.resize(deck_bytes + count.min(affordable) * draw_bytes);
    Ok(count.min(affordable))
}

/// Enough draws that one round nearly always finds the missing rows.
fn draws_for(missing: f64, survival: f64) -> f64 {
    let survival = survival.clamp(1e-9, 1.0);
    ((missing + 2.5 * (missing * (1.0 - survival)).sqrt() + 1.0) / survival).ceil()
}
