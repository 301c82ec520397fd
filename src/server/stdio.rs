//! One client on stdin and stdout.

use std::sync::Arc;

use rmcp::ServiceExt;
use rmcp::model::{ClientJsonRpcMessage, ServerJsonRpcMessage};
use rmcp::service::ServerInitializeError;
use rmcp::transport::Transport;
use rmcp::transport::io::{StdioReader, StdioWriter};
use rmcp::{ErrorData, RoleServer};
use tokio::sync::Mutex;

use super::handler::{CallerState, Handler};
use super::reloader::Reloader;
use super::roots::Roots;
use crate::Toolplane;
use crate::support::error::{Context, Result};
use crate::support::exact;
use crate::support::lines::{self, Line, LineReader};

const MAX_REQUEST_BYTES: usize = 128 << 20;

/// rmcp's own transport drops a request that it cannot parse, and leaves the client waiting.
struct Lines {
    reader: LineReader<StdioReader>,
    writer: Arc<Mutex<StdioWriter>>,
}

impl Transport<RoleServer> for Lines {
    type Error = std::io::Error;

    fn send(
        &mut self,
        message: ServerJsonRpcMessage,
    ) -> impl Future<Output = std::io::Result<()>> + Send + 'static {
        let writer = self.writer.clone();
        async move { lines::write(&mut *writer.lock().await, &message).await }
    }

    async fn receive(&mut self) -> Option<ClientJsonRpcMessage> {
        loop {
            let Line {
                bytes,
                is_oversized,
            } = self.reader.next().await?;
            let parse = || {
                exact::from_slice(&bytes)
                    .or_else(|_| exact::from_slice(lines::repaired(&bytes).as_bytes()))
                    .ok()
            };
            if let Some(message) = if is_oversized { None } else { parse() } {
                return Some(message);
            }
            if let Some(id) =
                lines::id_of(&bytes, &["params"]).and_then(|id| serde_json::from_value(id).ok())
            {
                let limits = format!(
                    "The request is not JSON-RPC of at most {} MB and 128 levels; nothing was done.",
                    MAX_REQUEST_BYTES >> 20
                );
                tokio::spawn(self.send(ServerJsonRpcMessage::error(
                    ErrorData::invalid_request(limits, None),
                    Some(id),
                )));
            }
        }
    }

    async fn close(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

/// Until the input ends or the process is asked to.
pub async fn serve(toolplane: &Toolplane, reloader: Arc<Reloader>) -> Result<()> {
    let termination = super::termination();
    let handler = Handler::new(Arc::new(CallerState {
        toolplane: toolplane.clone(),
        runs: None,
        roots: Some(Roots::new(reloader)),
        stateless_definitions: Default::default(),
        jobs: Default::default(),
        parked: Default::default(),
    }));
    handler.connection(true).warm_up();
    let (input, output) = rmcp::transport::io::stdio_pipes();
    let session = async {
        match handler
            .serve(Lines {
                reader: LineReader::new(input, MAX_REQUEST_BYTES),
                writer: Arc::new(output.into()),
            })
            .await
        {
            Ok(service) => service.waiting().await.map(drop).cannot("serve"),
            Err(ServerInitializeError::ConnectionClosed(_)) => Ok(()),
            Err(error) => Err(error).cannot("greet the client"),
        }
    };
    tokio::select! { ended = session => ended, () = termination => Ok(()) }
}
