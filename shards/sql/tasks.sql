-- What users can do to the cluster's tasks.

create or replace function kintsugi.cancel_task(id bigint) returns void language plpgsql
set search_path = pg_catalog, pg_temp as $$
begin
    perform kintsugi.require_superuser(), kintsugi.require('the id', id is not null);
    if id < 0 then
        raise undefined_object using message = format('task %s does not exist', id);
    end if;
    perform kintsugi.request(jsonb_build_object('call', 'cancel_task', 'id', id));
end $$;
comment on function kintsugi.cancel_task is 'Stops a task at the next point where it safely can.';
