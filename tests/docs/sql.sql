-- source lite on lite
CREATE TABLE stock (qty INTEGER);
INSERT INTO stock VALUES (3), ('n/a');
