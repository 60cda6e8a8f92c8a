//! What each isolation level promises, through a node that does not lead and across moves.

use kintsugi_tests::{Cluster, Db, Log, until};

use crate::fixtures::with_acct;

const WAITS_FOR_A_LOCK: &str = "select count(*) from pg_stat_activity where wait_event_type = 'Lock'";

/// A leader, a follower, and a row of `acct` on each of `s1` and `s2`.
struct Scene {
    leader: Cluster,
    follower: Cluster,
    one: i64,
    two: i64,
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn each_level_keeps_its_promise_through_any_node() {
    let (leader, one, two) = with_acct(Log::Cassandra).await;
    let scene = Scene { follower: leader.another_node().await, leader, one, two };
    let setup = format!(
        "insert into acct values ({one}, '', 0), ({two}, '', 0)
         create table colours (name text primary key)
         select kintsugi.reference_table('colours')"
    );
    scene.leader.connect().await.script(&setup).await;
    scene.no_statement_sees_half_a_commit().await;
    scene.a_blocked_write_does_not_hold_up_commits().await;
    scene.a_failed_commit_prepared_is_awaited().await;
    scene.no_command_takes_a_snapshot_on_some_shards_only().await;
    scene.repeatable_read_is_one_snapshot_across_moves().await;
    scene.serializable_finds_write_skew_and_refuses_two_shards().await;
    scene.serializable_holds_across_moves().await;
    scene.deadlocks_have_one_victim().await;
}

impl Scene {
    async fn sessions(&self) -> (Db, Db) {
        (self.leader.connect().await, self.follower.connect().await)
    }

    async fn move_key(&self, key: i64, shard: &str) {
        let sql = format!("select kintsugi.move_partitions(array[kintsugi.partition_of({key})], '{shard}')");
        self.leader.connect().await.run(&sql).await;
    }

    fn insert_pair(&self, one: i64, two: i64) -> String {
        format!("insert into acct values ({one}, 'new', 1), ({two}, 'new', 1)")
    }

    async fn no_statement_sees_half_a_commit(&self) {
        let ([_, one], [_, two]) = (self.leader.keys_on("s1").await, self.leader.keys_on("s2").await);
        for (writing, reading) in [(&self.leader, &self.follower), (&self.follower, &self.leader)] {
            let held = writing.hold("commit-decided");
            let committing = writing.connect().await.spawn(&self.insert_pair(one, two));
            held.reached().await;
            let mut statements = Vec::new();
            for sql in [
                "select k from acct where grp = 'new'",
                "select a.k from acct a join acct b on a.n = b.n and a.k <> b.k where a.grp = 'new'",
                "copy (select k from acct where grp = 'new') to stdout",
                "select k from acct where grp = 'new' for key share",
                "update acct set n = 1 where grp = 'new' returning k",
                "begin isolation level repeatable read; select k from acct where grp = 'new'; commit",
            ] {
                statements.push((sql, reading.connect().await.spawn(sql)));
            }
            // Work on one partition does not wait for the gate.
            let mut db = reading.connect().await;
            for key in [self.one, self.two].repeat(20) {
                db.script(&format!("update acct set n = 0 where k = {key} \n select from acct where k = {key}")).await;
            }
            assert_eq!(statements.iter().find(|(_, answer)| answer.is_finished()).map(|(sql, _)| sql), None);
            held.release();
            committing.await.unwrap().unwrap();
            for (sql, answer) in statements {
                assert_eq!(answer.await.unwrap().unwrap().rows.len(), 2, "{sql}");
            }
            assert_eq!(db.run("delete from acct where grp = 'new'").await.tags, ["DELETE 2"]);
        }
    }

