-- What users see of the archive, and what they can ask of it.

create or replace function kintsugi.archive() returns void language plpgsql set search_path = pg_catalog, pg_temp as $$
begin
    perform kintsugi.require_superuser();
    perform kintsugi.request('{"call": "archive"}');
end $$;
comment on function kintsugi.archive is 'Takes images now, and drops the redo that retention no longer needs.';

create or replace view kintsugi.images as
select * from json_to_recordset(kintsugi.view_rows('images')) as (
    id uuid, shard text, state text, taken_at timestamptz, segment int, redo_row int8, rows int8, bytes int8,
    stored_bytes int8, store text, appeared int8, went int8);

create or replace view kintsugi.retention as
select * from json_to_recordset(kintsugi.view_rows('retention')) as (
    shard text, retained_since timestamptz, first_segment int, first_redo_row int8, images int,
    archived_at timestamptz, held_by text[]);

create or replace view kintsugi.rehearsals as
select * from json_to_recordset(kintsugi.view_rows('rehearsals')) as (
    shard text, proved_at timestamptz, seconds_since_proved float8, verified_at timestamptz, verify_problem text,
    loadable_image_at timestamptz, image_problem text);

grant select on kintsugi.images, kintsugi.retention, kintsugi.rehearsals to public;

-- The node fills a view before a statement that names it, and so before a call of the function of the same name.
create or replace view kintsugi.verify as
select item ->> 0 as shard, item ->> 1 as relation, item ->> 2 as key, item ->> 3 as problem, item ->> 4 as against,
    item ->> 5 as expected, item ->> 6 as found
from json_array_elements(kintsugi.view_rows('verify')) item;

create or replace function kintsugi.verify() returns setof kintsugi.verify language sql
set search_path = pg_catalog, pg_temp as $$ select * from kintsugi.verify $$;
comment on function kintsugi.verify is 'Compares the shards with the log; one row for each difference.';
