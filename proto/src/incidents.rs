//! Answering a listing of incidents, which a broker and a node do alike.

use prost::Message;

use crate::v1::{Incident, ListIncidentsRequest, ListIncidentsResponse};

const MOST: usize = 1000;
/// Of a page but for its last incident, which leaves it below the 4 MiB that clients take by default.
const BYTES: usize = 3 << 20;

/// An incident, in whatever form a history keeps it.
#[doc(hidden)]
pub trait Listed {
    fn id(&self) -> &str;
    fn unix_ms(&self) -> u64;
    /// Its environment, app and cluster.
    fn whose(&self) -> [&str; 3];
    fn whole(&self) -> Incident;
}

impl Listed for Incident {
    fn id(&self) -> &str {
        &self.id
    }

    fn unix_ms(&self) -> u64 {
        self.unix_ms
    }

    fn whose(&self) -> [&str; 3] {
        [&self.environment, &self.app, &self.cluster]
    }

    fn whole(&self) -> Incident {
        self.clone()
    }
}

impl ListIncidentsRequest {
    /// The page that this asks for of the `filed` incidents, each with its position; none if its token is not one.
    /// `position` is the last that was given out.
    #[doc(hidden)]
    pub fn page<'a, T: Listed + 'a>(
        &self,
        filed: impl Iterator<Item = (u64, &'a T)>,
        mut position: u64,
        dropped: u64,
    ) -> Option<ListIncidentsResponse> {
        // A token is the time and id of a page's last.
        let before = match self.page_token.split_once('/') {
            _ if self.page_token.is_empty() => None,
            parts => parts.and_then(|(time, id)| Some(Some((time.parse::<u64>().ok()?, id))))?,
        };
        // A position from before a loss of the history counts as its start.
        let after = self.after.map(|after| if after > position { 0 } else { after });
        let is_wanted = |(at, it): &(u64, &T)| {
            let mut names = [&self.environment, &self.app, &self.cluster].into_iter().zip(it.whose());
            after.is_none_or(|after| *at > after)
                && names.all(|(asked, own)| asked.is_empty() || asked == own)
                && it.id().starts_with(&self.id)
                && before.is_none_or(|before| (it.unix_ms(), it.id()) < before)
        };
        let mut wanted: Vec<_> = filed.take_while(|_| after != Some(position)).filter(is_wanted).collect();
        match after {
            Some(_) => wanted.sort_unstable_by_key(|(at, _)| *at),
            None => wanted.sort_unstable_by_key(|(_, it)| std::cmp::Reverse((it.unix_ms(), it.id()))),
        }
        let most = if self.page_size == 0 { MOST } else { MOST.min(self.page_size as usize) };
        let (mut incidents, mut next_page_token, mut room) = (Vec::new(), String::new(), BYTES);
        for (at, listed) in &wanted {
            let mut incident = listed.whole();
            if !self.with_scenarios {
                incident.scenario = String::new();
            }
            room = room.saturating_sub(incident.encoded_len());
            incidents.push(incident);
            if incidents.len() < wanted.len() && (room == 0 || incidents.len() == most) {
                match after {
                    Some(_) => position = *at,
                    None => next_page_token = format!("{}/{}", listed.unix_ms(), listed.id()),
                }
                break;
            }
        }
        Some(ListIncidentsResponse { incidents, next_page_token, position, dropped })
    }
}