    /// It has its snapshots, and so is out of the gate that the holder of the row needs.
    async fn a_blocked_write_does_not_hold_up_commits(&self) {
        let (mut holder, blocked) = self.sessions().await;
        holder.script("begin \n update acct set n = n + 1").await;
        let update = blocked.spawn("update acct set n = n - 1 returning n");
        self.leader.wait_on_shard("s2", WAITS_FOR_A_LOCK, "1").await;
        holder.run("commit").await;
        assert_eq!(update.await.unwrap().unwrap().lines(), ["0"; 2]);
    }

    /// Another session on the participant is finishing the transaction, and waits for the log to do so.
    async fn a_failed_commit_prepared_is_awaited(&self) {
        let decided = self.follower.hold("commit-decided");
        let committing = self.follower.connect().await.spawn("update acct set grp = 'awaited'");
        decided.reached().await;
        let mut rival = self.leader.shard("s2").await;
        let gid = rival.value("select gid from pg_prepared_xacts").await;
        let unlogged = [&self.leader, &self.follower].map(|node| node.hold("ship-before-append"));
        rival.run("set synchronous_commit = on").await;
        let finishing = rival.spawn(&format!("commit prepared '{gid}'"));
        let waiting =
            "select count(*) from pg_stat_activity where wait_event = 'SyncRep' and query like 'commit prep%'";
        self.leader.wait_on_shard("s2", waiting, "1").await;
        decided.release();
        let logs = self.leader.server("s2").data_directory().ancestors().nth(2).unwrap().join("logs/s2.log");
        until("COMMIT PREPARED to fail", || std::fs::read_to_string(&logs).unwrap().contains("is busy")).await;
        let read = self.leader.connect().await.spawn("select grp from acct");
        self.leader.wait_on_shard("s2", "select count(*) from acct where grp = 'awaited'", "0").await;
        assert!(!committing.is_finished(), "the client was answered before its commit showed on every shard");
        drop(unlogged);
        assert_eq!(committing.await.unwrap().unwrap().tags, ["UPDATE 2"]);
        assert_eq!(read.await.unwrap().unwrap().lines(), ["awaited"; 2]);
        finishing.await.unwrap().unwrap();
    }

    async fn no_command_takes_a_snapshot_on_some_shards_only(&self) {
        let mut writer = self.leader.connect().await;
        let url = format!("{}?application_name=reader", self.follower.url());
        let (reader, connection) = tokio_postgres::connect(&url, tokio_postgres::NoTls).await.unwrap();
        tokio::spawn(connection);
        for commands in ["reset all", "analyze colours", "lock colours; set local work_mem = '5MB'; lock colours"] {
            reader.batch_execute(&format!("begin isolation level repeatable read; {commands}")).await.unwrap();
            writer.run("update acct set n = n + 1").await;
            let values = reader.query_one("select count(distinct n) from acct", &[]).await.unwrap();
            assert_eq!(values.get::<_, i64>(0), 1, "{commands}");
            reader.batch_execute("rollback").await.unwrap();
        }
        writer.run("update acct set n = 0").await;
    }

    async fn repeatable_read_is_one_snapshot_across_moves(&self) {
        let ((mut writer, mut reader), Self { one, two, .. }) = (self.sessions().await, self);
        reader.script(&format!("begin isolation level repeatable read \n select from acct where k = {one}")).await;
        // It has not touched s2, whose row changes, leaves and comes back.
        for shard in ["s1", "s2"] {
            writer.run("update acct set n = n + 1").await;
            self.move_key(*two, shard).await;
            assert_eq!(reader.value(&format!("select n from acct where k = {two}")).await, "0");
            assert_eq!(reader.value("select count(*), sum(n) from acct").await, "2|0");
        }
        assert_eq!(reader.error(&format!("update acct set n = 9 where k = {two}")).await.code(), "40001");

        // A snapshot that is taken while both shards have the row.
        let held = self.leader.hold("move-copied");
        let snapshot = async {
            held.reached().await;
            reader.script("rollback \n begin isolation level repeatable read \n select 1").await;
            held.release();
        };
        tokio::join!(self.move_key(*two, "s1"), snapshot);
        assert_eq!(reader.value("select count(*), sum(n) from acct").await, "2|4");
        reader.script(&format!("update acct set n = 0 where k = {one} \n commit")).await;
        self.move_key(*two, "s2").await;
        writer.run("update acct set n = 0").await;
    }

