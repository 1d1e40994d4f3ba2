-- Each runs on PostgreSQL, and on Ladle with @a, @b and @c in three systems.

-- NOT IN and ALL are unknown where a NULL could match.
SELECT x FROM @a WHERE x NOT IN (SELECT x FROM @b);
SELECT x FROM @a WHERE x NOT IN (SELECT x FROM @c);
SELECT x FROM @a WHERE x NOT IN (SELECT x FROM @b WHERE x > 9);
SELECT x FROM @a WHERE x NOT IN (SELECT b.x FROM @b WHERE b.y = a.y);
SELECT x FROM @a WHERE 7 NOT IN (SELECT x FROM @b);
SELECT x, x IN (SELECT x FROM @b), x NOT IN (SELECT x FROM @c), x > ALL (SELECT y FROM @c) FROM @a;
SELECT x, y, (x, y) IN (SELECT x, y FROM @b) FROM @a;
SELECT x, y FROM @a WHERE (x, y) NOT IN (SELECT x, y FROM @c);
SELECT x, (x, y) IN ((1, 1), (3, NULL)), (x, y) < (1, 2), (x, y) >= (2, 0) FROM @a;
SELECT x IN (1, 2) AND x IN (3, 5), x NOT IN (1, NULL) FROM @a;

-- A count over no matches is 0.
SELECT x, (SELECT count(*) FROM @b WHERE b.x = a.x) FROM @a;
SELECT x FROM @a WHERE 0 IN (SELECT count(*) FROM @b WHERE b.x = a.x);
SELECT x FROM @a WHERE EXISTS (SELECT count(*) FROM @b WHERE b.x = a.x);
SELECT x, (SELECT count(*) FROM @b WHERE b.x = a.x HAVING count(*) < 2) FROM @a;
SELECT x, (SELECT coalesce(sum(b.y), -1) + a.y FROM @b WHERE b.x < a.x OR a.x IS NULL) FROM @a;
SELECT x, (SELECT c.y FROM @c WHERE c.x = a.x AND c.x < 3), (SELECT a.x + 1) FROM @a;
SELECT x, count(*), (SELECT max(c.y) FROM @c WHERE c.x = a.x) FROM @a GROUP BY x;
SELECT x + 1, sum(y) IN (SELECT x FROM @b) FROM @a GROUP BY x + 1 HAVING count(*) >= (SELECT min(x) FROM @c);
SELECT sum((SELECT count(*) FROM @b WHERE b.x = a.x)) FROM @a;
SELECT x FROM @a WHERE EXISTS (SELECT 1 FROM @b WHERE NOT EXISTS (SELECT 1 FROM @c WHERE c.x = a.x AND c.y = b.y));
SELECT EXISTS (SELECT 1 FROM @a), EXISTS (SELECT 1 FROM @a WHERE x > 9), (SELECT x FROM @a WHERE x > 9);
SELECT a.x, b.y FROM @a LEFT JOIN @b ON a.x = b.x AND b.y IN (SELECT x FROM @c WHERE x > 1);
SELECT a.x, q.y FROM @a, LATERAL (SELECT y FROM @b WHERE b.x = a.x ORDER BY y DESC LIMIT 1) q;

-- Set operations count copies, and NULLs match.
SELECT x, y FROM @a INTERSECT ALL SELECT x, y FROM @b;
SELECT x FROM @a INTERSECT ALL SELECT x FROM @b;
SELECT x FROM @a EXCEPT ALL SELECT x FROM @b;
SELECT x FROM @a EXCEPT SELECT x FROM @c;
SELECT x FROM @a UNION SELECT y FROM @b UNION ALL SELECT 2.5 UNION ALL SELECT NULL;
SELECT x, ((SELECT 1) EXCEPT (SELECT 2)) FROM @a WHERE x > ALL ((SELECT 1) UNION (SELECT 2));
SELECT count(*) FROM (SELECT x FROM @a UNION ALL SELECT x FROM @b) q;
SELECT x FROM @a UNION SELECT x FROM @b ORDER BY x DESC LIMIT 2;

-- Joins.
SELECT * FROM @a JOIN @b USING (x);
SELECT * FROM @a RIGHT JOIN @b USING (y);
SELECT x, a.x, c.x, b.y FROM @a FULL JOIN @c USING (x) LEFT JOIN @b USING (x);
SELECT * FROM @a NATURAL FULL JOIN @b;
SELECT * FROM @a FULL JOIN @b ON a.x = b.x WHERE b.y > 1;
SELECT * FROM @a LEFT JOIN (SELECT x, 7 AS k FROM @b) q ON a.x = q.x WHERE k IS NULL;
SELECT * FROM @a LEFT JOIN @b ON a.x = b.x AND a.y = 1 WHERE a.x < 3;
SELECT * FROM @a, @c, @b WHERE a.x = b.x AND b.y = c.x AND c.x IN (1, 2);
SELECT * FROM @a JOIN @b ON a.x IS NOT DISTINCT FROM b.x AND a.y = b.y;
SELECT * FROM @a, @b WHERE (a.x = b.x AND a.y = 1 AND b.y = 3) OR (a.x = b.x AND a.y = 0);
SELECT * FROM (@a JOIN @b USING (x)) j (p, q, r) WHERE j.r > 1;

