-- Keeps a transaction that changes many rows from running ahead of the log.
--
-- A server changes rows faster than it decodes them, and a commit waits until all earlier WAL is logged. Nothing outside
-- a backend can slow it down, so every table has a hidden trigger whose condition waits. It is never true, as the trigger
-- itself would run only when the statement has ended.

-- It is called for one row in 64. Its state is in two settings that end with the transaction.
create or replace function kintsugi.pace() returns boolean language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
    free_calls constant int := 8;
    ahead_bytes constant int := 1 << 20;
    -- A log that stands still for this long is away, or its decoding needs a lock of this very transaction.
    patience constant interval := '3 s';
    calls int := coalesce(nullif(current_setting('kintsugi.pace_calls', true), ''), '0');
    goal pg_lsn;
    logged pg_lsn;
    seen pg_lsn;
    since timestamptz;
begin
    if calls < free_calls then
        return set_config('kintsugi.pace_calls', (calls + 1)::text, true) is null;
    end if;
    -- Only what is flushed can be decoded.
    goal := pg_current_wal_flush_lsn();
    loop
        select confirmed_flush_lsn into logged from pg_get_replication_slots() where slot_name = 'kintsugi' and active;
        if logged is null or goal - logged <= ahead_bytes or logged::text = current_setting('kintsugi.pace_stuck', true) then
            return false;
        elsif logged is distinct from seen then
            seen := logged;
            since := clock_timestamp();
        elsif clock_timestamp() > since + patience then
            return set_config('kintsugi.pace_stuck', logged::text, true) is null;
        end if;
        perform pg_sleep(0.002);
    end loop;
end $$;

create or replace function kintsugi.never_fires() returns trigger language plpgsql as $$
begin
    return null;
end $$;

create or replace function kintsugi.adapt_pacing(target regclass) returns void language plpgsql as $$
declare
    enabled "char" := (select tgenabled from pg_trigger where (tgrelid, tgname) = (target, 'kintsugi_pace') and tgisinternal);
begin
    if enabled = 'O' then
        return;
    elsif enabled is not null then
        perform kintsugi.run_internal(format('drop trigger kintsugi_pace on %s', target));
    end if;
    -- PostgreSQL reads the condition anew for each statement, so it is short. random() would upset a client's setseed().
    perform kintsugi.run_internal(format('create trigger kintsugi_pace after insert or update or delete on %s for each row '
        'when (pg_lsn_hash(pg_current_wal_insert_lsn()) > 2080374784 and kintsugi.pace()) '
        'execute function kintsugi.never_fires()', target));
    update pg_trigger set tgisinternal = true where (tgrelid, tgname) = (target, 'kintsugi_pace');
end $$;
