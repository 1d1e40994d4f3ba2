//! The memory budget of one statement.
//!
//! An operator that waits for its consumer cannot be asked to give memory back. So half of the limit
//! is promised in equal shares to the operators of the plan that hold rows, whether or not they have
//! started, and the other half goes to whoever asks first. None can starve another.

use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use datafusion::logical_expr::Expr;

use super::Task;
use super::batches::BATCH_ROWS;
use crate::error::{Error, ErrorKind, Result};
use crate::memory_limit::MemoryLimit;
use crate::plan::{JoinMethod, Node, Plan, PlanRef};
use crate::report::Report;

/// Spilled rows are written and read in pieces of about this part of the limit, within these sizes.
const PIECES_IN_LIMIT: usize = 128;
const PIECE_BYTES: (usize, usize) = (1 << 10, 1 << 20);
/// What a row of a piece needs beside its values, to be sorted or looked up.
const PIECE_ROW_OVERHEAD: usize = 24;

pub(crate) const SPILLED_BYTES: &str = "spilled bytes";

pub(crate) struct Memory {
    limit: MemoryLimit,
    report: Arc<Report>,
    ledger: Mutex<Ledger>,
}

#[derive(Default)]
struct Ledger {
    used: usize,
    share: usize,
    /// The sum of all shares, and how much of that is in use.
    promised: usize,
    claimed: usize,
}

impl Memory {
    pub fn new(limit: MemoryLimit, report: Arc<Report>) -> Arc<Self> {
        Arc::new(Self { limit, report, ledger: Mutex::default() })
    }

    /// Sets the shares for a plan that is about to run.
    pub fn divide_among(&self, plan: &Plan) {
        self.divide(holders(plan));
    }

    pub fn divide(&self, holders: usize) {
        let holders = holders.max(1);
        let mut ledger = self.ledger();
        ledger.share = self.limit.bytes() / 2 / holders;
        ledger.promised = ledger.share * holders;
    }

    /// A reservation without a share, for rows that can all go to disk at little cost.
    pub(super) fn spare(self: &Arc<Self>) -> Reservation {
        Reservation { memory: self.clone(), owner: None, has_share: false, size: 0, claimed: 0 }
    }

    fn ledger(&self) -> MutexGuard<'_, Ledger> {
        lock(&self.ledger)
    }
}

pub(super) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// How many reservations with a share a plan has at one time, in this process.
pub(crate) fn holders(plan: &Plan) -> usize {
    match plan.node {
        Node::Gather(_) => 0,
        _ => holders_in(plan) + plan.inputs.iter().map(|input| holders(input)).sum::<usize>(),
    }
}

fn holders_in(plan: &Plan) -> usize {
    match &plan.node {
        Node::Join(join) => match &join.method {
            JoinMethod::Stream(streaming) => 2 + usize::from(streaming.keep_order),
            // On workers, where its inputs are shuffled, each partition has a plan of its own.
            JoinMethod::Partitioned(parts) if !matches!(plan.input().node, Node::Shuffle(_)) => {
                parts.partitions
            }
            _ => 1,
        },
        Node::Aggregate { aggregates, .. } => {
            let is_distinct =
                |call: &Expr| matches!(call, Expr::AggregateFunction(call) if call.params.distinct);
            1 + aggregates.iter().filter(|(_, call)| is_distinct(call)).count()
        }
        Node::GroupSampleJoin { space, .. } | Node::CountCells { space, .. } => {
            1 + space.branches.iter().map(|branch| branch.members.len()).sum::<usize>()
        }
        Node::Sort(_) | Node::SortStop { .. } => 1,
        Node::RankJoin(_) | Node::Reservoir { .. } | Node::Engine { .. } => 2,
        Node::Restart => 3,
        _ => 0,
    }
}

impl Task {
    /// An empty reservation with a share. What it spills is shown at this node.
    pub(super) fn reserve(&self) -> Reservation {
        let memory = self.cx.statement.memory.clone();
        Reservation { memory, owner: Some(self.plan.clone()), has_share: true, size: 0, claimed: 0 }
    }
}

