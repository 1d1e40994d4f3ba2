//! What the binder's plans look like, and where its errors point. Their rows are tested in tests/.

use datafusion::common::ScalarValue;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use ladle_grammar::Statement;
use tempfile::TempDir;

use super::nodes::as_node;
use super::*;
use crate::catalog::View;

const TABLES: &str = r##"
    CREATE TABLE t (id INTEGER PRIMARY KEY, Name text, price decimal(12, 2), day date, at datetime, free numeric);
    CREATE TABLE u (id int, t_id int, "a.b" text, "#1" int)"##;

/// Answers every subquery with NULL.
struct NoRows;

#[async_trait]
impl Evaluator for NoRows {
    async fn rows(&self, _: LogicalPlan, _: &Arc<SessionState>) -> Result<Vec<RecordBatch>> {
        Ok(Vec::new())
    }
}

/// The same tables as the sources `one` and `two`.
struct Sources {
    catalog: Catalog,
    _directory: TempDir,
}

impl Sources {
    async fn new(tables: &str) -> Self {
        let directory = TempDir::new().unwrap();
        let path = directory.path().join("tables.db");
        rusqlite::Connection::open(&path).unwrap().execute_batch(tables).unwrap();
        let catalog = Catalog::default();
        for name in ["one", "two"] {
            catalog
                .add_source(name, ladle_adapters::open(path.to_str().unwrap()).unwrap(), None, true)
                .await
                .unwrap();
        }
        Self { catalog, _directory: directory }
    }

    async fn optimize(&self, sql: &str, parameters: &[ScalarValue]) -> Result<Optimized> {
        let Ok(Statement::Query(query)) = ladle_grammar::parse(sql) else { panic!("{sql}") };
        bind(&self.catalog, &query, parameters).await?.optimize(&NoRows).await
    }

    async fn plan(&self, sql: &str) -> LogicalPlan {
        self.optimize(sql, &[]).await.unwrap_or_else(|error| panic!("{error}\n{sql}")).plan
    }

    /// The plan's filters, from the top down, each with the kind of node below it.
    async fn filters(&self, sql: &str) -> Vec<String> {
        let text = self.plan(sql).await.display_indent().to_string();
        let lines: Vec<_> = text.lines().map(str::trim).collect();
        let describe = |pair: &[&str]| {
            Some(format!("{} @ {}", pair[0].strip_prefix("Filter: ")?, pair[1].split(':').next()?))
        };
        lines.windows(2).filter_map(describe).collect()
    }

    async fn add_view(&self, name: &str, sql: &str) {
        let view = View { name: name.to_owned(), columns: Vec::new(), sql: sql.to_owned() };
        self.catalog.add_view(view, true).await.unwrap();
    }

    /// `^` marks the place to which the error must point.
    async fn assert_refused(&self, marked: &str, part: &str) {
        let Err(error) = self.optimize(&marked.replace('^', ""), &[]).await else { panic!("{marked} binds") };
        assert!(error.to_string().contains(part), "{marked}: {error}");
        let column = marked.find('^').map(|offset| offset as u64 + 1);
        assert_eq!(error.position().map(|position| position.column), column, "{marked}: {error}");
    }
}

fn find<T>(plan: &LogicalPlan, pick: impl Fn(&LogicalPlan) -> Option<T>) -> Vec<T> {
    let mut found = Vec::new();
    let visit = |node: &LogicalPlan| {
        found.extend(pick(node));
        Ok(TreeNodeRecursion::Continue)
    };
    plan.apply(visit).unwrap();
    found
}

#[tokio::test]
async fn result_columns_keep_their_spelling() {
    let sources = Sources::new(TABLES).await;
    for (sql, expected) in [
        ("SELECT NAME, name AS nAmE, (T.ID), id FROM ONE.T", "Name|nAmE|id|id"),
        (
            "SELECT COUNT(*), sum(id + 1), (SELECT 1 LIMIT FIRST 1) FROM one.t",
            "count(*)|sum(id + 1)|subquery",
        ),
        ("SELECT one.u.id, two.u.* FROM one.u, two.u", "id|id|t_id|a.b|#1"),
        ("SELECT * EXCLUDE (price, day, at, free) FROM one.t JOIN two.u USING (ID)", "id|Name|t_id|a.b|#1"),
        ("WITH T (K) AS (SELECT id FROM one.t) SELECT k, K FROM t", "K|K"),
        ("SELECT a, A FROM (SELECT 1 AS \"A\", 2 AS a) q", "a|A"),
    ] {
        let schema = sources.optimize(sql, &[]).await.unwrap().schema;
        assert_eq!(
            schema.fields().iter().map(|field| field.name().as_str()).collect::<Vec<_>>().join("|"),
            expected
        );
    }
    let schema = sources.optimize("SELECT free, free * 2, price FROM one.t", &[]).await.unwrap().schema;
    let is_free: Vec<_> =
        schema.fields().iter().map(|field| field.metadata().contains_key(FREE_SCALE)).collect();
    assert_eq!(is_free, [true, true, false]);
}

