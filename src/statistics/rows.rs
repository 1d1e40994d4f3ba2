//! Reads columns of a table as values, in whatever way its adapter allows.

use std::collections::HashMap;

use arrow::datatypes::DataType;
use futures::TryStreamExt;
use ladle_adapters::{
    Expr, Output, ReadAs, Reader, ScalarFunction, SourceErrorKind, SourceQuery, SourceResult, Value,
};
use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};

use crate::catalog::Source;

/// Text is cut to this many characters, so that a column of documents costs no more than one of names.
pub(super) const TEXT_PREFIX: usize = 256;

/// Fixed, so that the same data gives the same statistics.
pub(super) fn seeded_rng() -> ChaCha8Rng {
    ChaCha8Rng::seed_from_u64(0x1ad1e)
}

/// Which rows of a result to keep.
#[derive(Debug, Clone, Copy)]
pub(super) enum Keep {
    /// All, unless there are more than this many: then reading stops.
    UpTo(usize),
    /// A random sample of this size.
    Reservoir(usize),
}

#[derive(Debug, Default)]
pub(super) struct Rows {
    /// How many rows were read, kept or not.
    pub seen: usize,
    /// The kept rows' values, by column. A column that cannot be read is left out.
    pub values: HashMap<usize, Vec<Value>>,
}

/// Runs `query` with these columns as further outputs.
pub(super) async fn read(
    source: &Source,
    reader: &mut dyn Reader,
    query: &SourceQuery,
    columns: &[usize],
    keep: Keep,
) -> SourceResult<Rows> {
    let unreadable = |result: &SourceResult<Rows>| {
        result.as_ref().is_err_and(|error| error.kind() == SourceErrorKind::UnreadableValue)
    };
    let together = read_together(source, reader, query, columns, keep).await;
    if !unreadable(&together) {
        return together;
    }
    // An adapter that only scans cannot skip a bad value, which must not cost the other columns theirs.
    let mut rows = read_together(source, reader, query, &[], keep).await?;
    for column in columns {
        let alone = read_together(source, reader, query, &[*column], keep).await;
        if !unreadable(&alone) {
            rows.values.extend(alone?.values);
        }
    }
    Ok(rows)
}

async fn read_together(
    source: &Source,
    reader: &mut dyn Reader,
    query: &SourceQuery,
    columns: &[usize],
    keep: Keep,
) -> SourceResult<Rows> {
    let mut full = query.clone();
    full.outputs.extend(columns.iter().map(|column| output(source, query, *column)));
    let mut kept = vec![Vec::new(); columns.len()];
    let (mut seen, mut rng) = (0, seeded_rng());
    let mut stream = reader.read(&full).await?;
    while let Some(batch) = stream.try_next().await? {
        for row in 0..batch.num_rows() {
            seen += 1;
            let slot = match keep {
                Keep::UpTo(most) if seen > most => return Ok(Rows { seen, values: HashMap::new() }),
                Keep::Reservoir(size) if seen > size => Some(rng.random_range(0..seen)).filter(|s| *s < size),
                _ => Some(seen - 1),
            };
            let Some(slot) = slot else { continue };
            for (values, array) in kept.iter_mut().zip(batch.columns().iter().skip(query.outputs.len())) {
                values.resize(values.len().max(slot + 1), None);
                values[slot] = Value::from_array(array, row).map(shortened);
            }
        }
    }
    let whole =
        |(column, values): (&usize, Vec<_>)| Some((*column, values.into_iter().collect::<Option<_>>()?));
    Ok(Rows { seen, values: columns.iter().zip(kept).filter_map(whole).collect() })
}

/// The cheapest and most forgiving way to read a column that the adapter accepts.
fn output(source: &Source, query: &SourceQuery, position: usize) -> Output {
    let column = &query.tables[0].columns[position];
    let plain = Output::from(Expr::Column { table: 0, column: position });
    let mut better = plain.clone();
    if column.loosely_typed {
        better.read_as = ReadAs::TypedOrNull;
    } else if column.data_type == DataType::Utf8 {
        let number = |n: usize| Expr::Literal { value: Value::Int(n as i128), data_type: DataType::Int64 };
        let arguments = vec![plain.expr.clone(), number(1), number(TEXT_PREFIX)];
        better.expr =
            Expr::Function { function: ScalarFunction::Substring, arguments, data_type: DataType::Utf8 };
    }
    let mut trial = SourceQuery::scan(query.tables[0].clone());
    trial.outputs = vec![better.clone()];
    if source.accepts(&trial) { better } else { plain }
}

fn shortened(value: Value) -> Value {
    match value {
        Value::Text(text) if text.len() > TEXT_PREFIX => {
            Value::Text(text.chars().take(TEXT_PREFIX).collect())
        }
        other => other,
    }
}
