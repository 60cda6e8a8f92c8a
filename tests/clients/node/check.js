// node-postgres: a pool, named statements, transactions, a cursor and paging.

const assert = require("node:assert/strict");
const { Pool } = require("pg");
const Cursor = require("pg-cursor");

const PAGE = "select customer_id, id, kintsugi.continuation($1) as key from orders order by total desc limit 30";

async function* pages(db) {
  let key = null;
  do {
    const { rows } = await db.query(PAGE, [key]);
    yield rows;
    key = rows.at(-1)?.key;
  } while (key);
}

async function pay(pool, customer) {
  const db = await pool.connect();
  await db.query("begin");
  const text = "update orders set status = $2, note = $3 where customer_id = $1 and id <= 2 returning note";
  const { rows } = await db.query({ name: "pay", text, values: [customer, "paid", { customer }] });
  assert.deepEqual(rows, [{ note: { customer } }, { note: { customer } }]);
  await db.query("insert into events (body) values ($1)", [`paid ${customer}`]);
  await db.query(customer % 2 ? "commit" : "rollback");
  db.release();
}

async function main() {
  const pool = new Pool({ max: 4 });
  const orders = [];
  for await (const page of pages(pool)) {
    orders.push(...page.map((row) => `${row.customer_id}/${row.id}`));
  }
  assert.deepEqual([orders.length, new Set(orders).size], [200, 200]);

  const customers = Array.from({ length: 20 }, (_, index) => index + 1);
  await Promise.all(customers.map((customer) => pay(pool, customer)));
  const counts = await pool.query("select count(*) from orders where status = 'paid'; select count(*) from events");
  assert.deepEqual([counts[0].rows, counts[1].rows], [[{ count: "20" }], [{ count: "10" }]]);

  const insert = "insert into customers select unnest($1::bigint[]), $2";
  await assert.rejects(pool.query(insert, [[21, 22, 23, 5], "twin"]), { code: "23505", table: "customers" });
  assert.equal((await pool.query(insert, [[21, 22, 23], "new"])).rowCount, 3);

  const db = await pool.connect();
  const cursor = db.query(new Cursor("select id::int from customers where id > $1 order by id", [3]));
  const chunks = [await cursor.read(15), await cursor.read(2)];
  await cursor.close();
  assert.deepEqual(chunks.flat().map((row) => row.id), customers.slice(3));
  assert.equal((await db.query("select from customers")).rowCount, 23);
  db.release();
  await pool.end();
}

main();