#[tokio::test]
async fn errors_name_their_cause_and_place() {
    let sources = Sources::new(TABLES).await;
    sources.add_view("ping", "SELECT * FROM pong").await;
    sources.add_view("pong", "SELECT * FROM ping").await;
    sources.add_view("peek", "SELECT * FROM secret").await;
    for (marked, part) in [
        ("SELECT 1 + ^nmae FROM one.t", "unknown column nmae; did you mean Name?"),
        ("SELECT ^x.id FROM one.t", "nothing in FROM is called x"),
        ("SELECT ^u.id FROM one.u, two.u", "one.u.id or two.u.id"),
        ("SELECT ^ab FROM (SELECT 1 AS \"Ab\", 2 AS \"aB\") q", "q.Ab or q.aB"),
        ("SELECT 1 FROM one.t JOIN ^one.nothing USING (id)", "nothing"),
        ("SELECT ^uper(name) FROM one.t", "unknown function uper; did you mean upper?"),
        ("SELECT ^sum(name) FROM one.t", "sum cannot take (text)"),
        ("SELECT ^sqrt(day) FROM one.t", "sqrt cannot take (date)"),
        ("SELECT 1 FROM one.t WHERE ^day > 'soon'", "cannot read 'soon' as date"),
        ("SELECT 1 FROM one.t WHERE ^name", "expected a condition"),
        ("SELECT 1 FROM one.t WHERE ^max(id) > 1", "not allowed in WHERE"),
        ("SELECT max(^sum(id)) FROM one.t", "not allowed in an aggregate"),
        ("SELECT id, ^t_id FROM one.u GROUP BY id", "t_id must be in GROUP BY"),
        ("SELECT id FROM one.t ORDER BY ^2", "no result column 2"),
        ("SELECT 1 LIMIT FIRST -^1", "a row count must be a whole number from 0, not -1"),
        ("SELECT 1 LIMIT SAMPLE ^50 * 3 PERCENT", "from 0 to 100, not 150"),
        ("SELECT 1 LIMIT SAMPLE 1 REPEATABLE (^'x')", "a seed"),
        ("SELECT (SELECT 1 LIMIT FIRST ^t.id) FROM one.t", "cannot refer to a column"),
        ("SELECT * FROM ^ping", "in view ping: in view pong: view ping is defined in terms of itself"),
        ("WITH secret AS (SELECT 1) SELECT * FROM ^peek", "in view peek"),
        ("SELECT $1", "takes 1 parameter, and was given 0"),
    ] {
        sources.assert_refused(marked, part).await;
    }
}

#[tokio::test]
async fn a_compared_column_stays_bare() {
    let sources = Sources::new(TABLES).await;
    for (condition, expected) in [
        ("2.5 < id", "t.id > Int64(2)"),
        ("id >= -2.5", "t.id >= Int64(-2)"),
        ("id IN (1, 2.0, '3')", "t.id IN ([Int64(1), Int64(2), Int64(3)])"),
        ("day < DATE '2024-01-31' + INTERVAL '1' MONTH", "t.day < Date32(\"2024-02-29\")"),
        ("NOT day >= '2024-01-31 10:00:00'", "t.day <= Date32(\"2024-01-31\")"),
        ("at = TIMESTAMPTZ '1970-01-01 01:00:01+01:00'", "t.at = TimestampMicrosecond(1000000, None)"),
    ] {
        let filters = sources.filters(&format!("SELECT 1 FROM one.t WHERE {condition}")).await;
        assert_eq!(filters, [format!("{expected} @ TableScan")]);
    }
    let rounding = sources.filters("SELECT 1 FROM one.t WHERE CAST(price + 0 AS int) = 1").await;
    assert!(rounding[0].starts_with("CAST("), "{rounding:?}");
}

