//! Every place in a config that may hold a secret.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::OnceCell;

use crate::config::Config;
use crate::credentials::references::{self, NamedValue};
use crate::credentials::vault;
use crate::sources::{Source, SourceContext};
use crate::support::{environment, redact};

/// A keychain that prompts must not hold up the first snippet for long.
const KEYCHAIN_PATIENCE: Duration = Duration::from_secs(5);

struct Place {
    name: String,
    values: Vec<NamedValue>,
    is_in_use: bool,
    /// Whether the variables that it refers to are kept from binaries and helpers.
    is_withheld: bool,
}

impl Place {
    fn new(name: &str, values: impl IntoIterator<Item = NamedValue>) -> Self {
        Self {
            name: name.to_owned(),
            values: Vec::from_iter(values),
            is_in_use: true,
            is_withheld: true,
        }
    }
}

pub struct Secrets {
    places: Vec<Place>,
    stored_are_learned: OnceCell<()>,
}

impl Secrets {
    pub fn new(config: &Config, sources: &[Arc<dyn Source>]) -> Self {
        let mut places = Vec::new();
        for source in sources {
            let id = source.id();
            redact::remember_name(&id.name);
            let name = format!("the {} `{}`", id.kind.noun, id.name);
            places.push(Place {
                is_in_use: source.is_enabled(),
                ..Place::new(&name, source.secrets())
            });
        }
        for rule in config.cli.allow.iter().chain(&config.cli.ask) {
            redact::remember_name(rule);
        }
        let tokens = config
            .http
            .tokens
            .values()
            .map(|token| ("token".to_owned(), token.clone()));
        places.extend([
            Place {
                is_withheld: false,
                ..Place::new("cli.env", config.cli.env.clone())
            },
            Place::new("store.options", config.store.options.clone()),
            Place::new("http.tokens", tokens),
        ]);
        Self {
            places,
            stored_are_learned: OnceCell::new(),
        }
    }

    /// From now on the secrets that need no keychain are redacted, and their variables withheld.
    pub(super) fn learn(&self, context: &SourceContext) {
        let storage_key = (
            "key".to_owned(),
            format!("env://{}", environment::STORAGE_KEY),
        );
        let mut withheld = references::learn(&[storage_key]);
        for place in &self.places {
            let variables = references::learn(&place.values);
            if place.is_withheld {
                withheld.extend(variables);
            }
        }
        context.withheld.write().extend(withheld);
    }

    /// A snippet could come across a stored secret before its server has started.
    pub(in crate::runtime) async fn learn_stored(&self) {
        let learn = || async {
            let names =
                references::stored_names(self.places.iter().flat_map(|place| &place.values));
            if !names.is_empty() {
                // A missing one is reported when it is needed.
                let read = move || names.iter().for_each(|name| drop(vault::secret(name)));
                let _ = tokio::time::timeout(KEYCHAIN_PATIENCE, tokio::task::spawn_blocking(read))
                    .await;
            }
        };
        self.stored_are_learned.get_or_init(learn).await;
    }

    pub fn needs_keychain(&self) -> bool {
        let in_use = self.places.iter().filter(|place| place.is_in_use);
        !references::stored_names(in_use.flat_map(|place| &place.values)).is_empty()
    }

    /// The places that have a secret which is also a word or a name. It blocks on the keychain.
    pub fn places_of_words(&self) -> Vec<String> {
        let weak = self
            .places
            .iter()
            .filter(|place| place.values.iter().any(references::holds_word_secret));
        weak.map(|place| place.name.clone()).collect()
    }
}
