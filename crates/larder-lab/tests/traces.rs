//! Each form of trace is read to the same requests, or refused with the cause.
#![cfg(test)]

use std::io::{Cursor, Read};

use larder_lab::page_sizes::{PageSizes, read_urls};
use larder_lab::replay::{Replay, recommendation};
use larder_lab::trace::{Skip, Trace};
use larder_lab::{LatencyModel, Metrics};

fn read(bytes: impl Into<Vec<u8>>) -> Result<Trace, String> {
    Trace::read(Cursor::new(bytes.into()))
}

fn replay(policies: &str, sizes: &str) -> Replay {
    let policies = policies.split(',').map(|name| name.parse().unwrap()).collect();
    Replay {
        transfer_rate: 16 << 10,
        policies,
        sizes: sizes.split(',').map(|size| size.parse().unwrap()).collect(),
        seed: 0,
        model: LatencyModel::default(),
    }
}

fn metrics(trace: &Trace, policy: &str, size: &str) -> Metrics {
    replay(policy, size).run(trace, &|_| {}).unwrap()[0].runs[0]
}

/// It must hold A, B, A, of 1,500 and 20 bytes.
#[track_caller]
fn is_a_b_a(bytes: impl Into<Vec<u8>>) -> Trace {
    let trace = read(bytes).unwrap();
    let Metrics { requests, hits, hit_bytes, .. } = metrics(&trace, "lru", "100%");
    assert_eq!(
        (requests, trace.objects(), trace.unique_bytes(), hits, hit_bytes),
        (3, 2, 1520, 1, 1500)
    );
    trace
}

fn skips(trace: &Trace) -> Vec<(Skip, u64)> {
    trace.skipped.iter().map(|(&why, skipped)| (why, skipped.count)).collect()
}

const CLEAN: &str = "time,key,size\n1,A,1500\n2,B,20\n3,A,1500\n";

#[test]
fn tables_are_read_as_people_save_them() {
    let forms = [
        CLEAN,
        "key,size\nA,1500\nB,20\nA,1500",
        "Size (bytes);URL\r\n1.500;A\r\n20;B\r\n1 500,00;A\r\n",
        "KEY\tSize\rA\t1500.0\rB\t2E+1\rA\t1,500\r",
        "sep=;\nRequests by key and size\n;;\n\nTime;Key;Size\n1; A ;1500\n;;\n2;B;20\nTime;Key;Size\n3;\"A\";1.5 KB\n\x1a",
        "id,url,bytes,note\n1,\"a,\"\"x\",\"1,500\",\"two\nlines\"\n2,b\"y,20,\n3,\"a,\"\"x\",1500,\n",
        "# time, obj_id, obj_size\n1, 7, 1500\n2, 07, 20\n3, 7, 1500\n",
        "1 7 1500\n  2   8\t20 extra\n# a comment\n3 7 1500\n",
        "1,A,1500\n2,B,20\n3,A,1500\n",
        "A 1500\nB 20\nA 1500\n",
        "Requests by time, URL, size\nurl,size,time\nA,1500,1\nB,20,2\nA,1500,3\nTotal,3020,\n",
        "id,name,size\n1,A,1500\n2,B,20\n3,A,1500\n",
        "#Version: 1.0\n#Fields: date time c-ip cs-method cs-uri-stem sc-status sc-bytes\n\
         2026-12-21 10:00:00 10.100.200.101 GET /a 200 1500\n2026-12-21 10:00:01 ::1 GET /b 200 20\n\
         2026-12-21 10:00:02 ::1 GET /a 200 1500\n",
    ];
    for form in forms {
        assert_eq!(skips(&is_a_b_a(form)), [], "{form}");
    }
    is_a_b_a(*b"key,size\ncaf\xe9,1500\ncaf\xe8,20\ncaf\xe9,1500\n");
}

#[test]
fn encodings_and_compression_are_detected() {
    let marked = format!("\u{feff}{CLEAN}");
    let wide = |text: &str, order: fn(u16) -> [u8; 2]| {
        text.encode_utf16().flat_map(order).collect::<Vec<_>>()
    };
    let gzip = |plain: &[u8]| {
        let mut packed = Vec::new();
        flate2::read::GzEncoder::new(plain, flate2::Compression::fast())
            .read_to_end(&mut packed)
            .map(|_| packed)
            .unwrap()
    };
    for text in [
        marked.clone().into(),
        wide(&marked, u16::to_le_bytes),
        wide(&marked, u16::to_be_bytes),
        wide(CLEAN, u16::to_le_bytes),
    ] {
        is_a_b_a([gzip(&text[..9]), gzip(&text[9..])].concat());
        is_a_b_a(zstd::encode_all(&text[..], 1).unwrap());
        is_a_b_a(text);
    }
    assert!(
        read(&gzip(CLEAN.as_bytes())[..30]).is_err_and(|why| why.contains("gzip data is damaged"))
    );
}