/// Bytes counted against the statement's limit, until it is dropped.
pub(super) struct Reservation {
    memory: Arc<Memory>,
    owner: Option<PlanRef>,
    has_share: bool,
    size: usize,
    /// The part of `size` that lies within its share.
    claimed: usize,
}

impl Reservation {
    /// An empty reservation of the same operator.
    pub fn another(&self) -> Self {
        Self { memory: self.memory.clone(), owner: self.owner.clone(), size: 0, claimed: 0, ..*self }
    }

    /// Like [`Memory::spare`], for the same operator.
    pub fn spare(&self) -> Self {
        let mut spare = self.another();
        spare.has_share = false;
        spare
    }

    pub fn size(&self) -> usize {
        self.size
    }

    /// The statement's limit.
    pub fn limit(&self) -> usize {
        self.memory.limit.bytes()
    }

    /// The size that it can always have, whatever others hold.
    pub fn share(&self) -> usize {
        self.share_in(&self.memory.ledger())
    }

    /// The size that it could have now.
    pub fn room(&self) -> usize {
        self.room_in(&self.memory.ledger())
    }

    #[must_use]
    pub fn try_grow(&mut self, bytes: usize) -> bool {
        self.try_resize(self.size.saturating_add(bytes))
    }

    #[must_use]
    pub fn try_resize(&mut self, size: usize) -> bool {
        self.set(size, false)
    }

    /// Grows for rows that cannot spill. `what` names them in the error.
    pub fn require(&mut self, bytes: usize, what: &str) -> Result<()> {
        if self.try_grow(bytes) { Ok(()) } else { Err(self.exceeded(what)) }
    }

    /// Shrinks, or grows even past the limit. The latter is for the few rows without which an operator
    /// could not go on.
    pub fn resize(&mut self, size: usize) {
        self.set(size, true);
    }

    pub fn exceeded(&self, what: &str) -> Error {
        let limit = self.memory.limit;
        let message = format!(
            "{what} cannot spill to disk, and memory_limit ({limit}) leaves too little room; \
             raise it with SET memory_limit"
        );
        Error::new(ErrorKind::ResourceLimit, message)
    }

    pub fn piece_bytes(&self) -> usize {
        (self.limit() / PIECES_IN_LIMIT).clamp(PIECE_BYTES.0, PIECE_BYTES.1)
    }

    /// How many rows make a piece, if `rows` of them have `bytes`.
    pub fn piece_rows(&self, bytes: usize, rows: usize) -> usize {
        (self.piece_bytes() / (bytes / rows.max(1) + PIECE_ROW_OVERHEAD)).clamp(1, BATCH_ROWS)
    }

    pub fn count_spilled(&self, bytes: usize) {
        self.memory.report.spilled_bytes.fetch_add(bytes as u64, Ordering::Relaxed);
        if let Some(owner) = &self.owner {
            owner.actual.count(SPILLED_BYTES, bytes as u64);
        }
    }

    fn share_in(&self, ledger: &Ledger) -> usize {
        if self.has_share { ledger.share } else { 0 }
    }

    fn room_in(&self, ledger: &Ledger) -> usize {
        let kept_for_others =
            ledger.promised.saturating_sub(ledger.claimed - self.claimed + self.share_in(ledger));
        self.limit().saturating_sub(ledger.used - self.size + kept_for_others)
    }

    fn set(&mut self, size: usize, forced: bool) -> bool {
        let mut ledger = self.memory.ledger();
        if !forced && size > self.size && size > self.room_in(&ledger) {
            return false;
        }
        let claimed = size.min(self.share_in(&ledger));
        ledger.used = ledger.used - self.size + size;
        ledger.claimed = ledger.claimed - self.claimed + claimed;
        self.memory.report.peak_memory.fetch_max(ledger.used as u64, Ordering::Relaxed);
        (self.size, self.claimed) = (size, claimed);
        true
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        if self.size > 0 {
            self.resize(0);
        }
    }
}
