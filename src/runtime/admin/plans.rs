//! Plans as the user at a terminal sees them, whoever has made them. It needs no source and no worker.

use std::sync::Arc;
use std::time::SystemTime;

use crate::config::Config;
use crate::runtime::plan::{self, MAX_AGE, Plan};
use crate::store::history::{Consent, History, Whose};
use crate::support::error::{Error, Result};
use crate::support::text;

pub struct Plans(Arc<History>);

impl Plans {
    pub fn new(config: &Config) -> Self {
        Self(History::new(&config.history).into())
    }

    /// `run` may be `last`.
    pub async fn find(&self, run: &str) -> Result<Plan> {
        plan::inspect(
            &self.0,
            run,
            Whose {
                caller: None,
                project: None,
            },
        )
        .await
    }

    /// Those with changes left to make, of which the user has said nothing. The newest comes first.
    pub async fn waiting(&self) -> Result<Vec<Plan>> {
        let since_ms = text::unix_millis(SystemTime::now() - MAX_AGE);
        let mut plans = Vec::new();
        for run in self.0.undecided_plans(since_ms).await? {
            plans.extend(self.find(&run).await.ok().filter(Plan::has_work_left));
        }
        Ok(plans)
    }

    /// The yes is to the plan as it was when it was found.
    pub async fn approve(&self, plan: &Plan) -> Result<()> {
        let set = self
            .0
            .set_consent(plan.number, Consent::Approved, plan.changed_reads.clone());
        if set.await? {
            return Ok(());
        }
        let error = Error::failed(format!(
            "{} was rejected meanwhile, or what it read has changed",
            plan.run
        ));
        Err(error.with_hint("Run this command again to see how it is now."))
    }

    pub async fn reject(&self, plan: &Plan) -> Result<()> {
        self.0
            .set_consent(plan.number, Consent::Rejected, String::new())
            .await
            .map(drop)
    }
}
