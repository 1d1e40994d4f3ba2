//! Random tables, and the statements that create and fill them at a source and in the oracle.

use std::collections::HashMap;

use rand::RngExt;
use rand::seq::{IndexedRandom, SliceRandom};

use super::types::{Kind, Type, quoted, types_of};
use super::{Random, pick};
use crate::support::SOURCES;

/// Rows arrive in this many parts, so that statistics and counts go stale in between.
pub const INSTALMENTS: usize = 3;

pub struct Schema {
    pub tables: Vec<Table>,
    /// Whether there are values near the ends of their types, with which arithmetic can overflow.
    pub has_extremes: bool,
    /// Whether the extremes include infinities and NaN.
    pub has_infinities: bool,
    /// Multiplies the numbers of rows and of distinct values, so that restarts and further key batches happen.
    pub scale: usize,
}

pub struct Table {
    pub source: &'static str,
    pub name: String,
    /// The first is `id`, whose values are distinct and not NULL, whether or not that is declared.
    pub columns: Vec<Column>,
    pub rows: usize,
    /// Whether queries read it through a view at its source.
    is_viewed: bool,
    constraints: Vec<String>,
    indexes: Vec<String>,
}

pub struct Column {
    pub name: String,
    pub of: Type,
    pub cells: Vec<Cell>,
    not_null: bool,
}

/// A value as the source stores it and as Ladle reads it. `None` is NULL.
#[derive(Clone)]
pub struct Cell {
    stored: Option<String>,
    pub read: Option<String>,
}

impl Schema {
    pub fn random(rng: &mut Random) -> Self {
        let (has_extremes, scale) = (rng.random_bool(0.45), pick(rng, &[1, 1, 7]));
        let has_infinities = has_extremes && rng.random_bool(0.5);
        let mut schema = Self { tables: Vec::new(), has_extremes, has_infinities, scale };
        for (number, source) in SOURCES.into_iter().cycle().take(9).enumerate() {
            let table = schema.table(source, format!("t{number}"), rng);
            schema.tables.push(table);
        }
        schema
    }

    fn table(&self, source: &'static str, name: String, rng: &mut Random) -> Table {
        let rows =
            pick(rng, &[0, 1, 6, 12, 12, 25, 25, 25, 25, 40, 40, 40, 40, 40, 60, 60, 60, 60, 200, 200]);
        let rows = if rows > 12 { rows * self.scale } else { rows };
        let has_room = |of: &Type| self.scale == 1 || !of.name.starts_with("tinyint");
        let types: Vec<_> = types_of(source).iter().copied().filter(has_room).collect();
        let whole: Vec<_> = types.iter().copied().filter(Type::is_whole).collect();
        let mut table = Table {
            source,
            name,
            columns: Vec::new(),
            rows,
            is_viewed: rng.random_bool(0.15),
            constraints: Vec::new(),
            indexes: Vec::new(),
        };
        let step = if rows < 80 { pick(rng, &[1, 1, 3]) } else { 1 };
        let ids = (1..=rows).map(|n| Cell::of((n * step).to_string())).collect();
        table.columns.push(Column { name: "id".into(), of: pick(rng, &whole), cells: ids, not_null: true });
        for name in ["a", "b", "c", "d", "e", "f"].into_iter().take(rng.random_range(3..=6)) {
            let of = pick(rng, if name == "a" { &whole } else { &types });
            let is_unique = of.kind != Kind::Boolean && rng.random_bool(0.15);
            table.columns.push(self.column(&table, name, of, is_unique, rng));
            if is_unique {
                table.constraints.push(format!("UNIQUE ({name})"));
            } else if rng.random_bool(0.5) {
                table.indexes.push(format!("{name}{}", pick(rng, &["", "", "", ", id"])));
            }
        }
        match rng.random_range(0..8) {
            0 => {}
            1 => table.constraints.push("UNIQUE (a, id)".into()),
            _ => table.constraints.push("PRIMARY KEY (id)".into()),
        }
        self.add_foreign_key(&mut table, rng);
        table
    }

    fn column(&self, table: &Table, name: &str, of: Type, is_unique: bool, rng: &mut Random) -> Column {
        let null_chance = pick(rng, &[0.0, 0.0, 0.1, 0.1, 0.5]);
        let not_null = null_chance == 0.0 && rng.random_bool(0.8);
        let (distinct, skew) = (pick(rng, &[4.0, 10.0, 10.0, 30.0, 60.0]), pick(rng, &[1, 1, 3]));
        let distinct = distinct * pick(rng, &[1, self.scale, self.scale]) as f64;
        let mut extremes = of.extremes.to_vec();
        if self.has_infinities && table.source == "pg" {
            extremes.extend(of.kind.infinities());
        }
        let can_be_negative = of.kind.is_number() && !of.is_unsigned() && rng.random_bool(0.3);
        let has_blanks = !is_unique && rng.random_bool(0.3);
        let mut order: Vec<_> = (0..table.rows).collect();
        order.shuffle(rng);
        let cell = |position| {
            let n = if is_unique { position } else { (rng.random::<f64>().powi(skew) * distinct) as usize };
            let mut value = if of.is_whole() { n.to_string() } else { of.kind.value(n, rng) };
            if can_be_negative && n > 0 && rng.random_bool(0.3) {
                value.insert(0, '-');
            }
            if self.has_extremes && !is_unique && rng.random_bool(0.1) {
                value = extremes.choose(rng).map_or(value, |extreme| extreme.to_string());
            }
            let blank = |stored: &str| Cell { stored: Some(stored.to_owned()), read: None };
            let is_blank = has_blanks && rng.random_bool(0.1);
            match (table.source, of.kind) {
                _ if rng.random_bool(null_chance) => Cell { stored: None, read: None },
                ("my", Kind::Date | Kind::Timestamp) if is_blank => {
                    blank(pick(rng, &["0000-00-00", "2020-01-00"]))
                }
                ("lite", kind) if is_blank && kind != Kind::Text => blank(""),
                ("lite", Kind::Timestamp) if rng.random_bool(0.3) => {
                    Cell { stored: Some(value.replace(' ', "T")), read: Some(value) }
                }
                ("lite", Kind::Boolean) if rng.random_bool(0.8) => {
                    Cell { stored: Some(u8::from(value == "true").to_string()), read: Some(value) }
                }
                _ if of.name.starts_with("char") => {
                    Cell { read: Some(value.trim_end_matches(' ').to_owned()), stored: Some(value) }
                }
                _ => Cell::of(value),
            }
        };
        Column { name: name.to_owned(), of, cells: order.into_iter().map(cell).collect(), not_null }
    }

