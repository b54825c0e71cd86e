//! Adding a version to the library.

use bytes::Bytes;
use rcode_proto::v1;
use tonic::Status;

use super::{
    Act, Catalog,
    library::{self, file_key, version_key},
    trials,
};

impl Catalog {
    pub(crate) fn publish(&mut self, file: Bytes, act: &Act) -> Result<v1::PublishResponse, Status> {
        let published = self.admit(file)?;
        let reference = published.applet.reference();
        let key = version_key(&reference.name, reference.version);
        let was_there = self.change(|catalog, state, change| {
            // A client that lost the answer may ask again.
            if state.applets.get(&key).is_some()
                && catalog.store.get(&file_key(&key))?.as_ref() == Some(published.applet.file())
            {
                return Ok(true);
            }
            catalog.check_free(state, &reference.name, reference.version)?;
            library::add(state, change, &published.applet, act);
            trials::supersede(state, change, &reference, act);
            Ok(false)
        })?;
        self.verifier.remember(key, published);
        Ok(v1::PublishResponse { applet: Some(reference), was_there })
    }
}
