//! The store that several brokers share, in etcd.
//!
//! Every transaction writes [`HEAD`], on the condition that nobody has since this broker saw it. Its value is the
//! transaction's own mark.

mod members;

use std::{ops::Range, sync::Arc, time::Duration};

use etcd_client::{Compare, CompareOp, Txn, TxnOp, TxnOpResponse};
pub(crate) use members::{Batch, Event, Members};
use tokio::{
    runtime::Handle,
    sync::{Notify, mpsc},
    time::{Instant, timeout_at},
};

use super::{Durability, FORMAT_KEY, MIRRORED, Row, Store, StoreError, Update, Write, version_in};

const FORMAT: u32 = 2;
const HEAD: &str = "state/head";
/// Batches from the watch that may wait. Then etcd holds them back.
const INBOX: usize = 256;
/// A watch that is this late is replaced, unless it is still getting pages.
const LATE: Duration = Duration::from_secs(2);

pub(crate) struct Shared {
    members: Members,
    runtime: Handle,
    /// The key of this broker's last mark, which outlasts others' transactions.
    receipt: String,
    inbox: mpsc::Receiver<Batch>,
    has_news: Arc<Notify>,
    news: Vec<Update>,
    /// The revision of the head: as far as `news` goes, and as far as has been given.
    heard: Option<i64>,
    given: i64,
    /// The revision of this broker's last transaction.
    written: i64,
}

impl Shared {
    /// `has_news` is notified whenever [`Store::catch_up`] has something to give.
    pub(crate) async fn open(members: Members, broker: &str, has_news: Arc<Notify>) -> Result<Self, StoreError> {
        match format(&members).await? {
            FORMAT => {}
            found => return Err(StoreError::Format { found, known: FORMAT }),
        }
        let (runtime, receipt) = (Handle::current(), format!("receipt/{broker}"));
        let inbox = follow(&members, &runtime, &has_news);
        Ok(Self { members, runtime, receipt, inbox, has_news, news: Vec::new(), heard: None, given: 0, written: 0 })
    }

    fn hear(&mut self, Batch { is_whole, events }: Batch) {
        let head = events.iter().rfind(|event| event.key == HEAD).map(|event| event.modified);
        self.heard = head.or(if is_whole { Some(0) } else { self.heard });
        let writes = events.into_iter().filter(|event| event.key != HEAD).map(|event| (event.key, event.value));
        self.news.push(if is_whole {
            Update::Whole(writes.filter_map(|(key, value)| Some((key, value?))).collect())
        } else {
            Update::Changes(writes.collect())
        });
    }

    /// Waits for the watch to bring the head to `revision`.
    async fn reach(&mut self, revision: i64) -> Result<(), StoreError> {
        for patience in [LATE, LATE * 4] {
            let mut deadline = Instant::now() + patience;
            loop {
                if self.heard.is_some_and(|heard| heard >= revision) {
                    return Ok(());
                }
                let Ok(Some(batch)) = timeout_at(deadline, self.inbox.recv()).await else { break };
                if batch.is_whole || batch.events.is_empty() {
                    deadline = Instant::now() + patience;
                }
                self.hear(batch);
            }
            self.follow_anew();
        }
        let advice = "see that a majority of its members runs, and that the link to it carries 8 Mbit/s";
        Err(StoreError::Unreachable(format!("etcd does not send its changes; {advice}")))
    }

    fn follow_anew(&mut self) {
        (self.inbox, self.heard, self.written) = (follow(&self.members, &self.runtime, &self.has_news), None, 0);
    }

    async fn head(&self) -> Result<i64, StoreError> {
        let key = &*self.members.key(HEAD);
        let found = self.members.kv(|mut kv| async move { kv.get(key, None).await }).await?;
        Ok(found.kvs().first().map_or(0, |head| head.mod_revision()))
    }
}

/// The format of the store, which is this one if it is new. Only then is anything written, which a full etcd refuses.
async fn format(members: &Members) -> Result<u32, StoreError> {
    let key = &*members.key(FORMAT_KEY);
    if let Some(found) = members.kv(|mut kv| async move { kv.get(key, None).await }).await?.kvs().first() {
        return Ok(version_in(found.value()));
    }
    let claim = &Txn::new()
        .when([Compare::version(key, CompareOp::Equal, 0)])
        .and_then([TxnOp::put(key, FORMAT.to_be_bytes(), None)])
        .or_else([TxnOp::get(key, None)]);
    let response = members.kv(|mut kv| async move { kv.txn(claim.clone()).await }).await?;
    Ok(first_found(members, response.op_responses()).and_then(|it| it.value).map_or(FORMAT, |it| version_in(&it)))
}

fn follow(members: &Members, runtime: &Handle, has_news: &Arc<Notify>) -> mpsc::Receiver<Batch> {
    let (batches, inbox) = mpsc::channel(INBOX);
    runtime.spawn(members.clone().follow(MIRRORED, batches, Arc::clone(has_news)));
    inbox
}

fn first_found(members: &Members, responses: Vec<TxnOpResponse>) -> Option<Event> {
    responses.into_iter().find_map(|response| match response {
        TxnOpResponse::Get(found) => found.kvs().first().map(|pair| members.event(pair, true)),
        _ => None,
    })
}

impl Store for Shared {
    fn catch_up(&mut self, sure: bool) -> Result<Vec<Update>, StoreError> {
        self.runtime.clone().block_on(async {
            let revision = if sure { self.head().await? } else { self.written };
            // etcd was restored from a snapshot, and the watch waits for revisions that are not coming.
            if sure && revision < self.given.max(self.written) {
                self.follow_anew();
            }
            while let Ok(batch) = self.inbox.try_recv() {
                self.hear(batch);
            }
            self.reach(revision).await
        })?;
        self.given = self.heard.unwrap_or_default();
        Ok(std::mem::take(&mut self.news))
    }

    fn revision(&self) -> u64 {
        self.given.unsigned_abs()
    }

    fn commit(&mut self, writes: Vec<Write>, _: Durability) -> Result<bool, StoreError> {
        let members = &self.members;
        let (head, receipt, mark) = (members.key(HEAD), members.key(&self.receipt), rcode_files::secret::generate()?);
        let writes = writes.into_iter().map(|(key, value)| match value {
            Some(value) => TxnOp::put(members.key(&key), value, None),
            None => TxnOp::delete(members.key(&key), None),
        });
        let marks = [&head, &receipt].map(|key| TxnOp::put(&**key, &*mark, None));
        let transaction = &Txn::new()
            .when([Compare::mod_revision(&*head, CompareOp::Equal, self.given)])
            .and_then(writes.chain(marks).collect::<Vec<_>>())
            .or_else([TxnOp::get(receipt, None)]);
        let response = self.runtime.block_on(members.kv(|mut kv| async move { kv.txn(transaction.clone()).await }))?;
        let written = if response.succeeded() {
            response.header().map(|header| header.revision())
        } else {
            // An earlier try may have gone through, and its answer been lost with the member.
            let found = first_found(members, response.op_responses());
            found.filter(|found| found.value.as_deref() == Some(mark.as_bytes())).map(|found| found.modified)
        };
        self.written = written.unwrap_or(self.written);
        Ok(written.is_some())
    }

    fn range(&mut self, keys: Range<&str>, limit: usize) -> Result<Vec<Row>, StoreError> {
        let (events, _) = self.runtime.block_on(self.members.read(keys, limit, || {}))?;
        Ok(events.into_iter().filter_map(|event| Some((event.key, event.value?))).collect())
    }
}
