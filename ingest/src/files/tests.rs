use std::io::{Cursor, Write};

use clap::Parser;
use flate2::Compression;
use flate2::write::GzEncoder;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

use super::*;

const ORDERS: [(&str, Kind); 4] =
    [("id", Kind::Integer), ("full_name", Kind::Text), ("total", Kind::Number), ("day", Kind::Date)];
const PLAIN: &str = "id,full_name,total,day\n1,Zoë Müller,1234.5,2025-03-04\n2,\"a, \"\"b\"\"\",,2025-12-25\n";
const ROWS: &str = "1|Zoë Müller|1234.5|2025-03-04\n2|a, \"b\"|\\N|2025-12-25\n";

#[derive(Parser)]
struct Flags {
    #[command(flatten)]
    overrides: Overrides,
}

/// The rows with bars for tabs and the notes, or the error.
fn read_as(table: &[(&str, Kind)], file: impl AsRef<[u8]>, flags: &str) -> Result<(String, String), String> {
    let table = Vec::from_iter(table.iter().map(|&(name, kind)| Column { name: name.to_owned(), kind }));
    let overrides = Flags::parse_from(["load"].into_iter().chain(flags.split_whitespace())).overrides;
    let read = || {
        let mut reader = Reader::open(Box::new(Cursor::new(file.as_ref().to_vec())), &table, &overrides)?;
        let mut out = Vec::new();
        while reader.next_row(&mut out)?.is_some() {}
        Ok((String::from_utf8(out).unwrap().replace('\t', "|"), reader.notes().join("; ")))
    };
    read().map_err(|flaw: Flaw| flaw.in_file("f").to_string())
}

#[track_caller]
fn gives(file: impl AsRef<[u8]>, flags: &str, rows: &str, note: &str) {
    let (found, notes) = read_as(&ORDERS, file, flags).unwrap();
    assert_eq!(found, rows);
    assert!(notes.contains(note), "{notes}");
}

#[track_caller]
fn stops(file: impl AsRef<[u8]>, flags: &str, place: &str, advice: &str) {
    let error = read_as(&ORDERS, file, flags).unwrap_err();
    assert!(error.starts_with(place) && error.contains(advice), "{error}");
}

#[test]
fn every_encoding_gives_the_same_rows() {
    let marked = format!("\u{feff}{PLAIN}");
    gives(&marked, "", ROWS, "UTF-8 with a byte-order mark");
    for text in [PLAIN, &marked] {
        gives(Vec::from_iter(text.encode_utf16().flat_map(u16::to_le_bytes)), "", ROWS, "UTF-16LE");
        gives(Vec::from_iter(text.encode_utf16().flat_map(u16::to_be_bytes)), "", ROWS, "UTF-16BE");
    }
    gives(Vec::from_iter(marked.chars().flat_map(|c| u32::from(c).to_le_bytes())), "", ROWS, "UTF-32");
    gives(encoding_rs::WINDOWS_1252.encode(PLAIN).0, "", ROWS, "read as windows-1252");
    let mac = encoding_rs::MACINTOSH.encode(PLAIN).0;
    gives(&mac, "--encoding macintosh", ROWS, "macintosh");
    stops(&mac, "", "f, line 2:", "--encoding");
    let name = "Съешь же ещё этих мягких французских булок да выпей чаю";
    let russian = format!("full_name\n{name}\n");
    gives(encoding_rs::WINDOWS_1251.encode(&russian).0, "", &format!("{name}\n"), "windows-1251");
    stops([PLAIN.as_bytes(), b"3,caf\xe9,1,\n"].concat(), "", "f, line 4:", "--encoding");
    stops(b"PK\x03\x04....", "", "f: the file is a zip", "CSV");

    let mut packer = GzEncoder::new(Vec::new(), Compression::fast());
    packer.write_all(PLAIN.as_bytes()).unwrap();
    let packed = packer.finish().unwrap();
    gives(packed.repeat(2), "", &ROWS.repeat(2), "gzip");
    assert!(read_as(&ORDERS, &packed[..packed.len() - 3], "").is_err(), "a cut file must not pass for whole");
}

