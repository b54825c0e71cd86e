//! Answering a listing of incidents, which a broker and a node do alike.

use prost::Message;

use crate::v1::{Incident, ListIncidentsRequest, ListIncidentsResponse};

const MOST: usize = 1000;
/// Of a page but for its last incident, which leaves it below the 4 MiB that clients take by default.
const BYTES: usize = 3 << 20;

impl ListIncidentsRequest {
    /// The page that this asks for of the `filed` incidents, each with its position; none if its token is not one.
    /// `position` is the last that was given out.
    #[doc(hidden)]
    pub fn page<'a>(
        &self,
        filed: impl Iterator<Item = (u64, &'a Incident)>,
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
        let is_wanted = |(at, it): &(u64, &Incident)| {
            let names = [(&self.environment, &it.environment), (&self.app, &it.app), (&self.cluster, &it.cluster)];
            after.is_none_or(|after| *at > after)
                && names.iter().all(|(asked, own)| asked.is_empty() || asked == own)
                && it.id.starts_with(&self.id)
                && before.is_none_or(|before| (it.unix_ms, it.id.as_str()) < before)
        };
        let mut wanted: Vec<_> = filed.take_while(|_| after != Some(position)).filter(is_wanted).collect();
        match after {
            Some(_) => wanted.sort_unstable_by_key(|(at, _)| *at),
            None => wanted.sort_unstable_by_key(|(_, it)| std::cmp::Reverse((it.unix_ms, &it.id))),
        }
        let most = if self.page_size == 0 { MOST } else { MOST.min(self.page_size as usize) };
        let (mut incidents, mut next_page_token, mut room) = (Vec::new(), String::new(), BYTES);
        for (at, whole) in &wanted {
            let scenario = if self.with_scenarios { whole.scenario.clone() } else { String::new() };
            let incident = Incident { scenario, ..Incident::clone(whole) };
            room = room.saturating_sub(incident.encoded_len());
            incidents.push(incident);
            if incidents.len() < wanted.len() && (room == 0 || incidents.len() == most) {
                match after {
                    Some(_) => position = *at,
                    None => next_page_token = format!("{}/{}", whole.unix_ms, whole.id),
                }
                break;
            }
        }
        Some(ListIncidentsResponse { incidents, next_page_token, position, dropped })
    }
}
