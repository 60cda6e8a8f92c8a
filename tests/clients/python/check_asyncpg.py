"""asyncpg: everything prepared and binary, with types that it looks up by OID."""

import asyncio

import asyncpg

PAGE = "select customer_id, id, kintsugi.continuation($1) as key from orders limit 30"


async def pages(db):
    key = None
    while page := await db.fetch(PAGE, key):
        yield page
        if (key := page[-1]["key"]) is None:
            return


async def pay(pool, customer):
    async with pool.acquire() as db, db.transaction():
        sql = "update orders set status = $2, history = $3 where customer_id = $1 and id = 1 returning status, history"
        assert tuple(await db.fetchrow(sql, customer, "paid", ["new", "paid"])) == ("paid", ["new", "paid"])
        await db.execute("insert into events (body) values ($1)", f"paid {customer}")


async def main():
    async with asyncpg.create_pool(min_size=1, max_size=4) as pool, pool.acquire() as db:
        rows = [tuple(row)[:2] async for page in pages(db) for row in page]
        assert len(set(rows)) == len(rows) == 200

        await asyncio.gather(*(pay(pool, customer) for customer in range(1, 21)))
        paid = await db.fetch("select history from orders where status = any($1)", ["paid"])
        assert [row["history"] for row in paid] == [["new", "paid"]] * 20
        assert await db.fetchval("select count(distinct id) from events") == 20

        try:
            await db.executemany("insert into customers values ($1, 'new')", [(n,) for n in [*range(21, 40), 1]])
            raise AssertionError("a duplicate was accepted")
        except asyncpg.UniqueViolationError:
            assert await db.fetchval("select count(*) from customers") == 20

        records = [(customer, 11, 5, ["new"]) for customer in range(1, 21)]
        columns = ["customer_id", "id", "total", "history"]
        assert await db.copy_records_to_table("orders", records=records, columns=columns) == "COPY 20"

        async with db.transaction(isolation="repeatable_read", readonly=True):
            cursor = db.cursor("select customer_id from orders where id = $1 order by 1", 11, prefetch=3)
            assert [row[0] async for row in cursor] == list(range(1, 21))

        # A cached statement outlives a change of its table.
        assert len(await db.fetchrow("select * from customers where id = $1", 2)) == 2
        await db.execute("alter table customers add column rank int")
        for customer in range(1, 9):
            assert len(await db.fetchrow("select * from customers where id = $1", customer)) == 3


asyncio.run(main())