#[tokio::test]
async fn filters_go_down_unless_that_changes_the_answer() {
    let sources = Sources::new(TABLES).await;
    assert_eq!(
        sources.filters("SELECT 1 FROM one.t LEFT JOIN two.u ON t.id = t_id WHERE t_id > 5").await,
        ["t.id > Int64(5) @ TableScan", "u.t_id > Int64(5) @ TableScan"]
    );
    for (sql, below) in [
        ("SELECT 1 FROM one.t JOIN two.u ON t.id = t_id WHERE random() < t.id", "Inner Join"),
        ("SELECT 1 FROM (SELECT DISTINCT id FROM one.t) q WHERE random() < 0.5", "Aggregate"),
        ("SELECT 1 FROM (SELECT random() AS r FROM one.t) q WHERE r BETWEEN 0.1 AND 0.2", "Projection"),
        ("SELECT 1 FROM one.t WHERE random() BETWEEN 0.1 AND 0.2", "Projection"),
        ("SELECT 1 FROM (SELECT id FROM one.t LIMIT SAMPLE 5) q WHERE id > 1", "Take"),
        ("SELECT 1 FROM one.t TABLESAMPLE BERNOULLI (5) WHERE id > 1", "Bernoulli"),
    ] {
        let filters = sources.filters(sql).await;
        assert!(matches!(&filters[..], [only] if only.ends_with(below)), "{sql}: {filters:?}");
        assert_eq!(
            sources.plan(sql).await.display_indent().to_string().matches("random()").count(),
            sql.matches("random()").count()
        );
    }
}

#[tokio::test]
async fn limits_take_parameters() {
    let sources = Sources::new(TABLES).await;
    let sql = "SELECT id FROM one.t LIMIT SAMPLE ? PERCENT REPEATABLE (?)";
    let plan = sources.optimize(sql, &[0.1f64.into(), 7i64.into()]).await.unwrap().plan;
    let takes = find(&plan, |node| as_node::<Take>(node).map(|take| (take.kind.clone(), take.amount)));
    assert_eq!(
        takes,
        [(TakeKind::Sample { seed: Some(7) }, Amount::Percent(Percent::parse("0.1").unwrap()))]
    );
}

#[tokio::test]
async fn only_a_repeated_cte_with_several_answers_is_shared() {
    let sources = Sources::new(TABLES).await;
    let shared = async |cte: &str, from: &str| {
        let plan = sources.plan(&format!("WITH c AS (SELECT * FROM one.t {cte}) SELECT {from}")).await;
        find(&plan, |node| as_node::<Shared>(node).cloned())
    };
    assert!(shared("LIMIT 5", "id FROM c").await.is_empty());
    assert!(shared("", "a.id FROM c a, c b").await.is_empty());
    let uses = shared("LIMIT 5", "a.id, b.name FROM c a, c b WHERE a.id > 1").await;
    assert_eq!((uses.len(), &uses[0]), (2, &uses[1]));
    assert_eq!(uses[0].input.schema().field_names(), ["t.id", "t.Name"]);
}

#[tokio::test]
async fn large_statements_bind_or_are_refused() {
    let sources = Sources::new(TABLES).await;
    let alternatives: Vec<_> = (0..1_000).map(|n| format!("id = {n}")).collect();
    sources.plan(&format!("SELECT 1 FROM one.t WHERE {}", alternatives.join(" OR "))).await;
    sources.plan(&format!("SELECT id{} FROM one.t", " + id".repeat(100))).await;
    sources.plan(&format!("SELECT {}id{} FROM one.t", "coalesce(".repeat(40), ", 1)".repeat(40))).await;
    sources.plan(&format!("SELECT * FROM {}one.t{}", "(SELECT * FROM ".repeat(50), ") q".repeat(50))).await;
    let doubling: String =
        (0..40).map(|n| format!(", c{} AS (SELECT 1 FROM c{n} a, c{n} b)", n + 1)).collect();
    let refused = sources.optimize(&format!("WITH c0 AS (SELECT 1){doubling} SELECT * FROM c40"), &[]).await;
    assert!(refused.is_err_and(|error| error.to_string().contains("too large")));
}

#[test]
fn a_percentage_is_exact() {
    let of = |percent: &str, rows| Percent::parse(percent).unwrap().of(rows);
    assert_eq!(
        [of("7", 100), of("0.07", 10_000), of("10", 11), of("0", 5), of("100", u64::MAX)],
        [7, 7, 2, 0, u64::MAX]
    );
    assert_eq!([of("33.333333333333333333333333", 3), of(&format!("0.{}1", "0".repeat(60)), 1)], [1, 1]);
    assert_eq!(Percent::parse("100.0000000000000000000001"), None);
    assert_eq!(Percent::from_scalar(&ScalarValue::Float64(Some(-0.5))), None);
    let eighth = Percent::parse("12.50").unwrap();
    assert_eq!(
        (eighth.to_string(), eighth.fraction(), Percent::parse("0").unwrap().to_string()),
        ("12.5".into(), 0.125, "0".into())
    );
}
