//! `kintsugi load`. The ingest crate's own tests have the many ways to write a file.

use std::fs;
use std::process::Stdio;

use kintsugi_tests::{Cluster, Log};
use serde_json::json;
use tokio::io::AsyncWriteExt;
use tokio::process::Command;

use super::api::Api;
use super::rows;

const SHOP: &str = "
    create table kinds (id int primary key); select kintsugi.reference_table('kinds'); insert into kinds values (1)
    create domain amount as numeric(8, 2) check (value >= 0)
    create table orders (id int primary key, who text not null, total amount, day date, kind int default 1 references kinds, twice int generated always as (id * 2) stored)
    select kintsugi.shard_table('orders', 'id'); create table notes (k int, v text)
";

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn files_load_as_they_were_saved_or_not_at_all() {
    let cluster = Cluster::start(Log::Embedded).await;
    let (mut db, folder) = (cluster.connect().await, cluster.directory().with_file_name(""));
    db.script(SHOP).await;
    let write = |name: &str, bytes: &[u8]| fs::write(folder.join(name), bytes).unwrap();
    let command = |arguments: &str| {
        let mut command = cluster.command("load");
        command.current_dir(&folder).args(arguments.split(' ')).stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    };
    let load = async |arguments: &str| {
        let output = command(arguments).output().await.unwrap();
        let [out, error] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        assert!(!error.contains('\x1b'), "{error}");
        if output.status.success() { Ok(error + &out) } else { Err(error) }
    };

    let sheet = "\u{feff}Orders;;;\r\n\r\nDay;WHO;Total;Id\r\n03/04/2025;\"Zoë\r\nM.\";1.234,5;1\r\n;;;\r\n25/12/2025;b;7;2\r\n";
    write("sheet.csv", &Vec::from_iter(sheet.encode_utf16().flat_map(u16::to_le_bytes)));
    write("more.tsv", b"id\twho\ttotal\tday\n3\tc\t0.5\tMarch 4th, 2025\n");
    write("short.csv", b"who,id\nd,4\n");
    assert!(Command::new("gzip").arg(folder.join("more.tsv")).status().await.unwrap().success());
    let many = format!("id,who\n{}", rows(100..30_000));
    for (text, wanted) in [
        ("id,who\n\n8,\"a\nb\"\nx\x1b,c\n".to_owned(), "bad.csv, line 5, column \"id\": invalid input syntax"),
        ("id,who,total\n8,a,-1\n".to_owned(), "bad.csv, line 2, column \"total\": value for domain amount"),
        ("id,who\n8,a\n9,\n".to_owned(), "bad.csv, line 3, column \"who\": null value"),
        ("id,who\n8,a\n2,b\n".to_owned(), "bad.csv, line 3, column \"id\": duplicate key"),
        ("id,who,kind\n8,a,1\n9,b,2\n".to_owned(), "bad.csv, line 3, column \"kind\": insert or update"),
        ("id,who,day\n8,a,03/04/2025\n".to_owned(), "--date-order dmy or --date-order mdy"),
        (format!("{many}7\n"), "bad.csv, line 29902, column \"who\": expected 2 fields"),
    ] {
        write("bad.csv", text.as_bytes());
        let error = load("orders sheet.csv bad.csv").await.unwrap_err();
        assert!(error.contains(wanted) && error.contains("Nothing was loaded"), "{error}");
    }
    write("bad.csv", b"id,who\n8,\n");
    assert!(load("orders bad.csv sheet.csv").await.unwrap_err().contains("bad.csv, line 2, column \"who\""));
    assert!(load("orders absent.csv").await.unwrap_err().contains("cannot read absent.csv"));
    assert!(load("nothing sheet.csv").await.unwrap_err().contains("42P01"));
    assert_eq!(db.value("select count(*) from orders").await, "0");

    let said = load("orders sheet.csv more.tsv.gz short.csv").await.unwrap();
    let sheet = "sheet.csv: UTF-16LE with a byte-order mark; separated by ';'; header on line 3, below a title; \
        defaults for kind; decimal commas, by line 4; dates with the day first, by line 7\n";
    assert!([sheet, "more.tsv.gz: gzip;", "Loaded 4 rows"].iter().all(|wanted| said.contains(wanted)), "{said}");
    let wanted = [
        "1|Zoë\r\nM.|1234.50|2025-04-03|1|2",
        "2|b|7.00|2025-12-25|1|4",
        "3|c|0.50|2025-03-04|1|6",
        "4|d|NULL|NULL|1|8",
    ];
    assert_eq!(db.sorted_lines("select * from orders").await, wanted);

    // A bad row is reported while the pipe is still open.
    let mut piped = command("orders").stdin(Stdio::piped()).spawn().unwrap();
    let (mut pipe, mut text) = (piped.stdin.take().unwrap(), "id,who\nx,y\n".to_owned());
    for round in 1.. {
        text += &rows(round * 10_000..round * 10_000 + 10_000);
        if pipe.write_all(std::mem::take(&mut text).as_bytes()).await.is_err() {
            break;
        }
        assert!(round < 1000, "it reads on after a bad row");
    }
    let error = String::from_utf8(piped.wait_with_output().await.unwrap().stderr).unwrap();
    assert!(error.contains("standard input, line 2, column \"id\""), "{error}");

    for part in 0..3 {
        write(&format!("{part}.csv"), rows(part * 100..part * 100 + 100).as_bytes());
    }
    let plain = command("notes 0.csv");
    let words = std::iter::once(plain.as_std().get_program()).chain(plain.as_std().get_args());
    let line = Vec::from_iter(words.map(|word| format!("'{}'", word.display()))).join(" ");
    let on_terminal = Command::new("script").args(["-qec", &line, "/dev/null"]).current_dir(&folder).output().await;
    let shown = String::from_utf8(on_terminal.unwrap().stdout).unwrap();
    assert!(shown.contains("\r\x1b[K[") && shown.contains('%') && shown.contains("Loaded 100 rows"), "{shown}");

    let api = Api::of(&cluster);
    api.register("sky").await;
    write("bad.csv", b"900,fine\n901,this text is longer than twenty\n");
    assert!(load("sky.t 0.csv bad.csv").await.unwrap_err().contains("bad.csv, line 2, column \"v\""));
    let shared = api.begin(json!({"dataset": "sky"})).await;
    for _ in 0..2 {
        assert_eq!(load(&format!("-q --transaction {} sky.t 2.csv", &shared[13..])).await, Ok(String::new()));
    }
    api.ok(&format!("POST {shared}/commit"), "").await;
    assert!(load("--publish sky.t 0.csv 1.csv").await.unwrap().contains("Published sky"));
    assert_eq!(db.value("select count(*), sum(k) from sky.t").await, "300|44850");
}
