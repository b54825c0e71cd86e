//! Bearer tokens: who may call what.

use std::{path::Path, sync::Arc};

use rcode_files::{FileError, durable, secret};
use subtle::ConstantTimeEq;
use tonic::{Request, Status, service::Interceptor};

struct Tokens {
    admin: String,
    node: String,
}

/// Lets through the calls whose token is good enough for one service.
#[derive(Clone)]
pub(crate) struct Gate {
    tokens: Arc<Tokens>,
    admits_nodes: bool,
}

impl Gate {
    /// The gate for operators. Tokens that the data folder lacks are made.
    pub(crate) fn open(data: &Path) -> Result<Self, FileError> {
        let token = |name: &str| {
            let path = data.join(name);
            if !path.exists() {
                let new = secret::generate().map_err(|error| FileError::io(&path, "make", &error))?;
                durable::replace(&path, new.as_bytes(), durable::PRIVATE)?;
            }
            secret::read_token(&path)
        };
        let tokens = Tokens { admin: token("admin.token")?, node: token("node.token")? };
        if tokens.admin == tokens.node {
            return Err(FileError::new(
                &data.join("node.token"),
                "it is the same as admin.token; delete it to get a new one",
            ));
        }
        Ok(Self { tokens: tokens.into(), admits_nodes: false })
    }

    pub(crate) fn for_nodes(&self) -> Self {
        Self { admits_nodes: true, ..self.clone() }
    }
}

impl Interceptor for Gate {
    fn call(&mut self, request: Request<()>) -> Result<Request<()>, Status> {
        let header = request.metadata().get("authorization").and_then(|value| value.to_str().ok());
        let Some((_, token)) = header
            .and_then(|header| header.split_once(' '))
            .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"))
        else {
            return Err(Status::unauthenticated("this call needs a token, as `authorization: Bearer TOKEN`"));
        };
        let is = |expected: &str| bool::from(token.trim().as_bytes().ct_eq(expected.as_bytes()));
        match (is(&self.tokens.admin), is(&self.tokens.node)) {
            (true, _) => Ok(request),
            (_, true) if self.admits_nodes => Ok(request),
            (_, true) => Err(Status::permission_denied(
                "that is the node token, and this call takes admin.token from the broker's data folder",
            )),
            _ => Err(Status::unauthenticated(
                "the broker does not know that token; its data folder has admin.token and node.token",
            )),
        }
    }
}
