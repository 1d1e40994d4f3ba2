-- source shop on pg
CREATE TABLE reviews AS SELECT n % 97 AS product FROM generate_series(1, 1000) n;
