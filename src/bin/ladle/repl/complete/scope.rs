//! The tables in sight at the cursor, read from a statement that may not parse yet.

use crate::lexer::{Kind, Token};
use crate::lookup::{is_reserved, same_name};

/// The text of the token that stands for the word being completed.
pub const CURSOR: &str = "";
/// Nothing deeper would parse.
const DEEPEST: usize = 128;

/// A token, or parentheses with all that is within them.
type Item<'t, 'a> = &'t [Token<'a>];

#[derive(Default)]
pub struct Scope {
    /// Those of the innermost query first.
    pub relations: Vec<Relation>,
    /// Each with its definition.
    pub ctes: Vec<(String, String)>,
    /// What the select list has named, if the cursor is past it.
    pub labels: Vec<String>,
    pub is_at_table: bool,
    pub is_in_cast: bool,
    pub is_in_select: bool,
}

pub struct Relation {
    /// Its alias, or else its name.
    pub label: Option<String>,
    pub origin: Origin,
}

pub enum Origin {
    /// A table or a view.
    Named(Vec<String>),
    /// A query that has the same columns.
    Query(String),
}

impl Scope {
    pub fn around(line: &str, statement: &[Token]) -> Self {
        let mut scope = Self::default();
        let mut block = Some(statement);
        for _ in 0..DEEPEST {
            block = block.and_then(|tokens| scope.enter(line, tokens));
        }
        scope
    }

    /// Adds what the block has, and gives the block within it that holds the cursor.
    fn enter<'t, 'a>(&mut self, line: &str, block: Item<'t, 'a>) -> Option<Item<'t, 'a>> {
        let items = items(block);
        self.read_ctes(line, &items);
        let mut branches = items.split(|item| item[0].is("UNION INTERSECT EXCEPT"));
        let branch = branches.find(|branch| branch.iter().any(|item| has_cursor(item)))?;
        let at = branch.iter().position(|item| has_cursor(item))?;

        let relations = self.relations_of(line, branch, self.is_at_table, 0);
        self.relations.splice(0..0, relations);
        self.is_at_table = relation_starts(branch, self.is_at_table).contains(&at);
        self.is_in_select |= branch[..at].iter().any(|item| item[0].is("SELECT"));
        if let Some(from) = branch[..at].iter().position(|item| item[0].is("FROM")) {
            let named = branch[..from].windows(2).filter(|pair| pair[0][0].is("AS"));
            self.labels.extend(named.filter_map(|pair| pair[1][0].name()));
        }
        let inner = inside(branch[at])?;
        self.is_in_cast = at > 0 && branch[at - 1][0].is("CAST TRY_CAST");
        Some(inner)
    }

    /// `name [(columns)] AS (query)`, up to the one that holds the cursor.
    fn read_ctes(&mut self, line: &str, items: &[Item]) {
        let list = items.iter().skip_while(|item| !item[0].is("WITH")).skip(1);
        let list: Vec<Item> = list
            .take_while(|item| !item[0].is("SELECT"))
            .filter(|item| !item[0].is("RECURSIVE"))
            .copied()
            .collect();
        for cte in
            list.split(|item| item[0].is(",")).take_while(|cte| !cte.iter().any(|item| has_cursor(item)))
        {
            if let [first, .., last] = cte
                && let Some(name) = first[0].name().filter(|_| inside(last).is_some())
            {
                self.ctes.push((name, text(line, cte).to_owned()));
            }
        }
    }

    fn relations_of(&self, line: &str, items: &[Item], is_in_from: bool, depth: usize) -> Vec<Relation> {
        let mut relations = Vec::new();
        for start in relation_starts(items, is_in_from).into_iter().filter(|start| !has_cursor(items[*start]))
        {
            let joined = inside(items[start])
                .filter(|inner| inner.first().is_some_and(|first| !first.is("SELECT WITH VALUES")));
            match joined {
                Some(inner) if depth < DEEPEST => {
                    relations.extend(self.relations_of(line, &self::items(inner), true, depth + 1));
                }
                _ => relations.extend(self.relation(line, &items[start..])),
            }
        }
        relations
    }