#[test]
fn layouts() {
    for end in ["\r\n", "\r", "\n\n", "\n,,,\n", ",\n"] {
        gives(PLAIN.replace('\n', end), "", ROWS, "separated by ','; header on line 1");
    }
    gives(PLAIN.trim_end(), "", ROWS, "");
    gives(format!("{PLAIN}\x1a"), "", ROWS, "");
    gives(format!("Orders, \"2025\n\nBy day,,,\n{PLAIN}"), "", ROWS, "header on line 4, below a title");
    gives(PLAIN.split_once('\n').unwrap().1, "", ROWS, "no header");
    for separator in [";", "\t", "|"] {
        gives(
            "DAY,Full Name,Id\n2025-03-04,x,1\n".replace(',', separator),
            "",
            "1|x|2025-03-04\n",
            "defaults for total",
        );
    }
    gives("sep=^\r\nid^full_name\r\n1^a,b\r\n", "", "1|a,b\n", "header on line 2");
    gives("id, full_name\n1, \"a, b\"\n2, c \n", "", "1|a, b\n2|c\n", "spaces");
    gives(
        "id,full_name\n1,\"a\r\nb\t\\\"\n2,\"\"\n3,\n4,5\" nail\n",
        "",
        "1|a\\r\\nb\\t\\\\\n2|\n3|\\N\n4|5\" nail\n",
        "",
    );
    gives("1\ta\\tb\t\\N\t\\N\n2\t\t1\t\\N\n", "", "1|a\\tb|\\N|\\N\n2||1|\\N\n", "backslash");
    gives("Nr:Wer:x\n1:NULL:x\n", "--separator : --header yes --columns id,full_name,- --null NULL", "1|\\N\n", "");
    gives("id,colour\n1,red\n", "--ignore-extra-columns", "1\n", "");
    gives("id,full_name,colour,total,day\n1,a,red,2,\n", "", "1|a|2|\\N\n", "\"colour\" left out");
    gives("id\n", "", "", "header on line 1");
    gives("Fúll Name\nNA\n-\nx\n", "--null NA --null -", "\\N\n\\N\nx\n", "");
    stops(" \n", "", "f: the file is empty", "");

    stops("id,full_name,colour\n1,a,red\n", "", "f, line 1: the table has no column \"colour\"", "--ignore-extra");
    stops("id,ID\n1,1\n", "", "f, line 1:", "twice");
    stops(",id\n0,1\n", "", "f, line 2, column 1:", "--columns");
    stops(format!("1,a,2,2025-01-01\n{PLAIN}"), "", "f, line 1: this could be a row or a title", "--skip 1");
    stops("id,full_name\n1,\"a\nb\"\n\n2\n", "", "f, line 5, column \"full_name\": expected 2 fields", "");
    stops("id,full_name\n1,a,b\n", "", "f, line 2, column 3:", "Quote");
    stops("id,full_name\n1,a\n2,\"b\n3,c\n", "", "f, line 3:", "--quote none");
    gives("id,full_name\n2,\"b\n", "--quote none", "2|\"b\n", "");
    let texts = [("a", Kind::Text), ("b", Kind::Text)];
    assert!(read_as(&texts, "x,y\nz,w\n", "").unwrap_err().contains("--header no"));
    assert!(read_as(&texts, "x,y;z\n", "--header no").unwrap_err().contains("--separator"));
    assert_eq!(read_as(&texts, "x,y\n", "--header no").unwrap().0, "x|y\n");
}

