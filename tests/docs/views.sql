-- source eu on pg
CREATE TABLE orders (id int PRIMARY KEY, buyer int, price decimal(9, 2));
INSERT INTO orders VALUES (1, 1, 12.50), (2, 2, 99.00);

-- source us on lite
CREATE TABLE orders (id INTEGER PRIMARY KEY, buyer INTEGER, cents INTEGER);
INSERT INTO orders VALUES (3, 1, 4000);

-- source shop on lite
CREATE TABLE products (id INTEGER PRIMARY KEY, price DECIMAL(9, 2));
INSERT INTO products VALUES (1, 2.50), (2, 1.00);

-- source supplier on lite
CREATE TABLE articles (id INTEGER PRIMARY KEY, price INTEGER, unit TEXT);
INSERT INTO articles VALUES (1, 250, 'piece'), (2, 1200, 'dozen');

-- source bank
CREATE TABLE rates (currency char(3) PRIMARY KEY, rate decimal(9, 4));
