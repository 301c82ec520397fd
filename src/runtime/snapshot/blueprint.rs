//! What a snapshot is made from: a config, and what an embedding program has added to it.

use std::sync::Arc;

use serde_json::Value;

use crate::catalog::Capability;
use crate::config::Config;
use crate::policy::CommandRules;
use crate::sources::functions::{Functions, Handler};
use crate::sources::{self, Source, SourceContext, binaries, mcp, openapi};
use crate::support::error::Result;

type MakeSource = dyn Fn(&Config, &SourceContext) -> Result<Arc<dyn Source>> + Send + Sync;

#[derive(Clone)]
enum Addition {
    /// It is made anew for each config, whose folder and environment it uses.
    Source(Arc<MakeSource>),
    /// Later functions of the same namespace join it.
    Functions(Arc<Functions>),
}

#[derive(Clone)]
pub struct Blueprint {
    pub config: Arc<Config>,
    additions: Vec<Addition>,
    /// They count as entries of `cli.allow`.
    allowed_programs: Vec<String>,
}

impl Blueprint {
    pub fn new(config: Config) -> Self {
        Self {
            config: Arc::new(config),
            additions: Vec::new(),
            allowed_programs: Vec::new(),
        }
    }

    pub fn add(
        &mut self,
        make: impl Fn(&Config, &SourceContext) -> Result<Arc<dyn Source>> + Send + Sync + 'static,
    ) {
        self.additions.push(Addition::Source(Arc::new(make)));
    }

    pub fn add_server(&mut self, name: &str, table: Value, tags: Vec<String>) {
        let name = name.to_owned();
        self.add(move |config, context| {
            mcp::from_table(&name, table.clone(), tags.clone(), config, context)
        });
    }

    pub fn add_api(&mut self, name: &str, table: Value, tags: Vec<String>) {
        let name = name.to_owned();
        self.add(move |config, context| {
            openapi::from_table(&name, table.clone(), tags.clone(), config, context)
        });
    }

    pub fn add_binary(&mut self, name: &str, program: &str, description: &str, tags: Vec<String>) {
        self.allowed_programs.push(program.to_owned());
        let [name, program, description] = [name, program, description].map(String::from);
        self.add(move |config, context| {
            Ok(binaries::registered(
                &name,
                &program,
                &description,
                tags.clone(),
                config,
                context,
            ))
        });
    }

    pub fn add_function(&mut self, capability: Capability, handler: Handler) -> Result<()> {
        for addition in &mut self.additions {
            if let Addition::Functions(functions) = addition
                && *functions.id() == capability.source
            {
                return Arc::make_mut(functions).add(capability, handler);
            }
        }
        let mut functions = Functions::new(capability.source.clone());
        functions.add(capability, handler)?;
        self.additions
            .push(Addition::Functions(Arc::new(functions)));
        Ok(())
    }

    /// Those that are switched off are among them.
    pub fn sources(&self, context: &SourceContext) -> Result<Vec<Arc<dyn Source>>> {
        let mut all = sources::from_config(&self.config, context);
        for addition in &self.additions {
            all.push(match addition {
                Addition::Source(make) => make(&self.config, context)?,
                Addition::Functions(functions) => functions.clone(),
            });
        }
        Ok(all)
    }

    pub fn command_rules(&self) -> CommandRules {
        let mut rules = CommandRules::new(&self.config.cli);
        if let Some(inherited) = &self.config.origin.inherited {
            rules.mark_inherited(&inherited.cli);
        }
        for program in &self.allowed_programs {
            rules.also_allow(program);
        }
        rules
    }
}