#[test]
fn no_remark_becomes_a_row_in_silence() {
    let table = [("city", Kind::Text), ("area", Kind::Text), ("mayor", Kind::Text)];
    let read = |file: &str, flags| read_as(&table, file, flags);
    let (header, rows, loaded) = ("city,area,mayor\n", "Oslo,454,a\nBern,52,\n", "Oslo|454|a\nBern|52|\\N\n");
    for (above, below, line) in [
        (",km2,\n", "", 2),
        ("(name),[ha],\n", "", 2),
        ("", "* As of 2020,,\nSource: census,,\n", 4),
        ("", "Total,506,\n", 4),
        ("", ",,\nProvisional,,\n", 5),
        ("", "Figures are rounded down\n", 4),
    ] {
        let file = format!("{header}{above}{rows}{below}");
        let error = read(&file, "").unwrap_err();
        assert!(error.starts_with(&format!("f, line {line}:")) && error.contains("--remarks"), "{error}");
        let (found, notes) = read(&file, "--remarks skip").unwrap();
        assert!(found == loaded && notes.contains(&format!("the first on line {line}")), "{found} {notes}");
    }
    assert_eq!(read(&format!("{header}{rows}Rome,,\n"), "").unwrap().0.lines().count(), 3);
    assert_eq!(read(&format!("{header}{rows}San Marino,,\n"), "--remarks load").unwrap().0.lines().count(), 3);
    stops("Orders of 2025,,,\nid,Wer,,\n1,a,2,\n", "", "f, line 2: this could be a row, or a header", "--skip");
}

#[test]
fn numbers() {
    let column =
        |values: &str| format!("id;total\n{}", String::from_iter(values.split('/').map(|v| format!("1;{v}\n"))));
    let rows = |values: &str| String::from_iter(values.split('/').map(|value| format!("1|{value}\n")));
    let commas = column("1.234/1,234/−1\u{a0}234,5/1.234.567/1,5E-3/NA/NaN");
    gives(commas, "", &rows("1234/1.234/-1234.5/1234567/1.5E-3/\\N/NaN"), "decimal commas, by line 4");
    gives(column("1,234/1'234.5/12,34,567/0.125/+.5"), "", &rows("1234/1234.5/1234567/0.125/.5"), "");
    stops(column("7/1.234/2.500"), "", "f, line 3, column \"total\": \"1.234\" could be 1.234 or 1234", "--decimal");
    gives(column("(7.00)/7.5-/１２．５/(-1)"), "", &rows("-7.00/-7.5/12.5/(-1)"), "");
    gives(column("1.234"), "--decimal comma", &rows("1234"), "by --decimal");
    stops(column("1,5/1.5"), "", "f, line 3, column \"total\":", "mark of line 2");
    gives("id,total\n12.0,1.234\n\"1,000\",2\n", "", "12|1.234\n1000|2\n", "");
    stops("id,total\n1,\"1,234\"\n", "", "f, line 2, column \"total\":", "--decimal");
}

#[test]
fn dates() {
    gives("day\n03/04/2025\n25/12/2025\n", "", "2025-04-03\n2025-12-25\n", "day first, by line 3");
    gives("day\n3/4/25 2:30 PM\n12/25/99\n", "", "2025-03-04 2:30 PM\n1999-12-25\n", "1970 to 2069");
    gives("day\n03.04.2025\n2025/3/4\n2025年3月4日\n", "", "2025-04-03\n2025-03-04\n2025-03-04\n", "by custom");
    gives(
        "id;day\n1;March 4th, 2025\n2;2025-03-04T10:00:00,5Z\n",
        "",
        "1|March 4 2025\n2|2025-03-04 10:00:00.5Z\n",
        "",
    );
    gives("day\n04/04/2025\n", "", "2025-04-04\n", "");
    let doubt = "f, line 2, column \"day\": \"03/04/2025\" could be 2025-04-03 or 2025-03-04";
    stops("day\n03/04/2025\n05/06/2025\n", "", doubt, "--date-order dmy or --date-order mdy");
    gives("day\n03/04/2025\n", "--date-order mdy", "2025-03-04\n", "month first");
    stops("day\nTue 03/04/2025\n", "", "f, line 2", "--date-order");
    stops("day\n25/12/24\n", "", "f, line 2", "--date-order dmy or --date-order ymd");
    stops("day\n25/12/2025\n12/25/2025\n", "", "f, line 3, column \"day\":", "order of line 2");
    stops("day\n45720\n", "", "f, line 2", "count of days");
    stops("day\n29/02/2025\n", "", "f, line 2, column \"day\":", "not a date");
}

