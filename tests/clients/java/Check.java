import java.sql.BatchUpdateException;
import java.sql.Connection;
import java.sql.DriverManager;
import java.sql.ResultSet;
import java.sql.SQLException;
import java.sql.Statement;
import java.util.ArrayList;
import java.util.HashSet;
import java.util.List;

/** JDBC: batches, generated keys, fetch sizes, savepoints, DatabaseMetaData and paging. */
public final class Check {
    private Check() {}

    public static void main(String[] arguments) throws SQLException {
        var url = "jdbc:postgresql://%s:%s/postgres?user=postgres".formatted(System.getenv("PGHOST"), System.getenv("PGPORT"));
        for (var options : List.of("", "&reWriteBatchedInserts=true&prepareThreshold=-1&autosave=always")) {
            try (var db = DriverManager.getConnection(url + options)) {
                var orders = pageThrough(db);
                expect(List.of(200, 200), List.of(orders.size(), new HashSet<>(orders).size()));
                describe(db);
                db.setAutoCommit(false);
                write(db);
                stream(db);
            }
        }
    }

    private static List<String> pageThrough(Connection db) throws SQLException {
        var orders = new ArrayList<String>();
        var sql = "select customer_id, id, kintsugi.continuation(?) from orders order by total desc limit 30";
        try (var page = db.prepareStatement(sql)) {
            String key = null;
            do {
                page.setString(1, key);
                key = null;
                try (var rows = page.executeQuery()) {
                    while (rows.next()) {
                        orders.add(rows.getLong(1) + "/" + rows.getInt(2));
                        key = rows.getString(3);
                    }
                }
            } while (key != null);
        }
        return orders;
    }

    private static void describe(Connection db) throws SQLException {
        var about = db.getMetaData();
        var tables = about.getTables(null, "public", "%", new String[] {"TABLE", "VIEW"});
        expect(List.of("customers", "events", "orders"), column(tables, "TABLE_NAME"));
        expect(List.of("int8", "text"), column(about.getColumns(null, "public", "customers", "%"), "TYPE_NAME"));
        expect(List.of("customer_id", "id"), column(about.getPrimaryKeys(null, "public", "orders"), "COLUMN_NAME"));
        expect(List.of("customers"), column(about.getImportedKeys(null, "public", "orders"), "PKTABLE_NAME"));
        // The driver looks these up by the OIDs that come with the rows, whichever shard they are from.
        try (var query = db.prepareStatement("select status from orders where customer_id = ?")) {
            for (int customer = 1; customer <= 8; customer++) {
                query.setInt(1, customer);
                var columns = query.executeQuery().getMetaData();
                expect("orders.status", columns.getTableName(1) + "." + columns.getColumnTypeName(1));
            }
        }
    }

    private static void write(Connection db) throws SQLException {
        try (var insert = db.prepareStatement("insert into events (body) values (?)", Statement.RETURN_GENERATED_KEYS)) {
            for (int number = 0; number < 50; number++) {
                insert.setString(1, "event " + number);
                insert.addBatch();
            }
            insert.executeBatch();
            expect(50, new HashSet<>(column(insert.getGeneratedKeys(), "id")).size());
        }
        try (var insert = db.prepareStatement("insert into customers values (?, 'batched')")) {
            for (long customer = 21; customer <= 320; customer++) {
                insert.setLong(1, customer);
                insert.addBatch();
            }
            expect(300, insert.executeBatch().length);
            var savepoint = db.setSavepoint();
            for (long customer : new long[] {400, 401, 402, 7, 403}) {
                insert.setLong(1, customer);
                insert.addBatch();
            }
            try {
                insert.executeBatch();
                throw new AssertionError("a duplicate was accepted");
            } catch (BatchUpdateException error) {
                expect("23505", error.getSQLState());
                db.rollback(savepoint);
            }
        }
        db.commit();
    }

    private static void stream(Connection db) throws SQLException {
        db.setTransactionIsolation(Connection.TRANSACTION_REPEATABLE_READ);
        try (var query = db.createStatement(); var delete = db.prepareStatement("delete from customers where id = ?")) {
            query.setFetchSize(16);
            var rows = query.executeQuery("select id from customers where name = 'batched' order by id");
            long next = 21;
            while (rows.next()) {
                expect(next++, rows.getLong(1));
                delete.setLong(1, rows.getLong(1));
                expect(1, delete.executeUpdate());
            }
            expect(321L, next);
        }
        db.commit();
    }

    private static List<String> column(ResultSet rows, String name) throws SQLException {
        var values = new ArrayList<String>();
        while (rows.next()) {
            values.add(rows.getString(name));
        }
        return values;
    }

    private static void expect(Object expected, Object found) {
        if (!expected.equals(found)) {
            throw new AssertionError("expected " + expected + ", found " + found);
        }
    }
}
