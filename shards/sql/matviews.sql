-- Materialized views, whose rows decoding does not carry and whose query may need all the shards.
--
-- Their rows are on the home shard, and go through the journal after each refresh. Only REFRESH can write them, so
-- to give a view rows from elsewhere we exchange its query, for the length of one REFRESH, with that of a
-- stand-in that reads them: from a cursor that the node has opened, or from chunks.

create unlogged table if not exists kintsugi.staged_chunks (backend int not null, place bigint not null, chunk text not null,
    primary key (backend, place));

create or replace function kintsugi.stage_chunk(chunk text) returns void language sql set search_path = pg_catalog, pg_temp as $$
    insert into kintsugi.staged_chunks select pg_backend_pid(), coalesce(max(place), 0) + 1, stage_chunk.chunk
    from kintsugi.staged_chunks where backend = pg_backend_pid()
$$;

create or replace function kintsugi.drop_staged_chunks() returns void language sql
as $$ delete from kintsugi.staged_chunks where backend = pg_backend_pid() $$;

create or replace function kintsugi.staged_chunk(wanted bigint) returns text language plpgsql
security definer set search_path = pg_catalog, pg_temp as $$
begin
    if not kintsugi.is_redirecting() then
        raise insufficient_privilege using message = 'only the node may call this function';
    end if;
    return (select chunk from kintsugi.staged_chunks where (backend, place) = (pg_backend_pid(), wanted));
end $$;

-- It has the rights of the view's owner, as a domain's check runs when a row is read from text.
create or replace function kintsugi.staged_rows(shape anyelement) returns setof anyelement language plpgsql as $$
declare
    place bigint := 1;
    chunk text;
    line text;
    item alias for $0;
begin
    loop
        chunk := kintsugi.staged_chunk(place);
        exit when chunk is null;
        foreach line in array chunk::text[] loop
            item := line;
            return next item;
        end loop;
        place := place + 1;
    end loop;
end $$;

create or replace function kintsugi.cursor_rows(shape anyelement) returns setof anyelement language plpgsql as $$
declare
    source pg_catalog.refcursor := 'kintsugi_view';
    item alias for $0;
begin
    loop
        fetch source into item;
        exit when not found;
        return next item;
    end loop;
end $$;

create or replace function kintsugi.stand_in() returns text language sql return 'kintsugi.stand_in_' || pg_backend_pid();

create or replace function kintsugi.exchange_queries(target regclass) returns void language plpgsql as $$
declare
    pair oid[] := array[target, kintsugi.stand_in()::regclass];
begin
    -- The update makes this backend read the query again, and a concurrent exchange wait.
    update pg_class set relhasrules = true where oid = any (pair);
    update pg_rewrite ours set ev_action = theirs.ev_action from pg_rewrite theirs
    where ours.ev_class = any (pair) and theirs.ev_class = any (pair) and ours.oid <> theirs.oid;
    update pg_class set relhasrules = true where oid = any (pair);
end $$;

create or replace function kintsugi.redirect(target regclass, reader name) returns void language plpgsql as $$
begin
    execute format('select from pg_class where oid = %s for update', target::oid);
    perform kintsugi.run_internal(
        format('create view %s as select * from kintsugi.%I(null::%s)', kintsugi.stand_in(), reader, target));
    perform kintsugi.exchange_queries(target);
end $$;

create or replace function kintsugi.is_redirecting() returns boolean language sql
return to_regclass(kintsugi.stand_in()) is not null;

create or replace function kintsugi.end_redirect(target regclass) returns void language plpgsql as $$
begin
    if kintsugi.is_redirecting() then
        perform kintsugi.exchange_queries(target);
        perform kintsugi.run_internal('drop view ' || kintsugi.stand_in());
    end if;
end $$;

-- Replaces a view's rows with the staged ones, or leaves it unpopulated.
create or replace function kintsugi.load_view(target regclass, populated boolean) returns void language plpgsql
set search_path = pg_catalog, pg_temp as $$
declare
    around record := kintsugi.suspension(target, '{}');
begin
    perform kintsugi.adapt_values(array[target::oid]);
    execute coalesce(around.before, '');
    perform kintsugi.redirect(target, 'staged_rows');
    perform kintsugi.run_under(kintsugi.path_for(target), 'change', format('select kintsugi.run_internal(%L)',
        format('refresh materialized view %s %s', target, case when not populated then 'with no data' end)));
    perform kintsugi.end_redirect(target);
    execute coalesce(around.after, '');
    perform kintsugi.drop_staged_chunks();
end $$;

create or replace function kintsugi.journal_view(target regclass) returns void language plpgsql
set search_path = pg_catalog, pg_temp as $$
declare
    populated boolean := (select relispopulated from pg_class where oid = target);
    source refcursor := case when populated then kintsugi.open_rows(target) end;
begin
    while populated loop
        perform kintsugi.order_replay('run', format('select kintsugi.stage_chunk(%L)', chunk))
        from kintsugi.next_chunks(source);
        exit when not found;
    end loop;
    perform kintsugi.order_replay('run', format('select kintsugi.load_view(%L, %L)', target, populated));
end $$;

-- For moving the home role: the rows in some of a view's pages, as one chunk.
create or replace function kintsugi.view_chunk(target regclass, first_page bigint, pages bigint) returns text
language plpgsql as $$
begin
    return kintsugi.ask_on(target, format('select pg_catalog.textin(pg_catalog.array_out(pg_catalog.array_agg('
        'pg_catalog.textin(pg_catalog.record_out(t.*))))) from %s t '
        'where ctid operator(pg_catalog.>=) ''(%s,0)'' and ctid operator(pg_catalog.<) ''(%s,0)''',
        target, first_page, first_page + pages));
end $$;

select kintsugi.use_exact_text('{staged_rows, view_chunk}');

-- The query of a view that the caller may refresh. No row if REFRESH is going to raise an error of its own.
create or replace function kintsugi.view_source(name text) returns table (view oid, query text, is_owner boolean)
language sql stable begin atomic
    select oid, rtrim(pg_get_viewdef(oid), ';'), pg_get_userbyid(relowner) = current_user
    from pg_class where oid = to_regclass(name) and relkind = 'm' and pg_has_role(relowner, 'usage');
end;

-- Makes the REFRESH that follows read the cursor kintsugi_view.
create or replace function kintsugi.redirect_to_cursor(token text, target oid) returns void language plpgsql
security definer set search_path = pg_catalog, pg_temp as $$
begin
    perform kintsugi.authorize(token);
    perform kintsugi.redirect(target, 'cursor_rows');
end $$;