#[test]
fn unusable_rows_are_counted_by_reason_and_lose_no_others() {
    let trace = is_a_b_a(
        "url,size,method,status\nA,1500,GET,200\nC,,GET,200\nC,1.5,GET,200\n,9,GET,200\nC,9,PUT,200\nC,9,GET,206\n\"open,9\nB,20,get,200\nA,1500,GET,200\n",
    );
    let reasons =
        [Skip::Method, Skip::Status, Skip::NoSize, Skip::BadSize, Skip::NoKey, Skip::Unreadable];
    assert_eq!(skips(&trace), reasons.map(|why| (why, 1)));
    assert_eq!(trace.skipped[&Skip::BadSize].first_line, 4);
}

#[test]
fn nginx_log_with_awkward_lines() {
    let lines = [
        r#""GET /a b?q=\"x\" 404 1 HTTP/1.1" 200 1500 "-" "agent""#,
        r#""" 400 0 "-" "-""#,
        r#""GET /a HTTP/2.0" 200 20"#,
        r#""GET /empty HTTP/1.1" 200 - "-" "-""#,
        r#""GET /a HTTP/1.1" 206 5 "-" "-""#,
        r#""CONNECT a.test:443 HTTP/1.1" 200 999 "-" "-" tunnel "larder""#,
        r#""GET /a b?q=\"x\" 404 1 THRIFT/1" 200 1500 "-" "cut off"#,
        r#""GET /cut"#,
    ];
    let trace = is_a_b_a(
        lines
            .map(|rest| {
                format!("::1 - a user [21/Dec/2026:10:00:00 +0000] {rest}\n")
                    .replace("::1", "192.0.2.1")
            })
            .concat(),
    );
    assert_eq!(
        skips(&trace),
        [(Skip::Method, 2), (Skip::Status, 1), (Skip::NoSize, 1), (Skip::Unreadable, 1)]
    );
}

#[test]
fn squid_log_with_padding_tunnels_and_fragments() {
    let lines = [
        "TCP_MISS/200 1500 GET http://a.test/",
        "TCP_TUNNEL/200 9000 CONNECT a.test:443",
        "TCP_MISS/200    300 HEAD http://a.test/",
        "TCP_MISS/206 700 GET http://a.test/",
        "TCP_DENIED/403 4000 GET http://c.test/",
        "TCP_MISS_ABORTED/200 77 GET http://a.test/",
        "TCP_MISS/200 20 GET http://b.test/",
        "TCP_MEM_HIT/200 1500 GET http://a.test/",
    ];
    let trace = is_a_b_a(
        lines
            .map(|line| format!("1797847200.123     45 192.0.2.1 {line} - HIER_NONE/- text/html\n"))
            .concat(),
    );
    assert_eq!(skips(&trace), [(Skip::Method, 2), (Skip::Status, 2), (Skip::Aborted, 1)]);
}

#[test]
fn har_and_oracle_general() {
    let entry = |url, status, size, wire| {
        let response = serde_json::json!({"status": status, "bodySize": wire, "content": {"size": size, "text": "..."}});
        serde_json::json!({"request": {"method": "GET", "url": url, "headers": []}, "response": response})
    };
    let entries = [
        entry("a", 200, 1500, 600),
        entry("a", 304, 1500, 0),
        entry("b", 200, 0, 20),
        entry("a#part", 200, 1500, -1),
    ];
    let har = serde_json::json!({"log": {"version": "1.2", "pages": [{}], "entries": entries}});
    is_a_b_a(har.to_string());
    let inline = serde_json::json!({"log": {"entries": [entry("data:,x", 200, 9, 9)]}});
    assert_eq!(
        skips(&is_a_b_a(format!("{inline}\n{har}"))),
        [(Skip::Status, 1), (Skip::NotHttp, 1)]
    );
    is_a_b_a(format!("\u{feff}{har:#}"));
    let record = |id: u64, size: u32, next: i64| {
        [&0xfeffu32.to_le_bytes()[..], &id.to_le_bytes(), &size.to_le_bytes(), &next.to_le_bytes()]
            .concat()
    };
    let records = [
        record(u64::MAX, 1500, 3),
        record(2, 20, -1),
        record(3, 0, -1),
        record(u64::MAX, 1500, i64::MAX),
        vec![1; 5],
    ];
    assert_eq!(skips(&is_a_b_a(records.concat())), [(Skip::NoSize, 1), (Skip::Unreadable, 1)]);
}