    /// `{name | function(...) | (query)} [[AS] alias [(columns)]]`
    fn relation(&self, line: &str, items: &[Item]) -> Option<Relation> {
        let is = |at: usize, words: &str| items.get(at).is_some_and(|item| item[0].is(words));
        let (mut path, mut at) = (Vec::new(), 0);
        while let Some(name) = items.get(at).and_then(|item| item[0].name()) {
            path.push(name);
            at += 1;
            if !is(at, ".") {
                break;
            }
            at += 1;
        }
        let is_named = !is(at, "(");
        at += usize::from(!is_named);
        at += usize::from(is(at, "AS"));
        let alias = items
            .get(at)
            .map(|item| item[0])
            .filter(|word| word.kind != Kind::Word || !is_reserved(word.text));
        let alias = alias.and_then(|word| word.name());
        at += usize::from(alias.is_some());
        let has_columns = alias.is_some() && is(at, "(");
        let whole = &items[..(at + usize::from(has_columns)).min(items.len())];
        if whole.is_empty() || whole.iter().any(|item| has_cursor(item)) {
            return None;
        }

        let label = alias.or_else(|| path.last().cloned());
        let is_cte = matches!(&path[..], [name] if self.ctes.iter().any(|(cte, _)| same_name(cte, name)));
        if is_named && !is_cte && !has_columns {
            return Some(Relation { label, origin: Origin::Named(path) });
        }
        let ctes: Vec<&str> = self.ctes.iter().map(|(_, definition)| definition.as_str()).collect();
        let recursive = if line.to_uppercase().contains("RECURSIVE") { "RECURSIVE " } else { "" };
        let with =
            if ctes.is_empty() { String::new() } else { format!("WITH {recursive}{} ", ctes.join(", ")) };
        Some(Relation { label, origin: Origin::Query(format!("{with}SELECT * FROM {}", text(line, whole))) })
    }
}

/// Where in `items` a table belongs.
fn relation_starts(items: &[Item], mut is_in_from: bool) -> Vec<usize> {
    let (mut starts, mut is_next, mut has_select) = (Vec::new(), is_in_from, false);
    for (at, item) in items.iter().enumerate() {
        let token = item[0];
        // The other kinds are in `extract(x FROM y)` and `IS DISTINCT FROM`.
        let is_from = token.is("FROM") && has_select && !items[at - 1][0].is("DISTINCT");
        if is_from || token.is("JOIN") {
            (is_in_from, is_next) = (true, true);
        } else if token.is("SELECT WITH VALUES WHERE GROUP HAVING WINDOW QUALIFY ORDER LIMIT") {
            (is_in_from, is_next) = (false, false);
            has_select |= token.is("SELECT");
        } else if token.is(",") {
            is_next = is_in_from;
        } else if !token.is("LATERAL") && std::mem::take(&mut is_next) {
            starts.push(at);
        }
    }
    starts
}

fn items<'t, 'a>(tokens: Item<'t, 'a>) -> Vec<Item<'t, 'a>> {
    let mut depth = 0_usize;
    let items = tokens.split_inclusive(|token| {
        depth = (depth + usize::from(token.is("("))).saturating_sub(usize::from(token.is(")")));
        depth == 0
    });
    items.collect()
}

/// What is within parentheses, of which the second may be missing.
fn inside<'t, 'a>(item: Item<'t, 'a>) -> Option<Item<'t, 'a>> {
    match item {
        [open, inner @ .., close] if open.is("(") && close.is(")") => Some(inner),
        [open, inner @ ..] if open.is("(") => Some(inner),
        _ => None,
    }
}

fn has_cursor(item: Item) -> bool {
    item.iter().any(|token| token.text == CURSOR)
}

fn text<'a>(line: &'a str, items: &[Item]) -> &'a str {
    let ends = items.first().zip(items.last().and_then(|item| item.last()));
    ends.map_or("", |(first, last)| &line[first[0].start..last.end()])
}
