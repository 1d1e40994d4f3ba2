-- source lite on lite
CREATE TABLE orders (qty INTEGER);
INSERT INTO orders VALUES (3), ('n/a');
