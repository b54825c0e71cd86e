//! What waits to go to one node. Only the newest message of each kind matters, so a slow node costs three slots and
//! holds nobody up.

use std::{
    sync::Mutex,
    task::{Context, Poll, Waker},
};

use rcode_proto::v1::broker_message::Message;
use tokio::sync::Notify;

use crate::locks::lock;

#[derive(Default)]
pub(crate) struct Outbox {
    slots: Mutex<Slots>,
    closed: Notify,
}

#[derive(Default)]
struct Slots {
    /// The most urgent first.
    messages: [Option<Message>; 3],
    is_closed: bool,
    reader: Option<Waker>,
}

impl Outbox {
    pub(crate) fn post(&self, message: Message) {
        let slot = match message {
            Message::Assignment(_) => 0,
            Message::Ping(_) => 1,
            Message::Receipt(_) => 2,
        };
        self.change(|slots| slots.messages[slot] = Some(message));
    }

    /// Ends the stream, after what waits.
    pub(crate) fn close(&self) {
        self.change(|slots| slots.is_closed = true);
        self.closed.notify_one();
    }

    fn change(&self, change: impl FnOnce(&mut Slots)) {
        let mut slots = lock(&self.slots);
        change(&mut slots);
        let reader = slots.reader.take();
        drop(slots);
        reader.into_iter().for_each(Waker::wake);
    }

    /// For one listener.
    pub(crate) async fn closed(&self) {
        self.closed.notified().await;
    }

    /// For one reader.
    pub(crate) fn poll_next(&self, context: &Context) -> Poll<Option<Message>> {
        let mut slots = lock(&self.slots);
        let next = slots.messages.iter_mut().find_map(Option::take);
        if next.is_some() || slots.is_closed {
            return Poll::Ready(next);
        }
        slots.reader = Some(context.waker().clone());
        Poll::Pending
    }
}

#[cfg(test)]
mod tests {
    use rcode_proto::v1;

    use super::*;

    #[test]
    fn only_the_newest_of_each_kind_goes_and_an_assignment_first() {
        let (outbox, context) = (Outbox::default(), Context::from_waker(Waker::noop()));
        let assignment = |number| Message::Assignment(v1::Assignment { number, ..Default::default() });
        let ping = Message::Ping(v1::Ping { number: 9 });
        assert_eq!(outbox.poll_next(&context), Poll::Pending);
        [ping.clone(), assignment(1), assignment(2)].into_iter().for_each(|message| outbox.post(message));
        outbox.close();
        assert_eq!(
            [(); 3].map(|()| outbox.poll_next(&context)),
            [Some(assignment(2)), Some(ping), None].map(Poll::Ready)
        );
    }
}
