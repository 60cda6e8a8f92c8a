-- Keeps our own objects out of information_schema, from which tools take their lists of tables. A superuser sees all
-- that is there, so its views themselves have to leave them out.
do $$
declare
    view record;
begin
    for view in
        select c.oid::regclass as name, rtrim(pg_get_viewdef(c.oid), ';') as query,
            string_agg(format('coalesce(%I not in (''kintsugi'', ''kintsugi_ingest''), true)', attname), ' and ') as condition
        from pg_class c join pg_attribute on attrelid = c.oid
        where relnamespace = 'information_schema'::regnamespace and relkind = 'v'
            and attname ~ '^(schema_name|(table|constraint|specific|object|domain|sequence|trigger|udt)_schema)$'
            -- The others show ours only through these, or have none of ours to show.
            and relname !~ '^(_pg_|role_|foreign_|column_options|collation|transforms)'
        group by c.oid
    loop
        if view.query !~ 'kintsugi' then
            execute format('create or replace view %s as select * from (%s) unfiltered where %s',
                view.name, view.query, view.condition);
        end if;
    end loop;
end $$;
