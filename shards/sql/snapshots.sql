-- Tells the node that the calling statement has its snapshot, so that the node can leave the gate while it runs on.
-- INFO reaches the node at once, whatever client_min_messages is.
create or replace function kintsugi.signal_snapshot() returns boolean language plpgsql as $$
begin
    raise info 'the statement has its snapshot' using errcode = '00K01';
    return true;
end $$;
