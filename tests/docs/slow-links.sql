-- source guide on pg
CREATE TABLE places (id int PRIMARY KEY, name text);
-- source forum on lite
CREATE TABLE votes (place int);
