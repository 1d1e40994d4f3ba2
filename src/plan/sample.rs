//! The cells that a sample of a join is drawn from. docs/sampling.md has the argument.

use super::ColumnId;

/// A set of cells in which every row of a result is exactly one cell.
#[derive(Debug, Clone)]
pub(crate) struct CellSpace {
    /// The cells of a UNION ALL are those of its branches, end to end.
    pub branches: Vec<Branch>,
    /// The estimated rows of the result.
    pub rows: f64,
    /// The most draws that are cheaper than the next way to the answer.
    pub draw_budget: f64,
    /// Whether to try exact counts before the fallback plan, when too few draws survive.
    pub retry_exact: bool,
}

/// One join tree.
#[derive(Debug, Clone)]
pub(crate) struct Branch {
    /// The root first, and every member after its parent.
    pub members: Vec<Member>,
    pub root_draw: RootDraw,
    /// The position among the node's inputs of the plan that drawn rows must pass: filters across
    /// tables, semi and anti joins, computed columns. It yields at most one row for each.
    pub sieve: usize,
    /// Numbers the rows that go through the sieve.
    pub draw_number: ColumnId,
}

/// One input of a join tree.
#[derive(Debug, Clone)]
pub(crate) struct Member {
    /// The position of its plan among the node's inputs. It is a scan unless it is `Loaded`.
    pub input: usize,
    /// `None` for the root.
    pub edge: Option<Edge>,
    pub weighting: Weighting,
    /// A weighting that allows no empty cell: `Exact` where the source can count, else `Loaded`.
    pub exact_weighting: Weighting,
}

#[derive(Debug, Clone)]
pub(crate) struct Edge {
    /// A position among the members.
    pub parent: usize,
    pub parent_key: Vec<ColumnId>,
    pub key: Vec<ColumnId>,
    /// Whether a parent row with no match is kept, as in a left join.
    pub optional: bool,
    /// The estimated rows per key.
    pub fanout: f64,
}

/// How the number of a member's rows under a key is bounded.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Weighting {
    /// At most one, by a key that the source enforces. The root, drawn by position, is such.
    Unique,
    /// Exact counts for the heavy keys and a counted ceiling for the rest.
    Counted,
    /// Exact counts for all keys, from the source.
    Exact,
    /// All its rows are read into the engine.
    Loaded,
}

/// How random rows of a `Unique` root are found.
#[derive(Debug, Clone)]
pub(crate) struct RootDraw {
    /// Integer keys and row ids to draw values of, best first.
    pub positions: Vec<ladle_adapters::Expr>,
    /// Whether a random filter at the source may stand in when the positions are too sparse.
    pub bernoulli: bool,
}

impl Branch {
    /// A member's own key, then the other columns that its children are joined on.
    pub fn key_columns(&self, member: usize) -> Vec<ColumnId> {
        let mut columns = self.members[member].edge.as_ref().map(|edge| edge.key.clone()).unwrap_or_default();
        for column in self.children(member).flat_map(|(_, edge)| &edge.parent_key) {
            if !columns.contains(column) {
                columns.push(*column);
            }
        }
        columns
    }

    pub fn children(&self, parent: usize) -> impl Iterator<Item = (usize, &Edge)> {
        let edges =
            self.members.iter().enumerate().filter_map(|(i, member)| Some((i, member.edge.as_ref()?)));
        edges.filter(move |(_, edge)| edge.parent == parent)
    }
}
