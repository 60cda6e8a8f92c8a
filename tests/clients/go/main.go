// Checks pgx: each of its query modes, batches, nested transactions, binary COPY and paging.
package main

import (
	"context"
	"errors"
	"log"
	"reflect"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
)

var ctx = context.Background()

type order struct {
	Customer int64
	ID       int32
	Key      *string
}

func pageThrough(db *pgx.Conn) (orders []order) {
	const sql = "select customer_id, id, kintsugi.continuation($1) from orders order by total desc limit 30"
	var key *string
	for {
		page := must(pgx.CollectRows(must(db.Query(ctx, sql, key)), pgx.RowToStructByPos[order]))
		orders = append(orders, page...)
		if len(page) == 0 || page[len(page)-1].Key == nil {
			return orders
		}
		key = page[len(page)-1].Key
	}
}

func check(db *pgx.Conn) {
	orders, seen := pageThrough(db), map[order]bool{}
	for _, found := range orders {
		seen[order{Customer: found.Customer, ID: found.ID}] = true
	}
	expect([]int{200, 200}, []int{len(orders), len(seen)})

	db.TypeMap().RegisterTypes(must(db.LoadTypes(ctx, []string{"status", "_status"})))
	tx := must(db.Begin(ctx))
	batch, history := &pgx.Batch{}, []string{"new", "paid"}
	for customer := 1; customer <= 20; customer++ {
		const sql = "update orders set history = $2 where customer_id = $1 and id = 1 returning history"
		batch.Queue(sql, customer, history).QueryRow(func(row pgx.Row) error {
			var stored []string
			expect(nil, row.Scan(&stored))
			expect(history, stored)
			return nil
		})
	}
	expect(nil, tx.SendBatch(ctx, batch).Close())

	customers := pgx.CopyFromSlice(100, func(index int) ([]any, error) { return []any{21 + index, "copied"}, nil })
	expect(int64(100), must(tx.CopyFrom(ctx, pgx.Identifier{"customers"}, []string{"id", "name"}, customers)))
	var refusal *pgconn.PgError
	failure := pgx.BeginFunc(ctx, tx, func(nested pgx.Tx) error {
		_, err := nested.Exec(ctx, "delete from customers where id > $1", 15)
		return err
	})
	expect(true, errors.As(failure, &refusal) && refusal.Code == "23503")
	expect(nil, tx.Commit(ctx))

	deleted := must(db.Exec(ctx, "delete from customers where name = $1", "copied"))
	expect(int64(100), deleted.RowsAffected())
}

func main() {
	log.SetFlags(log.Lshortfile)
	for _, mode := range []string{"cache_statement", "cache_describe", "describe_exec", "exec", "simple_protocol"} {
		log.Println(mode)
		db := must(pgx.Connect(ctx, "default_query_exec_mode="+mode))
		check(db)
		expect(nil, db.Close(ctx))
	}
}

func must[T any](value T, err error) T {
	expect(nil, err)
	return value
}

func expect(expected, found any) {
	if !reflect.DeepEqual(expected, found) {
		log.Panicf("expected %v, found %v", expected, found)
	}
}
