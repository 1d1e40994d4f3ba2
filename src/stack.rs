//! Room on the stack for a deep statement, on whichever thread it runs.
//!
//! Binding, planning, polling and dropping all recurse over a statement, much of it in other crates. An
//! ordinary statement fits the thread's own stack. A deep one is given a larger one for each step.

use std::pin::Pin;
use std::task::{Context, Poll};

use futures::stream::{self, BoxStream};
use futures::{FutureExt, Stream, StreamExt};
use tokio::task::coop::unconstrained;

/// Frames are about eight times as large without optimization.
const KB: usize = if cfg!(debug_assertions) { 8 << 10 } else { 1 << 10 };
const BASE: usize = 64 * KB;
const PER_PLAN_LEVEL: usize = 8 * KB;
const PER_EXPRESSION_LEVEL: usize = 4 * KB;

/// Walking or dropping a plan takes this much less stack than planning or polling it.
const DROPS_PER_PLAN_LEVEL: usize = 16;
const LEAST_NEW_STACK: usize = 1024 * KB;

/// Each of DataFusion's operators spends one of a Tokio task's 128 turns on the way down, so a poll of a
/// deeper plan would never reach its leaves. Operators also yield by the clock.
const MOST_BUDGETED_LEVELS: usize = 48;

/// Stack for so many levels of operators and of expressions.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Room {
    plan: usize,
    expression: usize,
}

impl Room {
    pub fn for_levels(plan: usize, expression: usize) -> Self {
        Self { plan, expression }
    }

    /// For a step that makes room again before the next level, and only walks or drops those below it.
    pub fn for_one_level(self) -> Self {
        Self { plan: self.plan / DROPS_PER_PLAN_LEVEL + 1, ..self }
    }

    /// Enough for both.
    pub fn max(self, other: Self) -> Self {
        Self { plan: self.plan.max(other.plan), expression: self.expression.max(other.expression) }
    }

    /// A new stack is twice the size, so that the calls within `work` seldom need another.
    pub fn run<T>(self, work: impl FnOnce() -> T) -> T {
        let bytes = BASE + self.plan * PER_PLAN_LEVEL + self.expression * PER_EXPRESSION_LEVEL;
        stacker::maybe_grow(bytes, LEAST_NEW_STACK.max(2 * bytes), work)
    }

    /// For the stream of one node of the plan.
    pub fn around_operator<'a, S: Stream + Send + Unpin + 'a>(self, operator: S) -> BoxStream<'a, S::Item> {
        let mut operator = self.for_one_level().around(operator);
        if self.plan <= MOST_BUDGETED_LEVELS {
            return operator.boxed();
        }
        stream::poll_fn(move |context| unconstrained(operator.next()).poll_unpin(context)).boxed()
    }

    pub fn around<T>(self, inner: T) -> Roomy<T> {
        Roomy { room: self, inner: Some(inner) }
    }
}

/// A value that is polled and dropped with room.
pub(crate) struct Roomy<T> {
    room: Room,
    inner: Option<T>,
}

impl<T> Roomy<T> {
    pub fn room(&self) -> Room {
        self.room
    }

    pub fn into_inner(mut self) -> T {
        self.inner.take().expect("it is taken only at the end")
    }

    fn with<R>(&mut self, work: impl FnOnce(&mut T) -> R) -> R {
        self.room.run(|| work(self.inner.as_mut().expect("it is taken only at the end")))
    }
}

impl<T: Future + Unpin> Future for Roomy<T> {
    type Output = T::Output;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<T::Output> {
        self.with(|future| future.poll_unpin(context))
    }
}

impl<T: Stream + Unpin> Stream for Roomy<T> {
    type Item = T::Item;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<T::Item>> {
        self.with(|stream| stream.poll_next_unpin(context))
    }
}

impl<T> Drop for Roomy<T> {
    fn drop(&mut self) {
        if let Some(inner) = self.inner.take() {
            self.room.run(|| drop(inner));
        }
    }
}
