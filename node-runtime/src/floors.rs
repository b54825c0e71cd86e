//! Version floors: what a node has accepted, so that no broker can take it back.
//!
//! Each site has its own, and each floor stands on one key that vouched for the applet. Only those of keys that are
//! trusted now count, so a stolen key takes its floors with it when it is revoked.

use std::collections::BTreeMap;

use rcode_proto::{Digest, PublicKey, Trust, v1};
use serde::{Deserialize, Serialize};

use crate::{
    applet::{AppletId, Refusal},
    site::Site,
};

/// Sites that are remembered. One more displaces the one that was left longest ago.
const SITES: usize = 8;
/// Floors of one site. One more displaces the oldest of the key that has the most.
const FLOORS: usize = 4096;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
struct Hex(#[serde(with = "hex")] [u8; 32]);

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
struct Floor {
    name: String,
    version: u32,
    /// Unknown in one that was taken over from format 1, or salvaged.
    digest: Option<Hex>,
    key: Hex,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
struct Ground {
    site: Site,
    /// The one that was raised last is at the end.
    floors: Vec<Floor>,
}

impl Ground {
    fn counting<'a>(&'a self, trust: &'a Trust) -> impl Iterator<Item = &'a Floor> {
        self.floors.iter().filter(|floor| trust.keys().iter().any(|key| *key.as_bytes() == floor.key.0))
    }
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Floors {
    here: Ground,
    /// The one that was left last comes first.
    earlier: Vec<Ground>,
}

impl Floors {
    /// The site at which the node is, with every address that it has known of it.
    pub(crate) fn site(&self) -> &Site {
        &self.here.site
    }

    /// Goes to the site that the cluster file names. Doing so twice changes nothing.
    pub(crate) fn enter(&mut self, named: &Site) {
        if !self.here.site.is(named) {
            let mut site = named.clone();
            if site.brokers.is_empty() {
                site.brokers.clone_from(&self.here.site.brokers);
            }
            let known = self.earlier.iter().position(|ground| ground.site.is(&site));
            let ground = known.map_or(Ground { site, floors: Vec::new() }, |at| self.earlier.remove(at));
            let left = std::mem::replace(&mut self.here, ground);
            if left != Ground::default() {
                self.earlier.insert(0, left);
                self.earlier.truncate(SITES - 1);
            }
        }
        self.here.site.learn(&named.brokers);
    }

    /// Whether an applet of `site` may be taken. A site at which the node has never been has no floors.
    pub(crate) fn admits(&self, site: &Site, id: &AppletId, trust: &Trust) -> Result<(), Refusal> {
        let ground = [&self.here].into_iter().chain(&self.earlier).find(|ground| ground.site.is(site));
        let floors = ground.into_iter().flat_map(|ground| ground.counting(trust)).filter(|floor| floor.name == id.name);
        let is_rival = |floor: &Floor| floor.version == id.version && floor.digest.is_some_and(|it| it.0 != id.digest);
        match floors.filter(|floor| floor.version > id.version || is_rival(floor)).map(|floor| floor.version).max() {
            None => Ok(()),
            Some(floor) if floor == id.version => Err(Refusal::lasting(format_args!(
                "another applet was accepted as {id} before, and a node takes only one under a version; publish this one as a new version"
            ))),
            Some(floor) => Err(Refusal::lasting(format_args!(
                "version {floor} of {} was accepted before, and a node never goes back; publish the old script as a new version",
                id.name
            ))),
        }
    }

    /// Records that an applet of `site` is accepted on the word of `keys`. No floor is lowered.
    pub(crate) fn raise(&mut self, site: &Site, name: &str, version: u32, digest: Option<Digest>, keys: &[PublicKey]) {
        let Some(Ground { floors, .. }) =
            [&mut self.here].into_iter().chain(&mut self.earlier).find(|ground| ground.site.is(site))
        else {
            return;
        };
        for key in keys.iter().map(|key| Hex(*key.as_bytes())) {
            let old = floors.iter().position(|floor| floor.key == key && floor.name == name);
            if old.is_some_and(|at| (floors[at].version, floors[at].digest.is_some()) >= (version, digest.is_some())) {
                continue;
            }
            if let Some(at) = old.or_else(|| (floors.len() >= FLOORS).then(|| most_dispensable(floors))) {
                floors.remove(at);
            }
            floors.push(Floor { name: name.to_owned(), version, digest: digest.map(Hex), key });
        }
    }

    /// For the broker: the floor that counts here under each name. Its digest is empty if that is unknown.
    pub(crate) fn highest(&self, trust: &Trust) -> Vec<v1::AppletRef> {
        let mut highest = BTreeMap::new();
        for floor in self.here.counting(trust) {
            let best = highest.entry(&floor.name).or_default();
            *best = (floor.version, floor.digest).max(*best);
        }
        let reference = |(name, (version, digest)): (&String, (u32, Option<Hex>))| v1::AppletRef {
            name: name.clone(),
            version,
            digest: digest.map(|digest| digest.0.to_vec()).unwrap_or_default().into(),
        };
        highest.into_iter().map(reference).collect()
    }
}

/// Whoever signs thousands of names thus displaces only his own floors.
fn most_dispensable(floors: &[Floor]) -> usize {
    let mut counts = BTreeMap::<Hex, usize>::new();
    floors.iter().for_each(|floor| *counts.entry(floor.key).or_default() += 1);
    let key = counts.into_iter().max_by_key(|(_, count)| *count).map(|(key, _)| key);
    floors.iter().position(|floor| Some(floor.key) == key).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use rcode_proto::SigningKey;

    use super::*;

    fn site(environment: &str, brokers: &[&str]) -> Site {
        Site { environment: environment.into(), brokers: brokers.iter().map(|it| (*it).to_owned()).collect() }
    }

    fn keys() -> [PublicKey; 2] {
        [(); 2].map(|()| SigningKey::generate().unwrap().public())
    }

    fn accept(floors: &mut Floors, name: &str, version: u32, keys: &[PublicKey]) {
        floors.raise(&floors.site().clone(), name, version, Some([0; 32]), keys);
    }

    fn verdict(floors: &Floors, version: u32, digest: u8, keys: &[PublicKey]) -> Result<(), String> {
        let id = AppletId { name: "restart".into(), version, digest: [digest; 32] };
        floors.admits(floors.site(), &id, &Trust::new(keys.to_vec(), 1).unwrap()).map_err(|refusal| refusal.reason)
    }

    #[test]
    fn a_lower_version_and_a_rival_are_refused_while_a_key_that_vouched_is_trusted() {
        let ([own, stolen], mut floors) = (keys(), Floors::default());
        floors.enter(&site("plant", &["a"]));
        accept(&mut floors, "restart", 3, &[own]);
        assert_eq!([verdict(&floors, 3, 0, &[own]), verdict(&floors, 4, 1, &[own])], [Ok(()), Ok(())]);
        assert!(verdict(&floors, 3, 1, &[own]).unwrap_err().starts_with("another applet was accepted as restart@3"));
        accept(&mut floors, "restart", u32::MAX, &[stolen]);
        assert!(verdict(&floors, 4, 0, &[own, stolen]).unwrap_err().starts_with("version 4294967295 of restart"));
        assert_eq!(verdict(&floors, 4, 0, &[own]), Ok(()));
        assert!(verdict(&floors, 2, 0, &[own]).unwrap_err().starts_with("version 3 of restart"));
        assert_eq!(floors.highest(&Trust::new(vec![own], 1).unwrap())[0].version, 3);
    }

    #[test]
    fn floors_follow_a_site_through_its_brokers_and_count_again_on_return() {
        let (keys, mut floors) = (keys(), Floors::default());
        floors.enter(&site("plant", &["a"]));
        accept(&mut floors, "restart", 3, &keys);
        for (environment, brokers, holds) in [
            ("plant", &["a", "b"][..], true),
            ("plant", &["b"], true),
            ("plant", &[], true),
            ("lab", &["b"], false),
            ("plant", &[], true),
            ("plant", &["c"], false),
            ("plant", &[], false),
            ("plant", &["a"], true),
        ] {
            floors.enter(&site(environment, brokers));
            assert_eq!(verdict(&floors, 1, 0, &keys).is_err(), holds, "{environment} at {brokers:?}");
        }
    }

    #[test]
    fn sites_and_floors_are_bounded_and_a_flood_displaces_only_its_own_key() {
        let ([own, stolen], mut floors) = (keys(), Floors::default());
        (0..20).for_each(|number| floors.enter(&site(&format!("site{number}"), &["a"])));
        accept(&mut floors, "restart", 3, &[own]);
        (0..FLOORS + 10).for_each(|number| accept(&mut floors, &number.to_string(), 1, &[stolen]));
        assert_eq!((floors.earlier.len() + 1, floors.here.floors.len()), (SITES, FLOORS));
        assert!(verdict(&floors, 2, 0, &[own]).is_err());
    }
}
