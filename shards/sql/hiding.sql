-- Keeps everything installed here out of users' dumps and schema comparisons.
--
-- Tools leave out the members of extensions, and pg_dump leaves out an extension that initdb made. A stock server
-- has no files for one of our own, so these objects join plpgsql, which they need anyway.
do $$
declare
    member record;
begin
    for member in
        select o.type, o.identity, id
        from (select 'pg_namespace'::regclass, 'kintsugi'::regnamespace::oid
            union all select 'pg_class', oid from pg_class
                where relnamespace = 'kintsugi'::regnamespace and relkind in ('r', 'v', 'S')
            union all select 'pg_type', 'kintsugi.token'::regtype
            union all select 'pg_proc', oid from pg_proc where pronamespace = 'kintsugi'::regnamespace
            union all select 'pg_event_trigger', oid from pg_event_trigger where starts_with(evtname, 'kintsugi_')
        ) ours (class, id), pg_identify_object(class, id, 0) o
        where not exists (select from pg_depend where (classid, objid, deptype) = (class, id, 'e'))
    loop
        -- Whatever default privileges users have set by the time of an upgrade.
        if (case member.type when 'function' then not has_function_privilege('public', member.id, 'execute')
            when 'type' then not has_type_privilege('public', member.id, 'usage') end)
        then
            execute format('grant all on %s %s to public', member.type, member.identity);
        end if;
        execute format('alter extension plpgsql add %s %s', member.type, member.identity);
    end loop;
    -- ALTER EXTENSION does not take a publication.
    insert into pg_depend select 'pg_publication'::regclass, p.oid, 0, 'pg_extension'::regclass, e.oid, 0, 'e'
    from pg_publication p, pg_extension e where pubname = 'kintsugi' and extname = 'plpgsql'
        and not exists (select from pg_depend where (classid, objid, deptype) = (p.tableoid, p.oid, 'e'));
end $$
