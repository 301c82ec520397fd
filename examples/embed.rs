//! A program with a workbench inside: a function of its own, a binary, and hooks that refuse and redact.

use serde_json::{Value, json};
use toolplane::{Detail, Execute, Function, Search, Toolplane};

#[derive(serde::Deserialize, schemars::JsonSchema)]
struct Lookup {
    /// The customer's number.
    id: u32,
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    // Snippets run in this same executable, started again.
    toolplane::run_worker_if_requested();
    tokio::runtime::Runtime::new()?.block_on(demonstrate())
}

async fn demonstrate() -> Result<(), Box<dyn std::error::Error>> {
    let customer =
        |Lookup { id }| async move { Ok(json!({"id": id, "name": "Ada", "card": "4111 1111"})) };
    let mut builder = Toolplane::builder()
        .function(Function::new("crm", "customer", "Look a customer up.", customer).read_only())
        .binary("git")
        .before_call(|call| {
            if call.arguments["id"] == 0 {
                Err("customer 0 is off limits".into())
            } else {
                Ok(())
            }
        })
        .after_call(|_, result| {
            result.get_mut("card").map(Value::take);
            Ok(())
        });
    // Any arguments are the command of an MCP server to add.
    if let [command, args @ ..] = &std::env::args().skip(1).collect::<Vec<_>>()[..] {
        builder = builder.mcp_server("extra", json!({"command": command, "args": args}));
    }
    let workbench = builder.build()?;

    println!(
        "{}",
        workbench
            .search(Search::new("find a customer").limit(1))
            .await
    );
    println!(
        "{}",
        workbench.schemas(&["crm.customer"], Detail::Detailed).await
    );
    println!("{}", workbench.search(Search::new("")).await);
    let code = "await crm.customer(id=wanted), (await git.version().text()).split()[0]";
    println!(
        "{}",
        workbench
            .execute(Execute::new(code).input("wanted", 7))
            .await
            .value()
    );
    if let Some(error) = workbench
        .execute(Execute::new("await crm.customer(0)"))
        .await
        .error
    {
        println!("{}: {}", error.class, error.message);
    }
    workbench.shutdown().await;
    Ok(())
}
