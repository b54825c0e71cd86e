//! One suite, for both stores. With the feature `etcd`, `--ignored` runs it on the etcd at `RCODE_TEST_ETCD`.

use std::collections::BTreeMap;

use super::{embedded::Embedded, *};

/// Opens one and the same store, as often as it is called.
type Open<'a> = &'a dyn Fn() -> Result<Box<dyn Store>, StoreError>;

fn put(key: &str, value: impl Into<Bytes>) -> Write {
    (key.to_owned(), Some(value.into()))
}

/// A store, and the mirror that its updates give.
struct Follower(Box<dyn Store>, BTreeMap<String, Bytes>);

impl Follower {
    fn new(open: Open<'_>) -> Self {
        let mut follower = Self(open().unwrap(), BTreeMap::new());
        follower.catch_up();
        follower
    }

    fn catch_up(&mut self) -> &BTreeMap<String, Bytes> {
        for update in self.0.catch_up(true).unwrap() {
            match update {
                Update::Whole(rows) => self.1 = rows.into_iter().collect(),
                Update::Changes(writes) => writes.into_iter().for_each(|(key, value)| match value {
                    Some(value) => drop(self.1.insert(key, value)),
                    None => drop(self.1.remove(&key)),
                }),
            }
        }
        &self.1
    }

    fn commit(&mut self, writes: impl Into<Vec<Write>>) -> bool {
        self.0.commit(writes.into(), Durability::Synced).unwrap()
    }
}

fn transactions_are_mirrored_and_outlast_the_broker(open: Open<'_>) {
    let mut store = Follower::new(open);
    let (large, before) = (Bytes::from(vec![7; 1 << 20]), store.0.revision());
    assert!(store.commit([put("state/a", "1"), put("state/b", "2"), put("file/c", large.clone())]));
    assert_eq!(Vec::from_iter(store.catch_up().keys()), ["state/a", "state/b"]);
    assert!(store.commit([("state/a".to_owned(), None), put("state/b", "")]));
    let expected = BTreeMap::from([("state/b".to_owned(), Bytes::new())]);
    assert!(*store.catch_up() == expected && store.0.revision() > before);
    drop(store);
    let mut store = Follower::new(open);
    assert_eq!(store.1, expected);
    assert_eq!([store.0.get("file/c").unwrap(), store.0.get("file/").unwrap()], [Some(large), None]);
}

fn a_transaction_planned_from_old_rows_changes_nothing(open: Open<'_>) {
    let mut store = Follower::new(open);
    assert!(store.commit([put("state/a", "first")]));
    assert!(!store.commit([put("state/a", "second"), put("file/b", "second")]));
    assert_eq!(store.catch_up()["state/a"], "first");
    assert_eq!(store.0.get("file/b").unwrap(), None);
    assert!(store.commit([put("state/a", "third")]));
}

fn the_largest_transaction_is_read_back_in_order(open: Open<'_>) {
    let mut store = Follower::new(open);
    assert!(store.commit(Vec::from_iter((0..MAX_WRITES).rev().map(|n| put(&format!("log/{n:03}"), n.to_string())))));
    let mut values =
        |keys, limit| Vec::from_iter(store.0.range(keys, limit).unwrap().into_iter().map(|(_, value)| value));
    assert_eq!(values("log/009".."log/012", 10), ["9", "10", "11"]);
    assert_eq!(values("log/".."log0", 2), ["0", "1"]);
}

fn a_later_format_is_refused(open: Open<'_>) {
    assert!(Follower::new(open).commit([put(FORMAT_KEY, 4u32.to_be_bytes().to_vec())]));
    assert!(matches!(open(), Err(StoreError::Format { found: 4, .. })));
}