#[test]
fn what_is_no_trace_is_refused_with_the_cause() {
    let cases: [(&[u8], &str); 11] = [
        (b"2026-12-21 10:00:00 1000 5000\n2026-12-21 10:00:01 1000 5000\n", "format is unknown"),
        (b"Title\nts,md5,status,bytes\n1,ab,200,5\n2,ab,200,5\n3,ab,200,5\n", "format is unknown"),
        (b"url,size (KB),length\na,1,2\n", "format is unknown"),
        (b"{\"url\": \"/a\", \"size\": 5}\n", "method, url, status and bytes"),
        (b"", "empty"),
        (b"key,size\n", "no usable request"),
        (b"when,who,price\n1,2,3\n4,5,6\n7,8,9\n", "size column"),
        (b"PK\x03\x04....", "zip"),
        (b"{\"log\": {\"entries\": [", "HAR"),
        (&[7; 1000], "neither text nor"),
        (b"x - - [t] \"POST / HTTP/1.1\" 200 5\n", "method is not GET"),
    ];
    for (bytes, cause) in cases {
        assert!(read(bytes).is_err_and(|why| why.contains(cause)), "{cause}");
    }
}

#[test]
fn damaged_files_never_panic() {
    let mut random = fastrand::Rng::with_seed(1);
    let seeds = [
        CLEAN,
        "a - - [t] \"GET /a HTTP/1.1\" 200 5 \"-\"\n",
        "1.0 1 a TCP_MISS/200 5 GET u\n",
        "url;size\n\"a\";\"1.000\"\n",
    ];
    let outcomes = (0..2000).map(|round| {
        let mut bytes = seeds[round % 4].repeat(2).into_bytes();
        for _ in 0..random.usize(..4) {
            let at = random.usize(..bytes.len());
            bytes[at] = random.choice(*b"\"\\,; \n\r\0\xc2\xa0#9.").unwrap();
        }
        read(bytes).is_ok()
    });
    assert!((500..2000).contains(&outcomes.filter(|&is_read| is_read).count()));
}

#[test]
fn changed_size_is_a_new_object_and_a_percentage_rounds_down() {
    let trace = read("key,size\nA,100\nA,899\nA,100\n").unwrap();
    let sizes = replay("lru", "10%,0.7%,100%").run(&trace, &|_| {}).unwrap();
    assert_eq!(
        sizes.iter().map(|cell| (cell.cache_bytes, cell.runs[0].hits)).collect::<Vec<_>>(),
        [(99, 0), (6, 0), (999, 1)]
    );
}

#[test]
fn trace_too_long_for_memory_is_replayed_whole_and_in_order() {
    let trace = read((0..600_000).map(|n| format!("{} 1\n", n / 3)).collect::<String>()).unwrap();
    for policy in ["fifo", "belady"] {
        let Metrics { requests, hits, evictions, .. } = metrics(&trace, policy, "1");
        assert_eq!((requests, hits, evictions), (600_000, 400_000, Some(199_999)));
    }
}

#[test]
fn times_follow_the_model_and_belady_sees_ahead() {
    let trace =
        read(format!("key,size\n{}", "A,1000000\nB,1000000\nC,1000000\n".repeat(4))).unwrap();
    let (lru, belady) = (metrics(&trace, "lru", "2MB"), metrics(&trace, "belady", "2MB"));
    assert_eq!((lru.hits, lru.mean_ms, belady.hits), (0, 201.0, 5));
    let roomy = metrics(&trace, "lru", "3MB");
    assert!(
        roomy.mean_ms == 51.0 && roomy.median_ms == 1.0 && (roomy.p99_ms - 201.0).abs() < 0.2,
        "{roomy:?}"
    );
    let cells = replay("belady,lru,none", "2MB,3MB,9MB").run(&trace, &|_| {}).unwrap();
    assert!(
        recommendation(&trace, &cells)
            .starts_with("Recommendation: lru with 3 MB, which serves 75.0% of requests")
    );
}

