//! The limits of docs/maximums.md: statements under them work, and those past them are refused.

mod allowed;
mod fuzz;
mod refused;

#[path = "../../../grammar/tests/grammar/mutator.rs"]
mod mutator;

fn nested(open: &str, core: &str, close: &str, levels: usize) -> String {
    format!("{}{core}{}", open.repeat(levels), close.repeat(levels))
}

/// One item for each of the numbers 1 to `count`, which stands for `#`. `@` is the number before.
fn list(item: &str, separator: &str, count: usize) -> String {
    let numbered = |n: usize| item.replace('#', &n.to_string()).replace('@', &(n - 1).to_string());
    (1..=count).map(numbered).collect::<Vec<_>>().join(separator)
}

/// CTEs from `c0`, which has one column `x`, to `c{count}`. In `step`, `c@` is the one before.
fn chain(first: &str, step: &str, count: usize) -> String {
    let steps = list(&format!("c# AS ({step})"), ", ", count);
    format!("WITH c0 AS ({first}), {steps} SELECT max(x) FROM c{count}")
}