    /// Only PostgreSQL's prove anything. They name rows of the parent's first instalment.
    fn add_foreign_key(&self, table: &mut Table, rng: &mut Random) {
        let is_parent = |parent: &&Table| {
            parent.source == "pg"
                && parent.rows >= 6
                && parent.constraints.iter().any(|constraint| constraint.starts_with("PRIMARY"))
        };
        let Some(parent) = self.tables.iter().find(is_parent).filter(|_| table.source == "pg") else {
            return;
        };
        let ids = &parent.columns[0].cells[parent.instalment(0)];
        let cells = (0..table.rows).map(|_| pick(rng, ids)).collect();
        table.columns.push(Column { name: "parent".into(), of: parent.columns[0].of, cells, not_null: true });
        table.constraints.push(format!("FOREIGN KEY (parent) REFERENCES {} (id)", parent.name));
    }
}

impl Column {
    /// The share of all pairs of rows in which this column equals `other`.
    pub fn selectivity(&self, other: &Self) -> f64 {
        fn values(column: &Column) -> impl Iterator<Item = &str> {
            column.cells.iter().flat_map(|cell| &cell.read).map(|value| value.trim_end_matches(" 00:00:00"))
        }
        let mut counts: HashMap<&str, usize> = HashMap::new();
        values(self).for_each(|value| *counts.entry(value).or_default() += 1);
        let pairs: usize = values(other).filter_map(|value| counts.get(value)).sum();
        pairs as f64 / (self.cells.len() * other.cells.len()).max(1) as f64
    }
}

impl Cell {
    fn of(value: String) -> Self {
        Self { stored: Some(value.clone()), read: Some(value) }
    }
}

impl Table {
    /// The name in a query, which is the same in the oracle.
    pub fn path(&self) -> String {
        format!("{}.{}{}", self.source, self.name, if self.is_viewed { "_view" } else { "" })
    }

    pub fn create(&self) -> String {
        let name = &self.name;
        let column = |column: &Column| {
            format!("{} {}{}", column.name, column.of.name, if column.not_null { " NOT NULL" } else { "" })
        };
        let parts: Vec<_> = self.columns.iter().map(column).chain(self.constraints.iter().cloned()).collect();
        let mut sql = format!("CREATE TABLE {name} ({});", parts.join(", "));
        for (number, columns) in self.indexes.iter().enumerate() {
            sql += &format!(" CREATE INDEX {name}_{number} ON {name} ({columns});");
        }
        sql + &self.view(name)
    }

    pub fn create_in_oracle(&self) -> String {
        let name = format!("{}.{}", self.source, self.name);
        let column = |column: &Column| format!("{} {}", column.name, column.of.kind.oracle_type());
        let columns: Vec<_> = self.columns.iter().map(column).collect();
        format!("CREATE TABLE {name} ({});{}", columns.join(", "), self.view(&name))
    }

    fn view(&self, table: &str) -> String {
        match self.is_viewed {
            true => format!(" CREATE VIEW {table}_view AS SELECT * FROM {table} WHERE id <> 3;"),
            false => String::new(),
        }
    }

    pub fn insert(&self, instalment: usize) -> Option<String> {
        self.insert_into(&self.name, instalment, |cell| &cell.stored)
    }

    pub fn insert_in_oracle(&self, instalment: usize) -> Option<String> {
        self.insert_into(&format!("{}.{}", self.source, self.name), instalment, |cell| &cell.read)
    }

    fn insert_into(&self, name: &str, part: usize, value: fn(&Cell) -> &Option<String>) -> Option<String> {
        let row = |row: usize| {
            let cell = |column: &Column| value(&column.cells[row]).as_deref().map_or("NULL".into(), quoted);
            format!("({})", self.columns.iter().map(cell).collect::<Vec<_>>().join(", "))
        };
        let rows: Vec<_> = self.instalment(part).map(row).collect();
        (!rows.is_empty()).then(|| format!("INSERT INTO {name} VALUES {};", rows.join(", ")))
    }

    fn instalment(&self, number: usize) -> std::ops::Range<usize> {
        let ends: [usize; INSTALMENTS + 1] = [0, self.rows / 4, self.rows * 3 / 4, self.rows];
        ends[number]..ends[number + 1]
    }
}