#[test]
fn recommendation_says_what_the_sizes_tried_cannot_show() {
    let advice = |keys: &str, policies, sizes| {
        let rows: String = keys.chars().map(|key| format!("{key},100\n")).collect();
        let trace = read(format!("key,size\n{rows}")).unwrap();
        recommendation(&trace, &replay(policies, sizes).run(&trace, &|_| {}).unwrap())
    };
    // With room for two, LRU keeps A and FIFO does not. With room for all, they tie.
    let keys = "ABACADAEBCDE".repeat(3);
    let roomy = advice(&keys, "fifo,lru", "200,500");
    assert!(roomy.starts_with("Recommendation: lru with 500 B"), "{roomy}");
    assert!(roomy.contains("Everything fits") && !roomy.contains("largest size"), "{roomy}");
    let tight = advice(&keys, "fifo,lru", "100,200");
    assert!(tight.contains("largest size tried") && !tight.contains("Everything"), "{tight}");
    assert!(
        advice("ABC", "lru", "500").starts_with("No recommendation: nothing is asked for twice")
    );
    assert!(advice("ABA", "lru", "100").starts_with("No recommendation: no policy had a hit"));
}

#[test]
fn urls_that_lost_a_secret_are_counted_in_a_warning() {
    let notes = |rows: &str| read(format!("url,size\n{rows}")).unwrap().notes().collect::<String>();
    let warning = notes("/a?key=REDACTED,1\n/a?v=1&token=REDACTED&w=2,1\n/a?v=1,1\n");
    assert!(warning.starts_with("hits may be overstated: in 2 of the requests"), "{warning}");
    assert_eq!(notes("/papers/REDACTED.pdf?v=1,1\n"), "");
}

#[test]
fn url_lists_and_size_files_are_read_as_people_save_them() {
    let forms = [
        "a.test/1\nhttp://b.test/?x=1,2\n",
        "\u{feff}My pages\r\n\r\n# first\r\n \"a.test/1\" \r\nhttp://b.test/?x=1,2;;\r\n",
        "Title;URL\nOne;a.test/1\n;\nTwo;http://b.test/?x=1,2\n",
        "URL\na.test/1\nhttp://b.test/?x=1,2\n",
        "Top pages, Jan. 2026\n# name, url\na.test/1\nhttp://b.test/?x=1,2\n",
        "id,link\n1,a.test/1\n2,\"http://b.test/?x=1,2\"\n",
    ];
    for form in forms {
        assert_eq!(
            read_urls(Cursor::new(form)).unwrap(),
            ["a.test/1", "http://b.test/?x=1,2"],
            "{form}"
        );
    }
    assert_eq!(read_urls(Cursor::new("http://a.test/?fields=title,id\n")).unwrap().len(), 1);
    assert!(
        read_urls(Cursor::new("a.test\nftp://b.test\n"))
            .is_err_and(|why| why.starts_with("line 2"))
    );
    assert!(
        PageSizes::read(Cursor::new("URL;Size\r\na;1.500\r\nb;20\r\n"))
            .unwrap()
            .describe()
            .contains("2 real pages")
    );
    assert!(
        PageSizes::read(Cursor::new("url,size\na,15\nb,big\n"))
            .is_err_and(|why| why.starts_with("line 3"))
    );
}

#[test]
fn rows_that_could_be_misread_are_skipped_and_counted() {
    let trace =
        is_a_b_a("url,size\n/tile/6,1,3.png,500\nC,12,500\n\"stray,5\nA,1500\n\"B\",20\nA,1500,\n");
    assert_eq!(skips(&trace), [(Skip::Unreadable, 1), (Skip::ExtraCells, 2)]);
    let coded = "url,size,response_code\nA,1500,200 OK\nC,9,\nC,9,TCP_DENIED/403\nB,20,TCP_HIT/200\nA,1500,200\n";
    assert_eq!(skips(&is_a_b_a(coded)), [(Skip::Status, 2)]);
}

#[test]
fn one_path_on_two_sites_is_two_objects() {
    let logged = |site| format!("{site} 192.0.2.1 - - [t] \"GET / HTTP/1.1\" 200 5\n");
    let json = |site| {
        format!(
            r#"{{"host":"{site}","request_method":"GET","uri":"/","status":"200","body_bytes_sent":"5"}}"#
        ) + "\n"
    };
    let table = "host,path,query,bytes\na,/,,5\nb,/,,5\na,/,,5\n";
    for text in [
        ["a", "b", "a"].map(logged).concat(),
        format!("\"cut\"}}\n{}", ["a", "b", "a"].map(json).concat()),
        table.into(),
    ] {
        assert_eq!(read(text).map(|trace| (trace.requests, trace.objects())), Ok((3, 2)));
    }
}
