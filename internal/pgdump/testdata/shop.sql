-- The archives beside this file were made from it, each with the pg_dump of its version:
--
--   createdb shop && psql -f shop.sql shop && pg_dump --format=custom --create shop > shop-18.dump
CREATE ROLE "The Owner";
CREATE SCHEMA "Odd; schema";
CREATE TABLE orders (id int PRIMARY KEY, note text DEFAULT 'a;b''c\');
ALTER TABLE orders OWNER TO "The Owner";
GRANT SELECT, INSERT ON orders TO PUBLIC;
COMMENT ON TABLE orders IS 'one; two';
INSERT INTO orders VALUES (1, 'first');
CREATE TABLE "Odd; schema"."größe ""x""" (id int REFERENCES orders);
ALTER TABLE "Odd; schema"."größe ""x""" REPLICA IDENTITY FULL;
CREATE VIEW notes AS SELECT note FROM orders;
CREATE RULE twice AS ON INSERT TO notes DO INSTEAD (INSERT INTO orders VALUES (2); INSERT INTO orders VALUES (3));
CREATE FUNCTION atomic() RETURNS int BEGIN ATOMIC SELECT 1; SELECT 2; END;
ALTER DATABASE shop SET work_mem = '8MB';
