-- The statements other than queries, and syntax that only the grammar's fuzzer starts from.
ATTACH 'sqlite://a.db' AS "a b";
DETACH DATABASE a;
SHOW TABLES FROM a;
SHOW HISTOGRAM a.b.c;
DESCRIBE (SELECT ?, ?);
EXPLAIN (ANALYZE TRUE, FORMAT JSON) SELECT $1 LIMIT $2, 3;
CREATE OR REPLACE VIEW v (a, b) AS SELECT 'é', E'\n' LIMIT FIRST 1;
CREATE VIEW IF NOT EXISTS `v` AS VALUES (U&'\0041', X'00', $t$ ; $t$);
DROP VIEW IF EXISTS v;
CREATE OR REPLACE FUNCTION f(a, b DECIMAL(9, 2), c ARRAY<INT[]>) RETURNS INT AS a + (SELECT b);
DROP FUNCTION IF EXISTS f;
SET SESSION pushdown TO -1.5;
RESET ALL;
ANALYZE TABLE a.b (c, d) WITH (histogram = 'r-acm', buckets = 7) AT SOURCE;
SELECT 1 /* a /* b */ c */ ; -- d
SELECT * FROM ((SELECT * FROM t) a JOIN (u) ON TRUE) PIVOT (sum(x) FOR y IN (1, 2)) FOR UPDATE;
WITH d AS (INSERT INTO t VALUES (1) RETURNING *) SELECT TOP 1 a.b[1:2].c, {d '1'} FROM JSON_TABLE(x, '$' COLUMNS (a INT PATH '$'));
COPY (SELECT 1) TO 'a.csv' (FORMAT csv);
