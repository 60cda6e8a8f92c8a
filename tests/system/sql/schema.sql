-- A library, for the cases in this folder and for the generated queries.
create type mood as enum ('sad', 'fine', 'glad');
create type spot as (x int, label text);
create domain short as varchar(6);
create table genres (id int primary key, name text not null, parent int, stamp timestamptz);
-- @reference genres
create table readers (id int primary key, name text not null, mood mood, genre int references genres, joined date,
  score real, notes json, tags text[], at spot, nick short);
-- @shard readers id
create table loans (reader bigint not null references readers on delete cascade, n int not null, book int, days smallint,
  fee numeric(8, 2), due timestamp, primary key (reader, n));
-- @shard loans reader
create table books (id int primary key, title text collate "en-US-x-icu", genre int, pages int, price numeric,
  length interval, code char(4), twice int generated always as (pages * 2) stored);
-- @shard books id
create table visits (reader int, branch varchar(8), minutes int);
-- @shard visits reader
create table branches (name varchar(8) primary key, floors int, opened date default current_date);
-- @shard branches name
create table rules (name text primary key, value int);
create view fees as select reader, sum(fee) total, count(*) loans from loans group by reader;
create view happy (who, called) as select id, name from readers where mood = 'glad';

insert into genres select g, 'genre ' || g, nullif(g / 2, 0) from generate_series(1, 7) g;
insert into readers
select g, (array['Ada', 'ben', 'Çem', 'dee', 'o''Neil'])[g % 5 + 1] || g % 7, (enum_range(null::mood))[g % 4 + 1], nullif(g % 7, 0),
  date '2020-01-01' + g * 11, nullif(g % 9, 0) / 4.0, json_build_object('k', g % 3), array['t' || g % 3, 'u' || g % 2],
  row(g % 4, 'a,"b')::spot, 'n' || g % 10
from generate_series(1, 60) g;
insert into loans
select g * 7 % 47 + 1, g, nullif(g * 13 % 45, 0), g % 21, nullif(g * 37 % 500, 111) / 10.0, timestamp '2024-01-01' + g * interval '31 hours'
from generate_series(1, 200) g;
insert into books (id, title, genre, pages, price, length, code)
select g, (array['alpha', 'Beta', 'étude', 'Zulu', null])[g % 5 + 1] || g % 4, nullif(g % 9, 0), g * 17 % 300, g % 6 * 2.5,
  g % 4 * interval '20 hours', 'c' || g % 3
from generate_series(1, 40) g;
insert into visits select nullif(g * 3 % 70, 0), (array['north', 'south', 'East', null])[g % 4 + 1], g % 11 from generate_series(1, 150) g;
insert into branches values ('north', 2, '2001-01-01'), ('south', 1, '2002-01-01'), ('East', 3, null), ('west', null, '2004-01-01');
insert into rules values ('max', 14), ('min', 2), ('vip', 8);
