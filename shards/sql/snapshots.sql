-- Tells the node that the calling statement has its snapshot, so that the node can leave the gate while it runs on.
-- INFO reaches the node at once, whatever client_min_messages is.
create or replace function kintsugi.signal_snapshot() returns boolean language plpgsql as $$
begin
    raise info 'the statement has its snapshot' using errcode = '00K01';
    return true;
end $$;

-- How far the shard's chain is known to have reached: a timeline, a segment and a redo row. A primary also has the
-- last topology that it has heard of. From these a log that is behind is found out and made whole.
create table if not exists kintsugi.watermark (
    is_only boolean primary key default true check (is_only),
    shard int not null,
    reached bigint[] not null,
    is_primary boolean not null,
    topology_version bigint not null default 0,
    topology text
);