#[test]
fn what_settles_a_file_may_be_far_ahead() {
    let name = "é".repeat(1000);
    let rows = |total: &str, day: &str, count| format!("1;{name};{total};{day}\n").repeat(count);
    // The numbers are in doubt while the text that was read ahead for the dates is being read again.
    let file =
        [rows("7", "1/2/2025", 500), rows("1,234", "1/2/2025", 2000), rows("7", "13/2/2025", 500), rows("1,5", "", 1)];
    let wanted = [
        rows("7", "2025-02-01", 500),
        rows("1.234", "2025-02-01", 2000),
        rows("7", "2025-02-13", 500),
        rows("1.5", "\\N", 1),
    ];
    let (found, notes) = read_as(&ORDERS, file.concat(), "").unwrap();
    assert!(found == wanted.concat().replace(';', "|"));
    assert!(notes.contains("commas, by line 3001") && notes.contains("first, by line 2501"), "{notes}");
}

#[test]
fn any_text_comes_back_as_it_was_written() {
    let mut random = StdRng::seed_from_u64(7);
    for _ in 0..20 {
        let separator = *[',', ';', '\t', '|'].choose(&mut random).unwrap();
        let end = *["\n", "\r\n", "\r"].choose(&mut random).unwrap();
        let (mut file, mut wanted) = (format!("id{separator}full_name{end}"), Vec::new());
        // Some are longer than one read.
        for id in 0..*[20, 20, 20, 30_000].choose(&mut random).unwrap() {
            let pieces = ["a", "ß", "\"", ",", ";", "\t", "\n", "\r", "\\", " ", "\\.", "𝄞"];
            let text = String::from_iter((0..random.random_range(1..6)).map(|_| *pieces.choose(&mut random).unwrap()));
            let needs_quotes = text.contains([separator, '\n', '\r']) || text.starts_with('"');
            let field = if needs_quotes { format!("\"{}\"", text.replace('"', "\"\"")) } else { text.clone() };
            file += &format!("{id}{separator}{field}{end}");
            let escaped = text.replace('\\', "\\\\").replace('\t', "\\t").replace('\n', "\\n").replace('\r', "\\r");
            wanted.push(format!("{id}|{escaped}\n"));
        }
        assert!(read_as(&ORDERS, &file, "").unwrap().0 == wanted.concat(), "{separator:?} {end:?}");
    }
}

#[test]
fn damaged_files_give_whole_rows_or_an_error() {
    let mut random = StdRng::seed_from_u64(11);
    for _ in 0..3000 {
        let mut file = Vec::from("id;full_name;total;day\n1;\"é\";1.234,5;3.4.25 10:00\n2;b;−1e5;Mar 1st, 2025\n");
        for _ in 0..random.random_range(1..5) {
            let at = random.random_range(0..file.len());
            file[at] = *b"\0\"\\\t\n\r ,./;019e\x80\xe9\xfe\xff".choose(&mut random).unwrap();
        }
        match read_as(&ORDERS, &file, "") {
            Ok((rows, _)) => {
                let widths = Vec::from_iter(rows.lines().map(|row| row.matches('|').count()));
                assert!(widths.windows(2).all(|pair| pair[0] == pair[1]), "{rows}");
            }
            Err(error) => assert!(error.starts_with("f"), "{error}"),
        }
    }
}