-- Grouping and windows.
SELECT x, y, count(*), grouping(x, y) FROM @a GROUP BY ROLLUP (x, y);
SELECT * FROM (SELECT x, sum(y) FROM @a GROUP BY CUBE (x)) q WHERE x IS NULL;
SELECT x, y, count(*) FROM @a WHERE x > 9 GROUP BY GROUPING SETS ((x), (y), ());
SELECT * FROM (SELECT count(*) FROM @a) q WHERE 1 = 0;
SELECT 1 FROM @a HAVING 1 = 1;
SELECT x % 2 AS odd, count(DISTINCT y), sum(DISTINCT y), sum(y) FILTER (WHERE y > 1) FROM @a GROUP BY odd;
SELECT avg(x), avg(DISTINCT y), avg(x * 0.5) FROM @c WHERE x < 3;
SELECT string_agg(x::text, ',' ORDER BY x DESC), percentile_cont(0.5) WITHIN GROUP (ORDER BY x) FROM @c;
SELECT DISTINCT x / 2 FROM @a ORDER BY x / 2 LIMIT 2;
SELECT DISTINCT ON (x) x, y FROM @a ORDER BY x, y DESC;
SELECT x, sum(x) OVER w, rank() OVER (w), count(*) OVER (), lag(x, 1, -1) OVER w FROM @c WINDOW w AS (ORDER BY x, y);
SELECT x, sum(y) OVER (ORDER BY x, y ROWS BETWEEN 1 PRECEDING AND CURRENT ROW) FROM @c;
SELECT x, sum(x) OVER (ORDER BY x RANGE BETWEEN 1 PRECEDING AND 1 FOLLOWING), avg(x) OVER (PARTITION BY x) FROM @c;
SELECT x, sum(count(*)) OVER (ORDER BY x) FROM @a GROUP BY x;
SELECT * FROM (SELECT x, y, count(*) OVER (PARTITION BY x) FROM @a) q WHERE x = 1 AND y = 2;

-- CTEs and VALUES.
WITH a AS (SELECT x + 1 AS x FROM @a), u (v) AS (SELECT x FROM a) SELECT * FROM a JOIN u ON x = v;
WITH q AS (SELECT x, y FROM @c ORDER BY x, y LIMIT 3) SELECT p.x, r.y FROM q p, q r WHERE p.x > (SELECT min(x) FROM q);
WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 5) SELECT sum(i), count(*) FROM n;
WITH RECURSIVE r AS (SELECT x FROM @c WHERE x = 1 UNION SELECT c.y FROM r JOIN @c ON c.x = r.x) SELECT * FROM r;
WITH RECURSIVE q AS (SELECT 1 AS x UNION SELECT 2) SELECT * FROM q;
SELECT * FROM (VALUES (1, 'p'), (2.5, NULL)) v (n, s) WHERE n > 1;
SELECT * FROM (VALUES (1 + 1), ((SELECT max(x) FROM @c))) v;
SELECT g, x FROM generate_series(1, 3) g JOIN @c ON x = g;
SELECT x, e FROM @c, unnest(ARRAY[x, 9]) e;
SELECT unnest(ARRAY[1, 2]), x FROM @c;

-- Expressions.
SELECT CASE WHEN y <> 0 THEN x / y > 0 ELSE false END, CASE x WHEN 1 THEN 0.5 WHEN 2.5 THEN 1 ELSE x END FROM @a;
SELECT x FROM @a WHERE CAST(x * 0.4 AS decimal(5, 0)) = 1 OR NOT (x BETWEEN 1.5 AND 4);
SELECT -7 / 2, -7 % 2, mod(7, -2), 0.1 + 0.2 = 0.3, 7 / 2.0, nullif(x, 1), greatest(x, 2.5), abs(-x), -x FROM @c;
SELECT substring('ladle' FROM 2 FOR 3), trim(BOTH 'x' FROM 'xax'), position('d' IN 'ladle'), 'n' || 1, 'ladle'::varchar(2);
SELECT s, s LIKE p || '%' ESCAPE '/' FROM (VALUES ('a_b', 'a/_'), ('axb', 'a/_'), ('a\b', 'a\'), ('a/b', 'a//'), ('ab', NULL)) t(s, p);
SELECT 'a%' LIKE 'a!%' ESCAPE '!', 'ab' LIKE 'a!%' ESCAPE '!', 'AB' ILIKE 'a_', 'ab' NOT LIKE 'ab', 'ab' ~ '^a';
SELECT extract(year FROM DATE '2024-01-31' + INTERVAL '1' YEAR), DATE '2024-03-01' - DATE '2024-02-01', DATE '2024-01-31' + 1;
SELECT extract(hour FROM DATE '2024-01-31' + INTERVAL '26 hours'), sign(-2.5);
SELECT TIMESTAMP '9999-01-01 10:00:00' > DATE '9999-01-01', now() > '2020-01-01', current_date = now()::date;
SELECT round(2.345, 2), ceil(1.5), floor(-1.5), power(4.0, 0.5), x = ANY (ARRAY[1, 2]), (ARRAY[4, 5])[2] FROM @c;
SELECT (TIMESTAMP '2024-06-01 12:00:00' AT TIME ZONE 'Europe/Paris') = TIMESTAMPTZ '2024-06-01 10:00:00Z';
SELECT extract(hour FROM TIMESTAMPTZ '2024-06-01 10:00:00Z' AT TIME ZONE 'Europe/Paris');
SELECT coalesce(coalesce(coalesce(coalesce(coalesce(coalesce(coalesce(x, y + 0), y + 1), y + 2), y + 3), y + 4), y + 5), -1) FROM @a;