    async fn serializable_finds_write_skew_and_refuses_two_shards(&self) {
        let ((mut left, mut right), Self { one, two, .. }) = (self.sessions().await, self);
        let [_, other] = self.leader.keys_on("s2").await;
        left.run(&format!("insert into acct values ({other}, '', 0)")).await;
        for (db, key) in [(&mut left, *two), (&mut right, other)] {
            db.run("begin isolation level serializable").await;
            assert_eq!(db.value(&format!("select sum(n) from acct where k in ({two}, {other})")).await, "0");
            db.run(&format!("update acct set n = 1 where k = {key}")).await;
        }
        left.run("commit").await;
        assert_eq!(right.error("commit").await.code(), "40001");
        left.run(&format!("update acct set n = 0; delete from acct where k = {other}")).await;

        right.run("set default_transaction_isolation = serializable").await;
        for sql in [
            "select sum(n) from acct",
            "update acct set n = 5",
            "insert into colours values ('gold')",
            &format!("select from acct where k = {one}; select from acct where k = {two}"),
        ] {
            let error = right.error(sql).await;
            assert!(error.code() == "0A000" && error.field(b'H').is_some(), "{sql}: {error}");
        }
        assert_eq!(right.value(&format!("select n from acct where k = {two}")).await, "0");
    }

    async fn serializable_holds_across_moves(&self) {
        let ((mut other, mut db), Self { one, two, .. }) = (self.sessions().await, self);
        let [_, stays] = self.leader.keys_on("s2").await;
        let begin = format!("begin isolation level serializable \n select from acct where k = {stays}");

        // Its snapshot on s2 lacks a row that arrives later.
        db.script(&begin).await;
        self.move_key(*one, "s2").await;
        assert_eq!(db.error(&format!("select n from acct where k = {one}")).await.code(), "40001");
        db.run("rollback").await;

        // And it still has one that has left.
        db.script(&begin).await;
        self.move_key(*one, "s1").await;
        assert_eq!(db.value(&format!("select count(*) from acct where k in ({one}, {two})")).await, "2");
        db.run("commit").await;

        // While a row is away, its writers are out of sight of s2's conflict checks.
        db.script(&format!("{begin} \n select from acct where k = {two} \n insert into acct values ({stays})")).await;
        self.move_key(*two, "s1").await;
        other.run(&format!("update acct set n = 0 where k = {two}")).await;
        self.move_key(*two, "s2").await;
        assert_eq!(db.error("commit").await.code(), "40001");

        // A shard that only gains partitions loses sight of nothing.
        db.script(&format!("{begin} \n update acct set n = 0 where k = {two}")).await;
        self.move_key(*one, "s2").await;
        db.run("commit").await;
        self.move_key(*one, "s1").await;
        assert_eq!(db.value("select count(*) from acct").await, "2");
    }

    async fn deadlocks_have_one_victim(&self) {
        self.leader.connect().await.run("insert into colours values ('gold')").await;
        let key = |key: i64| format!("update acct set n = 0 where k = {key}");
        let reference = "update colours set name = 'gold'".to_owned();
        for (first, second) in [(key(self.one), key(self.two)), (reference, key(self.two))] {
            let (mut left, mut right) = self.sessions().await;
            left.script(&format!("begin \n {first}")).await;
            right.script(&format!("begin \n {second}")).await;
            let survivor = left.spawn(&format!("{second}; commit"));
            self.leader.wait_on_shard("s2", WAITS_FOR_A_LOCK, "1").await;
            assert_eq!(right.error(&first).await.code(), "40P01", "{first}");
            survivor.await.unwrap().unwrap();
        }
    }
}
