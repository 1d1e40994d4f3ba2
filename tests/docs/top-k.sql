-- source eu on pg
CREATE TABLE orders (id int PRIMARY KEY, total int);
-- source us on my
CREATE TABLE orders (id int PRIMARY KEY, total int);
-- source asia on lite
CREATE TABLE orders (id int PRIMARY KEY, total int);