const SUITE: [fn(Open<'_>); 4] = [
    transactions_are_mirrored_and_outlast_the_broker,
    a_transaction_planned_from_old_rows_changes_nothing,
    the_largest_transaction_is_read_back_in_order,
    a_later_format_is_refused,
];

#[test]
fn the_embedded_store_passes_the_suite() {
    for case in SUITE {
        let folder = tempfile::tempdir().unwrap();
        case(&|| Ok(Box::new(Embedded::open(&folder.path().join("store"), |_| Vec::new())?)));
    }
}

#[cfg(feature = "etcd")]
mod on_etcd {
    use std::{
        io::{Read, Write as _},
        net::{Shutdown, TcpListener, TcpStream},
        time::Duration,
    };

    use super::{
        super::etcd::{Members, Shared},
        *,
    };

    fn etcd() -> String {
        std::env::var("RCODE_TEST_ETCD").expect("RCODE_TEST_ETCD names an etcd")
    }

    fn with_a_new_prefix(case: fn(Open<'_>)) {
        with_store(&etcd(), &format!("test-{}", fastrand::u64(..)), case);
    }

    fn with_store(url: &str, prefix: &str, case: impl FnOnce(Open<'_>)) {
        let (runtime, urls) = (tokio::runtime::Runtime::new().unwrap(), [url.parse().unwrap()]);
        case(&|| {
            runtime.block_on(async {
                let members = Members::new(&urls, &Default::default(), prefix).await.unwrap();
                Ok(Box::new(Shared::open(members, &fastrand::u64(..).to_string(), Default::default()).await?) as _)
            })
        });
    }

    #[test]
    #[ignore = "needs etcd"]
    fn the_shared_store_passes_the_suite() {
        SUITE.into_iter().for_each(with_a_new_prefix);
    }

    #[test]
    #[ignore = "needs etcd"]
    fn brokers_that_count_together_lose_no_count() {
        with_a_new_prefix(|open| {
            let count = |mut store: Follower| {
                for _ in 0..25 {
                    while {
                        let count = store.catch_up().get("state/count").map_or(0, |count| count[0]);
                        !store.commit([put("state/count", vec![count + 1])])
                    } {}
                }
            };
            let stores = [(); 4].map(|()| Follower::new(open));
            std::thread::scope(|scope| drop(stores.map(|store| scope.spawn(|| count(store)))));
            assert_eq!(Follower::new(open).1["state/count"], vec![100]);
        });
    }

    /// The URL of a link to etcd that brings answers at 20 Mbit/s.
    fn slow_link() -> String {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let pass = |mut from: TcpStream, mut to: TcpStream, nanos_a_byte: u64| {
            std::thread::spawn(move || {
                let mut buffer = vec![0; 64 << 10];
                while let Ok(count @ 1..) = from.read(&mut buffer) {
                    std::thread::sleep(Duration::from_nanos(count as u64 * nanos_a_byte));
                    to.write_all(&buffer[..count])?;
                }
                to.shutdown(Shutdown::Both)
            })
        };
        std::thread::spawn(move || {
            for near in listener.incoming().flatten() {
                let far = TcpStream::connect(etcd().trim_start_matches("http://")).unwrap();
                [&near, &far].into_iter().for_each(|end| end.set_nodelay(true).unwrap());
                pass(near.try_clone().unwrap(), far.try_clone().unwrap(), 0);
                pass(far, near, 400);
            }
        });
        url
    }

    #[test]
    #[ignore = "needs etcd"]
    fn a_full_history_is_read_over_a_slow_link_while_it_changes() {
        let prefix = format!("test-{}", fastrand::u64(..));
        with_store(&etcd(), &prefix, |open| {
            let mut writer = Follower::new(open);
            // 32 MiB, with the largest rows behind the smallest.
            let sizes = [(160, 100, 1 << 10), (30, 2, 256 << 10), (1, 1, 1400 << 10)];
            for (kind, (transactions, rows, bytes)) in sizes.into_iter().enumerate() {
                for n in 0..transactions {
                    let row = |row| put(&format!("state/{kind}/{n:03}/{row:03}"), vec![n; bytes]);
                    assert!(writer.commit(Vec::from_iter((0..rows).map(row))));
                    writer.catch_up();
                }
            }
            with_store(&slow_link(), &prefix, |open| {
                let mut reader = Follower(open().unwrap(), BTreeMap::new());
                std::thread::scope(|scope| {
                    let reading = scope.spawn(|| reader.0.catch_up(true).unwrap());
                    for n in 0.. {
                        assert!(writer.commit([put("state/!first", n.to_string()), put("state/last", n.to_string())]));
                        writer.catch_up();
                        if reading.is_finished() {
                            break;
                        }
                        std::thread::sleep(Duration::from_millis(200));
                    }
                    for update in reading.join().unwrap() {
                        if let Update::Whole(rows) = update {
                            let rows = BTreeMap::from_iter(rows);
                            assert!(rows.get("state/!first") == rows.get("state/last"), "the pages are of one moment");
                            assert!(writer.1.iter().all(|(key, row)| key.len() < 14 || rows.get(key) == Some(row)));
                            return;
                        }
                    }
                    panic!("nothing was read");
                });
                assert_eq!(reader.catch_up()["state/last"], writer.1["state/last"]);
                let some = reader.0.range("state/0/159/".."state/2/", 110).unwrap();
                let expected = writer.1.clone().split_off("state/0/159/").into_iter().take(110);
                assert!(some.into_iter().eq(expected));
            });
        });
    }

    #[test]
    #[ignore = "needs etcd"]
    fn more_than_etcd_takes_is_refused_in_words() {
        with_a_new_prefix(|open| {
            for bytes in [(3 << 19) + 1, 8 << 20] {
                let refusal = Follower::new(open).0.commit(vec![put("file/a", vec![0; bytes])], Durability::Synced);
                assert!(refusal.unwrap_err().to_string().contains("1.5 MiB"));
            }
        });
    }
}
