//! A program that plans a change, shows it, and applies it with its user's yes.

use toolplane::{Execute, Function, Toolplane};

#[derive(serde::Deserialize, schemars::JsonSchema)]
struct Letter {
    to: String,
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    toolplane::run_worker_if_requested();
    tokio::runtime::Runtime::new()?.block_on(demonstrate())
}

async fn demonstrate() -> Result<(), Box<dyn std::error::Error>> {
    let send = |Letter { to }| async move {
        println!("sent to {to}");
        Ok(())
    };
    let workbench = Toolplane::builder()
        .function(Function::new("mail", "send", "Send a letter.", send))
        .build()?;

    let code = "for name in ['Ada', 'Grace']: await mail.send(name)";
    let planned = workbench.execute(Execute::new(code).plan()).await;
    let plan = workbench.inspect(&planned.run).await?;
    for call in &plan.calls {
        println!("{} {} {}", call.effect, call.capability, call.arguments());
    }

    // A real program would show `plan.summary` here, and wait for an answer.
    let applied = workbench.execute(Execute::apply(plan.run).approved()).await;
    println!("{:?}", applied.status);
    workbench.shutdown().await;
    Ok(())
}
