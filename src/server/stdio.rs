//! One client on stdin and stdout.

use std::sync::Arc;

use rmcp::ServiceExt;
use rmcp::service::ServerInitializeError;
use rmcp::transport::async_rw::AsyncRwTransport;

use super::handler::{Desk, Handler};
use crate::Toolplane;
use crate::support::error::{Context, Result};

const MAX_REQUEST_BYTES: usize = 128 << 20;

/// Until the input ends or the process is asked to.
pub async fn serve(toolplane: &Toolplane) -> Result<()> {
    let termination = super::termination();
    let caller = toolplane.connection.caller.clone();
    let handler =
        Handler::new(Arc::new(Desk { toolplane: toolplane.clone(), caller, queue: None, parked: Default::default() }));
    handler.connection(true).warm_up();
    let (input, output) = rmcp::transport::io::stdio_pipes();
    let session = async {
        match handler.serve(AsyncRwTransport::new_server(input, output).with_max_line_length(MAX_REQUEST_BYTES)).await {
            Ok(service) => service.waiting().await.map(drop).cannot("serve"),
            Err(ServerInitializeError::ConnectionClosed(_)) => Ok(()),
            Err(error) => Err(error).cannot("greet the client"),
        }
    };
    tokio::select! { ended = session => ended, () = termination => Ok(()) }
}
